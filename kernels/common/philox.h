// The Philox4x32-10 generator (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3", 2011),
// and the Gaussians made from it. Both the C++ compiler and NVRTC compile this file, so it includes
// nothing. It has no branches or library calls, so that a loop over counters vectorises.
#pragma once

#ifdef __CUDACC__
#define GS_INLINE __device__ __forceinline__
#else
#define GS_INLINE inline __attribute__((always_inline))
#endif

namespace gs {

using u32 = unsigned int;
using u64 = unsigned long long;

template <class Word> struct Words {
  Word x, y, z, w;
};

struct ScalarLanes {
  using Word = u64;
  static GS_INLINE u64 widening_multiply(u64 word, u32 factor) { return u64(u32(word)) * factor; }
  static GS_INLINE u64 high_half(u64 product) { return product >> 32; }
};

// Returns the four random words for a counter and a key. Each word is the low half of a 64-bit lane,
// whose high half is meaningless. SIMD widening multiplies use that layout, and in scalar code the
// compiler drops the high halves.
template <class Lanes>
GS_INLINE Words<typename Lanes::Word> philox(Words<typename Lanes::Word> c, u64 key) {
  u32 k0 = u32(key), k1 = u32(key >> 32);
#ifdef __CUDACC__
#pragma unroll
#else
#pragma GCC unroll 10
#endif
  for (int round = 0; round < 10; ++round) {
    const auto p0 = Lanes::widening_multiply(c.x, 0xD2511F53u);
    const auto p1 = Lanes::widening_multiply(c.z, 0xCD9E8D57u);
    c = {Lanes::high_half(p1) ^ c.y ^ u64(k0), p1, Lanes::high_half(p0) ^ c.w ^ u64(k1), p0};
    k0 += 0x9E3779B9u;
    k1 += 0xBB67AE85u;
  }
  return c;
}

// Returns the random words of columns 4 * quad to 4 * quad + 3 in one row of a sketch.
GS_INLINE Words<u32> sketch_words(u64 seed, u32 stream, u64 row, u32 quad) {
  const Words<u64> c = philox<ScalarLanes>({row, row >> 32, quad, stream}, seed);
  return {u32(c.x), u32(c.y), u32(c.z), u32(c.w)};
}

// Returns -log(n / 2^24) for 0 < n < 2^24. The CPU sums the series of atanh about the nearest power
// of two.
GS_INLINE float negative_log(int n) {
#ifdef __CUDACC__
  return -logf(float(n) * 0x1p-24f);
#else
  const int bits = __builtin_bit_cast(int, float(n));
  const int exponent = (bits - 0x3F3504F3) >> 23;  // 0x3F3504F3 is sqrt(1/2) as a float.
  const float mantissa = __builtin_bit_cast(float, bits - (exponent << 23));
  const float t = (mantissa - 1) / (mantissa + 1), s = t * t;
  const float series = 2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7 + s * (2.f / 9))));
  return float(24 - exponent) * 0.69314718f - t * series;
#endif
}

// Turns two random words into two independent standard normals, by the Box-Muller transform.
GS_INLINE void gaussian_pair(u32 radial, u32 angular, float& first, float& second) {
  const float squared_radius = 2 * negative_log(int(radial >> 8) | 1);
#ifdef __CUDACC__
  const float radius = sqrtf(squared_radius);
#else
  const float radius = __builtin_sqrtf(squared_radius);
#endif
  // The angle covers the right half circle, where Taylor series are accurate enough. A spare bit
  // mirrors it into the left half.
  const float a = float(int(angular) >> 8) * (3.14159265f * 0x1p-24f), s = a * a;
  const float sine =
      a * (1 - s * (1.f / 6) * (1 - s * (1.f / 20) * (1 - s * (1.f / 42) *
          (1 - s * (1.f / 72) * (1 - s * (1.f / 110))))));
  const float cosine =
      1 - s * 0.5f * (1 - s * (1.f / 12) * (1 - s * (1.f / 30) * (1 - s * (1.f / 56) *
          (1 - s * (1.f / 90) * (1 - s * (1.f / 132))))));
  first = radius * cosine * float(1 - 2 * int(angular & 1));
  second = radius * sine;
}

}  // namespace gs
