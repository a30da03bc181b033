// Runs Philox on a vector of counters at a time.
#pragma once

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "common/philox.h"
#include "simd.h"

namespace gs {

struct VectorLanes {
  static constexpr int count = kVectorBytes / sizeof(u64);
  using Word = VectorOf<u64, count>::type;
  using Halves = VectorOf<u32, 2 * count>::type;

  // This uses intrinsics, because GCC turns the portable form into a full 64-bit multiply.
  static GS_INLINE Word widening_multiply(Word word, u32 factor) {
    const Word factors = Word{} + factor;
#if defined(__AVX512F__)
    return Word(_mm512_maskz_mul_epu32(0xFF, __m512i(word), __m512i(factors)));
#elif defined(__AVX2__)
    return Word(_mm256_mul_epu32(__m256i(word), __m256i(factors)));
#elif defined(__x86_64__)
    return Word(_mm_mul_epu32(__m128i(word), __m128i(factors)));
#else
    return (word & 0xFFFFFFFFull) * factors;
#endif
  }

  // This uses a shuffle, because a shift would compete with the multiplies for one execution port.
  static GS_INLINE Word high_half(Word product) {
    return [&]<std::size_t... L>(std::index_sequence<L...>) {
      return Word(__builtin_shufflevector(Halves(product), Halves(product), (L ^ 1)...));
    }(std::make_index_sequence<2 * count>());
  }

  // Packs the low halves of two words into each lane, with that of `first` below that of `second`.
  static GS_INLINE Word low_halves(Word first, Word second) {
    return [&]<std::size_t... L>(std::index_sequence<L...>) {
      return Word(__builtin_shufflevector(Halves(first), Halves(second), (L % 2 ? 2 * count + L - 1 : L)...));
    }(std::make_index_sequence<2 * count>());
  }
};

// Takes several vectors through each round together, to hide the multiplier's latency. That pays even
// where they do not all fit in registers.
struct BundleLanes {
  static constexpr int vectors = 4;
  struct Word {
    VectorLanes::Word parts[vectors];
    GS_INLINE Word operator^(const Word& other) const { return each([&](int v) { return parts[v] ^ other.parts[v]; }); }
    GS_INLINE Word operator^(u64 key) const { return each([&](int v) { return parts[v] ^ key; }); }
  };

  template <class Part> static GS_INLINE Word each(Part part) {
    Word word;
    GS_UNROLL for (int v = 0; v < vectors; ++v) word.parts[v] = part(v);
    return word;
  }
  static GS_INLINE Word repeated(u64 value) { return each([&](int) { return VectorLanes::Word{} + value; }); }
  static GS_INLINE Word load(const u64* values) {
    return each([&](int v) {
      VectorLanes::Word part;
      std::memcpy(&part, values + v * VectorLanes::count, sizeof part);
      return part;
    });
  }
  static GS_INLINE Word widening_multiply(const Word& word, u32 factor) {
    return each([&](int v) { return VectorLanes::widening_multiply(word.parts[v], factor); });
  }
  static GS_INLINE Word high_half(const Word& product) {
    return each([&](int v) { return VectorLanes::high_half(product.parts[v]); });
  }
};

// The number of counters must be a multiple of this.
constexpr int kCounterGroup = BundleLanes::vectors * VectorLanes::count;

// Writes sketch_words(seed, stream, rows[i], quads[i]) to the four words from words[4 * i] on, for one
// group of counters.
GS_INLINE void group_sketch_words(u64 seed, u32 stream, const BundleLanes::Word& rows, const u64* quads, u32* words) {
  using Lanes = BundleLanes;
  const auto c = philox<Lanes>({rows, Lanes::high_half(rows), Lanes::load(quads), Lanes::repeated(stream)}, seed);
  GS_UNROLL for (int v = 0; v < Lanes::vectors; ++v) {
    const auto xy = VectorLanes::low_halves(c.x.parts[v], c.y.parts[v]), zw = VectorLanes::low_halves(c.z.parts[v], c.w.parts[v]);
    const VectorLanes::Word ordered[] = {interleave<0>(xy, zw), interleave<1>(xy, zw)};
    std::memcpy(words + 4 * v * VectorLanes::count, ordered, sizeof ordered);
  }
}

GS_INLINE void many_sketch_words(u64 seed, u32 stream, const u64* rows, const u64* quads, i64 count, u32* words) {
  for (i64 i = 0; i < count; i += kCounterGroup)
    group_sketch_words(seed, stream, BundleLanes::load(rows + i), quads + i, words + 4 * i);
}

}  // namespace gs
