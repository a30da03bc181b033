// The two steps of entrywise sparsification: the histogram that sets the probabilities, and the draws.
#include <atomic>
#include <mutex>
#include <thread>

#include "binding.h"
#include "common/sampling.h"
#include "parallel.h"
#include "philox_simd.h"

namespace gs {
namespace {

constexpr i64 kSpan = 1024;  // This many entries are handled at a time, so that they stay in L1.

// Adds to out[0, bin] the number of entries in each bin, and to out[1, bin] the sum of their low bits,
// which are those below the bits that choose the bin.
template <class T>
void magnitude_histogram(const Strided<T>& a, const Out<i64>& out, int threads) {
  // Successive entries often share a bin and would wait for each other, so they take turns among copies
  // of the histogram. The pitch keeps the copies from lying a whole number of pages apart.
  constexpr i64 copies = 4, pitch = kBins + 136, run = 64;
  // Each entry adds its bits plus `one`, so that a single addition updates both the count and the sum.
  // The sum stays below `one`, because a task has at most 2^21 entries, each with 20 low bits.
  constexpr u64 one = 1ull << 41;
  const Checks check("magnitude_histogram", threads);
  check.shape("a", a, {kAny, kAny});
  check.shape("out", out, {2, kBins});
  const i64 width = a.shape(1), stride = a.stride(1);
  std::mutex merging;
  parallel_ranges(threads, a.size(), 1 << 21, [&](i64 begin, i64 end) {
    std::vector<u64> storage(copies * pitch);
    u64* bins = storage.data();
    const auto add = [&](u64 copy, u64 bits) { bins[copy % copies * pitch + (bits >> kBinShift)] += one + bits; };
    const auto add_run = [&](const u32* bits) {
      for (i64 i = 0; i < run; i += 16) GS_UNROLL for (i64 j = 0; j < 16; ++j) add(j, bits[i + j]);
    };
    // Adding lags a run behind loading, which keeps the vector and the scalar units both busy.
    alignas(kCacheLine) u32 bits[2][run];
    i64 runs = 0;
    for (i64 at = begin, size; at < end; at += size) {
      i64 left = size = std::min(width - at % width, end - at);
      const T* x = a.data() + at / width * a.stride(0) + at % width * stride;
      for (; stride == 1 && left >= run; left -= run, x += run) {
        GS_UNROLL for (i64 i = 0; i < run; i += kCacheLine / sizeof(T)) prefetch<2>(x + kSpan + i);
        for (i64 i = 0; i < run; ++i) bits[runs & 1][i] = magnitude_bits(x[i]);
        if (runs++) add_run(bits[runs & 1]);
      }
      for (i64 i = 0; i < left; ++i) add(i, magnitude_bits(x[i * stride]));
    }
    if (runs++) add_run(bits[runs & 1]);
    const std::lock_guard lock(merging);
    for (i64 copy = 0; copy < copies; ++copy)
      for (i64 b = 0; b < kBins; ++b)
        if (const u64 total = bins[copy * pitch + b], least = one + (b << kBinShift); total)
          out.data()[b] += total / least, out.data()[kBins + b] += total % least;
  });
}

// For each mask of 8 bits, the places of those that are set, and their number.
struct SetBits {
  alignas(32) i32 places[256][8] = {};
  unsigned char counts[256] = {};

  constexpr SetBits() {
    for (int mask = 0; mask < 256; ++mask)
      for (int bit = 0; bit < 8; ++bit)
        if (mask >> bit & 1) places[mask][counts[mask]++] = bit;
  }
};
constexpr SetBits kSetBits;

// Writes `first` plus the place of each set bit, and returns their number. It always writes 8 places, since
// a loop over the bits would be mispredicted.
GS_INLINE i64 append_places(u64 mask, i64 first, i32* __restrict out) {
  for (int i = 0; i < 8; ++i) out[i] = kSetBits.places[mask][i] + i32(first);
  return kSetBits.counts[mask];
}

// Writes the places of the entries that their words keep, and returns their number.
template <class T> i64 pick(KeepRule rule, const T* x, const u32* words, i64 size, i32* places) {
  i64 done = 0, count = 0;
#ifdef __AVX512F__
  if constexpr (sizeof(T) == 4) {  // The commonest case uses the compress instruction.
    using Floats = VectorOf<float, 16>::type;
    using Ints = VectorOf<u32, 16>::type;
    const __m512i smallest = _mm512_set1_epi32(0x00800000);
    const __m512 constant = _mm512_set1_ps(rule.constant);
    Ints place{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    for (; rule.quadratic <= 1 && done + 16 <= size; done += 16, place += 16) {
      const auto bits = __m512i(Ints(_mm512_loadu_si512(x + done)) & 0x7FFFFFFF);
      const auto draws = __m512i(Ints(_mm512_loadu_si512(words + done)) >> 1);
      const __mmask16 nonzero = _mm512_test_epi32_mask(bits, bits);
      const Floats linear = Floats(_mm512_maskz_max_epi32(0xFFFF, bits, smallest)) * rule.linear;
      // The conversion saturates, which keeps whatever has probability one or more.
      const auto last = _mm512_maskz_cvttps_epu32(0xFFFF, _mm512_maskz_max_ps(0xFFFF, linear, constant) * 0x1p31f);
      const __mmask16 keep = _mm512_mask_cmple_epu32_mask(nonzero, draws, last);
      _mm512_storeu_si512(places + count, _mm512_mask_compress_epi32(bits, keep, __m512i(place)));
      count += __builtin_popcount(keep);
    }
  }
#elif defined(__AVX2__)
  if constexpr (sizeof(T) == 4) {
    using Ints = Wide<i32>;
    const Ints smallest = Ints{} + 0x00800000;
    for (; rule.quadratic <= 1 && done + 8 <= size; done += 8) {
      const Ints bits = Ints(load(x + done)) & 0x7FFFFFFF;
      const auto linear = Wide<float>(bits > smallest ? bits : smallest) * rule.linear;
      // From probability one on, the conversion gives 2^31, which as an unsigned number exceeds every draw.
      const auto last = Wide<u32>(_mm256_cvttps_epi32((linear > rule.constant ? linear : rule.constant) * 0x1p31f));
      const Ints keep = (load(words + done) >> 1 <= last) & (bits != 0);
      count += append_places(_mm256_movemask_ps(__m256(keep)), done, places + count);
    }
  }
#endif
  alignas(kCacheLine) unsigned char flags[kSpan + 8];
  for (i64 i = done; i < size; ++i) flags[i] = rule.keeps(x[i], words[i]);
  std::memset(flags + size, 0, 8);
  for (; done < size; done += 8) {
    u64 bytes;
    std::memcpy(&bytes, flags + done, 8);
    count += append_places(bytes * 0x0102040810204080ull >> 56, done, places + count);  // This packs each byte into one bit.
  }
  return count;
}

// Holds the entries that a task has kept so far.
template <class T, class I> struct Kept {
  std::vector<I> columns;
  std::vector<T> values;
  i64 count = 0;
  WorkCounter work;

  // Appends the entries of x that the rule keeps. Entry i lies in column given[i], or in column left + i
  // if `given` is null.
  void add(KeepRule rule, const T* x, const u32* words, i64 size, const I* given, i64 left) {
    work.add(size);
    alignas(kCacheLine) i32 places[kSpan + 16];
    const i64 picked = pick(rule, x, words, size, places);
    if (!picked) return;
    // Padding to whole vectors leaves no scalar tail of divisions. The next call overwrites the excess.
    const i64 padded = ceil_div(picked, 16) * 16;
    std::fill_n(places + picked, 16, places[0]);
    if (i64(values.size()) < count + padded) columns.resize(2 * (count + padded)), values.resize(2 * (count + padded));
    I* column = columns.data() + count;
    T* value = values.data() + count;
    for (i64 i = 0; i < padded; ++i) column[i] = given ? given[places[i]] : I(left + places[i]);
    for (i64 i = 0; i < padded; ++i) value[i] = x[places[i]];
    for (i64 i = 0; i < padded; ++i) value[i] = rule.rescaled(value[i]);
    count += picked;
  }
};

// Runs draw(row, kept) on every row, writes the kept entries as CSR, and returns their number. If that
// is more than the output holds, the output is left unfinished. One pass over the input is enough,
// because each task learns where its entries go from the task before it.
template <class T, class I, class Draw>
i64 collect(i64 grain, const Out<I>& indptr, const Out<I>& indices, const Out<T>& values, int threads,
            Draw draw) {
  const i64 rows = indptr.size() - 1, tasks = ceil_div(rows, grain);
  std::vector<Kept<T, I>> buffers(threads);
  std::atomic<i64> turn{0};
  i64 total = indptr.data()[0] = 0;
  parallel_for(threads, tasks, [&](i64 task, int worker) {
    Kept<T, I> kept = std::move(buffers[worker]);
    const i64 begin = task * grain, end = std::min(rows, begin + grain);
    kept.count = 0;
    for (i64 row = begin; row < end; ++row) draw(row, kept), indptr.data()[row + 1] = I(kept.count);
    while (turn != task) {
      checkpoint();  // If an earlier task has failed, this one's turn never comes.
      std::this_thread::yield();
    }
    const i64 start = std::exchange(total, total + kept.count);
    ++turn;
    if (start + kept.count <= i64(values.size())) {
      std::copy_n(kept.columns.data(), kept.count, indices.data() + start);
      std::copy_n(kept.values.data(), kept.count, values.data() + start);
      for (i64 row = begin; row < end; ++row) indptr.data()[row + 1] += I(start);
    }
    buffers[worker] = std::move(kept);
  });
  return total;
}

// Checks the arguments that both kernels share, for a matrix with this many rows.
void check_sparsify(const Checks& check, i64 rows, Shape rule, i64 first_row, Shape out_indptr, Shape out_indices, Shape out_values) {
  check.shape("rule", rule, {3});
  check.at_least("first_row", first_row, 0);
  check.shape("out_indptr", out_indptr, {rows + 1});
  check.shape("out_indices", out_indices, {kAny});
  check.shape("out_values", out_values, {length(out_indices)});
}

template <class T, class I>
i64 sparsify_dense(const Strided<T>& a, const In<float>& rule, u64 seed, u32 stream, i64 first_row,
                   const Out<I>& out_indptr, const Out<I>& out_indices, const Out<T>& out_values, int threads) {
  const Checks check("sparsify_dense", threads);
  check.shape("a", a, {kAny, kAny});
  check_sparsify(check, length(a), rule, first_row, out_indptr, out_indices, out_values);
  const i64 width = a.shape(1), stride = a.stride(1);
  const KeepRule keep{rule.data()[0], rule.data()[1], rule.data()[2]};
  const i64 grain = ceil_div(1 << 18, std::max<i64>(width, 1));
  return collect(grain, out_indptr, out_indices, out_values, threads, [&](i64 row, Kept<T, I>& kept) {
    alignas(kCacheLine) u64 quads[kSpan / 4];
    alignas(kCacheLine) u32 words[kSpan];
    T copy[kSpan];
    for (i64 left = 0; left < width; left += kSpan) {
      const i64 size = std::min(kSpan, width - left), count = ceil_div(size, 4 * kCounterGroup) * kCounterGroup;
      const T* x = a.data() + row * a.stride(0) + left * stride;
      for (i64 i = 0; i < count; ++i) quads[i] = left / 4 + i;
      // The next span is fetched a little at a time, behind the arithmetic.
      for (i64 i = 0; i < count; i += kCounterGroup) {
        for (i64 j = 4 * i; j < 4 * (i + kCounterGroup); j += kCacheLine / sizeof(T))
          prefetch<2>(x + (size + j) * stride);
        group_sketch_words(seed, stream, BundleLanes::repeated(first_row + row), quads + i, words + 4 * i);
      }
      for (i64 i = 0; stride != 1 && i < size; ++i) copy[i] = x[i * stride];
      kept.add(keep, stride == 1 ? x : copy, words, size, nullptr, left);
    }
  });
}

template <class T, class I>
i64 sparsify_csr(const In<I>& indptr, const In<I>& indices, const In<T>& values, const In<float>& rule,
                 u64 seed, u32 stream, i64 first_row, const Out<I>& out_indptr, const Out<I>& out_indices,
                 const Out<T>& out_values, int threads) {
  const Checks check("sparsify_csr", threads);
  check_sparsify(check, check.csr(indptr, indices, values), rule, first_row, out_indptr, out_indices, out_values);
  const KeepRule keep{rule.data()[0], rule.data()[1], rule.data()[2]};
  const i64 grain = ceil_div(1 << 16, 1 + values.size() / indptr.size());
  return collect(grain, out_indptr, out_indices, out_values, threads, [&](i64 row, Kept<T, I>& kept) {
    u64 rows[kSpan], quads[kSpan];
    u32 words[4 * kSpan];
    for (i64 at = indptr.data()[row], end = indptr.data()[row + 1]; at < end; at += kSpan) {
      const i64 size = std::min(kSpan, end - at), count = ceil_div(size, kCounterGroup) * kCounterGroup;
      const I* column = indices.data() + at;
      for (i64 i = 0; i < count; ++i) rows[i] = first_row + row, quads[i] = i < size ? column[i] / 4 : 0;
      many_sketch_words(seed, stream, rows, quads, count, words);
      for (i64 i = 0; i < size; ++i) words[i] = words[4 * i + column[i] % 4];
      kept.add(keep, values.data() + at, words, size, column, 0);
    }
  });
}

}  // namespace

void bind_sparsify(nb::module_& module) {
  GS_DEF_FLOATS(module, magnitude_histogram);
  GS_DEF_SPARSE(module, sparsify_dense);
  GS_DEF_SPARSE(module, sparsify_csr);
}

}  // namespace gs
