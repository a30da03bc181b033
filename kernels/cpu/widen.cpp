// Converts a matrix of 8-bit integers or 16-bit floats to float32.
#include <bit>

#include "binding.h"
#include "parallel.h"

namespace gs {
namespace {

using u32 = std::uint32_t;

// These are in the order of PACKINGS in backends/structures.py.
enum Packing { kUint8, kInt8, kFloat16, kBfloat16 };

float from_float16(std::int16_t bits) {
  const u32 magnitude = bits & 0x7FFF, sign = u32(bits) & 0x80000000;
  const u32 normal = (magnitude << 13) + ((magnitude < 0x7C00 ? 127 - 15 : 255 - 31) << 23);
  const u32 subnormal = std::bit_cast<u32>(float(i32(magnitude)) * 0x1p-24f);
  return std::bit_cast<float>(sign | (magnitude < 0x400 ? subnormal : normal));
}

template <class Bits, class Convert> void convert_rows(const Strided<Bits>& a, float* out, int threads, Convert convert) {
  const i64 width = length(a, 1), down = a.stride(0), across = a.stride(1);
  parallel_ranges(threads, length(a), ceil_div(1 << 16, width + 16), [=, data = a.data()](i64 begin, i64 end) {
    for (i64 r = begin; r < end; ++r) {
      const Bits* __restrict row = data + r * down;
      float* __restrict floats = out + r * width;
      if (across == 1)
        for (i64 c = 0; c < width; ++c) floats[c] = convert(row[c]);
      else
        for (i64 c = 0; c < width; ++c) floats[c] = convert(row[c * across]);
    }
  });
}

template <class Bits> void widen(const Strided<Bits>& a, int packing, const Out<float>& out, int threads) {
  const Checks check("widen", threads);
  check.shape("a", a, {kAny, kAny});
  check.shape("out", out, {length(a), length(a, 1)});
  if constexpr (sizeof(Bits) == 1) {
    check.require(packing == kUint8 || packing == kInt8, "packing", "be one of 8 bits");
    if (packing == kUint8) return convert_rows(a, out.data(), threads, [](Bits bits) { return float(bits); });
    convert_rows(a, out.data(), threads, [](Bits bits) { return float(std::int8_t(bits)); });
  } else {
    check.require(packing == kFloat16 || packing == kBfloat16, "packing", "be one of 16 bits");
    if (packing == kFloat16) return convert_rows(a, out.data(), threads, [](Bits bits) { return from_float16(bits); });
    convert_rows(a, out.data(), threads, [](Bits bits) { return std::bit_cast<float>(u32(bits) << 16); });
  }
}

}  // namespace

void bind_widen(nb::module_& module) {
  def(module, "widen", widen<std::uint8_t>);
  def(module, "widen", widen<std::int16_t>);
}

}  // namespace gs
