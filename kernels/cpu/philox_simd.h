// Philox on a vector of counters at a time.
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

  // Intrinsics, because GCC turns the portable form into a full 64-bit multiply.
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

  // A shuffle, since shifts compete with the multiplies for one port.
  static GS_INLINE Word high_half(Word product) {
    using Halves = VectorOf<u32, 2 * count>::type;
    return [&]<std::size_t... L>(std::index_sequence<L...>) {
      return Word(__builtin_shufflevector(Halves(product), Halves(product), (L ^ 1)...));
    }(std::make_index_sequence<2 * count>());
  }
};

// Counters come in multiples of this: two vectors, to hide the multiplier's latency.
constexpr int kCounterGroup = 2 * VectorLanes::count;

// words[4 * i] to words[4 * i + 3] = sketch_words(seed, stream, rows[i], quads[i]), for i < count.
GS_INLINE void many_sketch_words(u64 seed, u32 stream, const u64* rows, const u64* quads, i64 count,
                              u32* words) {
  using Word = VectorLanes::Word;
  constexpr int lanes = VectorLanes::count;
  for (i64 group = 0; group < count; group += kCounterGroup)
    GS_UNROLL for (int half = 0; half < 2; ++half) {
      const i64 i = group + half * lanes;
      Word row, quad;
      std::memcpy(&row, rows + i, sizeof row);
      std::memcpy(&quad, quads + i, sizeof quad);
      const auto c = philox<VectorLanes>({row, row >> 32, quad, Word{} + stream}, seed);
      const Word xy = (c.x & 0xFFFFFFFFull) | c.y << 32, zw = (c.z & 0xFFFFFFFFull) | c.w << 32;
      const Word ordered[] = {interleave<0>(xy, zw), interleave<1>(xy, zw)};
      std::memcpy(words + 4 * i, ordered, sizeof ordered);
    }
}

}  // namespace gs
