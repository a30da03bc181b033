// Entrywise sparsification: the histogram that sets its probabilities, and the draws.
#include <atomic>
#include <mutex>
#include <thread>

#include "binding.h"
#include "common/sampling.h"
#include "parallel.h"
#include "philox_simd.h"

namespace gs {
namespace {

constexpr i64 kSpan = 1024;  // Entries handled at a time, all in L1.

// out[0, bin] += the entries in the bin; out[1, bin] += the sum of their bits below the bin's.
template <class T>
void magnitude_histogram(const Strided<T>& a, const Out<i64>& out, int threads) {
  constexpr int copies = 4;  // Successive entries share bins, and would wait for each other.
  const i64 width = a.shape(1), stride = a.stride(1);
  std::mutex merging;
  parallel_ranges(threads, a.size(), 1 << 20, [&](i64 begin, i64 end) {
    std::vector<u64> storage(copies * kBins);
    u64* bins = storage.data();  // Each holds a count above bit 41 and a sum below it.
    alignas(kCacheLine) u32 places[kSpan];
    alignas(kCacheLine) u64 terms[kSpan];
    for (i64 at = begin, size; at < end; at += size) {
      size = std::min({width - at % width, end - at, kSpan});
      const T* x = a.data() + at / width * a.stride(0) + at % width * stride;
      const auto classify = [&](auto step) {
        for (int i = 0; i < size; ++i) {
          const u32 bits = magnitude_bits(x[i * step]);
          places[i] = (bits >> kBinShift) * copies + i % copies;
          terms[i] = (bits & ((1 << kBinShift) - 1)) | 1ull << 41;
        }
      };
      stride == 1 ? classify(std::integral_constant<i64, 1>()) : classify(stride);
      i64 i = 0;
      for (constexpr i64 line = kCacheLine / sizeof(T); i + line <= size; i += line) {
        __builtin_prefetch(x + (2 * kSpan + i) * stride, 0, 2);
        GS_UNROLL for (i64 j = 0; j < line; ++j) bins[places[i + j]] += terms[i + j];
      }
      for (; i < size; ++i) bins[places[i]] += terms[i];
    }
    const std::lock_guard lock(merging);
    for (int b = 0; b < copies * kBins; ++b) {
      out.data()[b / copies] += bins[b] >> 41;
      out.data()[kBins + b / copies] += bins[b] & ((1ull << 41) - 1);
    }
  });
}

// The entries that a task has kept so far.
template <class T, class I> struct Kept {
  std::vector<I> columns;
  std::vector<T> values;
  i64 count = 0;

  void make_room(i64 size) {
    if (i64(values.size()) < count + size) columns.resize(2 * (count + size)), values.resize(2 * (count + size));
  }
  // Entry i lies in column given[i] or, if that is null, in column left + i.
  void add(KeepRule rule, const T* x, const u32* words, i64 size, const I* given, i64 left) {
    make_room(size + 16);
    const i64 first = count, done = given ? 0 : compress(rule, x, words, size, left);
    alignas(kCacheLine) unsigned char flags[kSpan + 64];
    for (i64 i = done; i < size; ++i) flags[i] = rule.keeps(x[i], words[i]);
    std::memset(flags + size, 0, 64);
    I* column_out = columns.data() + count;
    T* value_out = values.data() + count;
    for (i64 at = done; at < size; at += 64) {
      u64 mask = 0, bytes;
      for (int part = 0; part < 8; ++part) {
        std::memcpy(&bytes, flags + at + 8 * part, 8);
        mask |= (bytes * 0x0102040810204080ull >> 56) << 8 * part;  // A bit for each byte.
      }
      for (; mask; mask &= mask - 1) {
        const i64 i = at + __builtin_ctzll(mask);
        *column_out++ = given ? given[i] : I(left + i), *value_out++ = x[i];
      }
    }
    for (T* value = values.data() + first; value < value_out; ++value) *value = rule.rescaled(*value);
    count = value_out - values.data();
  }

  // The commonest case of `add` by AVX-512's compress instruction; returns how far it got.
  i64 compress(KeepRule rule, const T* x, const u32* words, i64 size, i64 left) {
    i64 i = 0;
#ifdef __AVX512F__
    if constexpr (sizeof(T) == 4 && sizeof(I) == 4) {
      using Floats = VectorOf<float, 16>::type;
      using Ints = VectorOf<u32, 16>::type;
      Ints column = Ints{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} + u32(left);
      I* column_out = columns.data();
      T* value_out = values.data();
      i64 kept = count;
      for (; rule.quadratic <= 1 && i + 16 <= size; i += 16, column += 16) {
        const Floats value = _mm512_loadu_ps(x + i);
        const Ints bits = Ints(value) & 0x7FFFFFFF, draws = Ints(_mm512_loadu_si512(words + i)) >> 1;
        const Floats linear = Floats(bits < 0x00800000 ? 0x00800000 : bits) * rule.linear;
        const __mmask16 nonzero = _mm512_test_epi32_mask(__m512i(bits), __m512i(bits));
        // The conversion saturates, which keeps whatever has probability one or more.
        const auto last = _mm512_maskz_cvttps_epu32(nonzero, (linear > rule.constant ? linear : rule.constant) * 0x1p31f);
        const __mmask16 keep = _mm512_mask_cmple_epu32_mask(nonzero, __m512i(draws), last);
        _mm512_storeu_ps(value_out + kept, _mm512_maskz_compress_ps(keep, value));
        _mm512_storeu_si512(column_out + kept, _mm512_maskz_compress_epi32(keep, __m512i(column)));
        kept += __builtin_popcount(keep);
      }
      count = kept;
    }
#endif
    return i;
  }
};

// Runs draw(row, kept) on every row and writes CSR, in one pass over the input: a task learns
// where its entries go from the task before it. Returns their number, and if that is more than
// the output holds, leaves the output unfinished.
template <class T, class I, class Draw>
i64 collect(i64 grain, const Out<I>& indptr, const Out<I>& indices, const Out<T>& values, int threads,
            Draw draw) {
  const i64 rows = indptr.size() - 1, tasks = ceil_div(rows, grain);
  std::vector<Kept<T, I>> buffers(threads);
  std::atomic<i64> turn{0};
  std::atomic<bool> failed{false};
  i64 total = indptr.data()[0] = 0;
  parallel_for(threads, tasks, [&](i64 task, int worker) {
    Kept<T, I> kept = std::move(buffers[worker]);
    const i64 begin = task * grain, end = std::min(rows, begin + grain);
    try {
      kept.count = 0;
      for (i64 row = begin; row < end; ++row) draw(row, kept), indptr.data()[row + 1] = I(kept.count);
    } catch (...) {
      failed = true;
      throw;
    }
    while (turn != task) {
      if (failed) return;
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

template <class T, class I>
i64 sparsify_dense(const Strided<T>& a, const In<float>& rule, u64 seed, u32 stream, i64 first_row,
                   const Out<I>& indptr, const Out<I>& indices, const Out<T>& values, int threads) {
  const i64 width = a.shape(1), stride = a.stride(1);
  const KeepRule keep{rule.data()[0], rule.data()[1], rule.data()[2]};
  return collect(ceil_div(1 << 18, width), indptr, indices, values, threads, [&](i64 row, Kept<T, I>& kept) {
    alignas(kCacheLine) u64 rows[kSpan / 4], quads[kSpan / 4];
    alignas(kCacheLine) u32 words[kSpan];
    T copy[kSpan];
    for (i64 left = 0; left < width; left += kSpan) {
      const i64 size = std::min(kSpan, width - left), count = ceil_div(size, 4 * kCounterGroup) * kCounterGroup;
      const T* x = a.data() + row * a.stride(0) + left * stride;
      for (i64 i = 0; i < count; ++i) rows[i] = first_row + row, quads[i] = left / 4 + i;
      // The next span is fetched a little at a time, behind the arithmetic.
      for (i64 i = 0; i < count; i += kCounterGroup) {
        for (i64 j = 4 * i; j < 4 * (i + kCounterGroup); j += kCacheLine / sizeof(T))
          __builtin_prefetch(x + (size + j) * stride, 0, 2);
        many_sketch_words(seed, stream, rows + i, quads + i, kCounterGroup, words + 4 * i);
      }
      for (i64 i = 0; stride != 1 && i < size; ++i) copy[i] = x[i * stride];
      kept.add(keep, stride == 1 ? x : copy, words, size, nullptr, left);
    }
  });
}

template <class T, class I>
i64 sparsify_csr(const In<I>& starts, const In<I>& columns, const In<T>& entries, const In<float>& rule,
                 u64 seed, u32 stream, i64 first_row, const Out<I>& indptr, const Out<I>& indices,
                 const Out<T>& values, int threads) {
  const KeepRule keep{rule.data()[0], rule.data()[1], rule.data()[2]};
  const i64 grain = ceil_div(1 << 16, 1 + entries.size() / starts.size());
  return collect(grain, indptr, indices, values, threads, [&](i64 row, Kept<T, I>& kept) {
    u64 rows[kSpan], quads[kSpan];
    u32 words[4 * kSpan];
    for (i64 at = starts.data()[row], end = starts.data()[row + 1]; at < end; at += kSpan) {
      const i64 size = std::min(kSpan, end - at), count = ceil_div(size, kCounterGroup) * kCounterGroup;
      const I* column = columns.data() + at;
      for (i64 i = 0; i < count; ++i) rows[i] = first_row + row, quads[i] = i < size ? column[i] / 4 : 0;
      many_sketch_words(seed, stream, rows, quads, count, words);
      for (i64 i = 0; i < size; ++i) words[i] = words[4 * i + column[i] % 4];
      kept.add(keep, entries.data() + at, words, size, column, 0);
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
