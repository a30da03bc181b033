// The arithmetic that decides a random draw, shared by C++ and CUDA. It uses only integers and single
// IEEE operations, so a compiler that fuses a multiply and an add cannot change a result.
#pragma once

#include "common/philox.h"

#ifdef __CUDACC__
#define GS_FLOAT_BITS(value) u32(__float_as_int(value))
#define GS_BITS_FLOAT(bits) __int_as_float(int(bits))
#define GS_DOUBLE_BITS(value) __double_as_longlong(value)
#else
#define GS_FLOAT_BITS(value) __builtin_bit_cast(u32, value)
#define GS_BITS_FLOAT(bits) __builtin_bit_cast(float, bits)
#define GS_DOUBLE_BITS(value) __builtin_bit_cast(long long, value)
#endif

namespace gs {

// A bin of the magnitude histogram is a float's exponent and three bits of its mantissa.
constexpr int kBinShift = 20, kBins = 2048;

// Returns the bits of |value| as a float. Zero gives 0. Any other value gives at least the smallest
// normal float, because GPUs flush subnormals to zero.
template <class T> GS_INLINE u32 magnitude_bits(T value) {
  const u32 bits = GS_FLOAT_BITS(float(value)) & 0x7FFFFFFFu, smallest = 0x00800000u;
  const bool zero = sizeof(T) == 4 ? bits == 0 : value == 0;
  return zero ? 0 : bits < smallest ? smallest : bits;
}

// An entry is kept with probability min(1, max(constant, x, quadratic x^2)), where
// x = linear |entry|.
struct KeepRule {
  float constant, linear, quadratic;

  // Returns the largest 31-bit draw that keeps the entry, or -1 if the entry is zero.
  template <class T> GS_INLINE int last_draw(T value) const {
    const u32 bits = magnitude_bits(value);
    const float x = GS_BITS_FLOAT(bits) * linear, capped = x < 1 ? x : 1;
    const float square = capped * capped * quadratic, larger = square > capped ? square : capped;
    const float p = larger > constant ? larger : constant;
    const int last = int((p < 1 ? p : 0) * 0x1p31f);
    return bits == 0 ? -1 : p < 1 ? last : 0x7FFFFFFF;
  }
  template <class T> GS_INLINE bool keeps(T value, u32 word) const { return int(word >> 1) <= last_draw(value); }
  // Returns the value divided by its probability. Using the rounded probability leaves no bias.
  template <class T> GS_INLINE T rescaled(T value) const {
    return T(double(value) * (0x1p31 / (double(last_draw(value)) + 1)));
  }
};

// Returns value^2 * unit, rounded to an integer. The unit must be a power of two that keeps the result
// below 2^51. Sums of these integers do not depend on the order of their terms.
GS_INLINE u64 square_in_units(double value, double unit) {
  return u64(GS_DOUBLE_BITS(value * value * unit + 0x1p52)) - 0x4330000000000000ull;
}

}  // namespace gs
