// PTX's arithmetic, on all 32 lanes of a warp at once. A register holds each lane's bits.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <limits>
#include <string_view>
#include <type_traits>

using u32 = uint32_t;
using u64 = uint64_t;
using i64 = int64_t;
struct alignas(64) Lanes {
  u64 at[32];
};

struct Instruction;
using Handler = void (*)(const Instruction&, Lanes*, u32 mask);

// As assembler.py lays it out. Operands are register numbers; constants have registers too.
struct Instruction {
  Handler compute;
  i64 offset;  // Of an address, or a branch's target.
  int32_t kind, guard, negated, flush, rounding, size, count, is_signed, operand[6];
};

inline u32 flushed(u32 bits, u32 kept) { return bits & 0x7F800000 ? bits : bits & kept; }

template <class T> T value_of(u64 bits, u32 kept) {
  if constexpr (std::is_same_v<T, float>) return std::bit_cast<float>(flushed(bits, kept));
  else if constexpr (std::is_same_v<T, double>) return std::bit_cast<double>(bits);
  else if constexpr (std::is_same_v<T, _Float16>) return std::bit_cast<_Float16>(uint16_t(bits));
  else return T(bits);
}

template <class T> u64 bits_of(T value, u32 kept) {
  if constexpr (std::is_same_v<T, float>) return flushed(std::bit_cast<u32>(value), kept);
  else if constexpr (std::is_same_v<T, double>) return std::bit_cast<u64>(value);
  else if constexpr (std::is_same_v<T, _Float16>) return std::bit_cast<uint16_t>(value);
  else return u64(value);
}

template <class Out, class A, class B, class C, class Formula> Handler lanewise(Formula) {
  return [](const Instruction& i, Lanes* r, u32 mask) {
    const u32 kept = i.flush ? 0x80000000 : ~0u;
    const Lanes &a = r[i.operand[1]], &b = r[i.operand[2]], &c = r[i.operand[3]];
    Lanes& out = r[i.operand[0]];
#pragma GCC ivdep
    for (u64 l = 0; l < 32; ++l) {
      const Out result = Formula{}(value_of<A>(a.at[l], kept), value_of<B>(b.at[l], kept), value_of<C>(c.at[l], kept));
      const u64 active = -(u64(mask) >> l & 1);
      out.at[l] = (bits_of(result, kept) & active) | (out.at[l] & ~active);
    }
  };
}

#define TYPED(label, Out, B, C, formula) \
  if (name == label) return lanewise<Out, T, B, C>([](T a, B b, C c) -> Out { return formula; })
#define OP(label, formula) TYPED(label, T, T, T, formula)
#define TEST(label, formula) TYPED("setp." label, bool, T, T, formula)

template <class T> Handler integer_operation(std::string_view name) {
  constexpr int bits = 8 * sizeof(T);
  using U = std::make_unsigned_t<T>;
  using Long = std::conditional_t<std::is_signed_v<T>, i64, u64>;
  using Wide = std::conditional_t<bits < 64, Long, std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>>;
  OP("mul.lo", a * b);
  OP("mul.hi", Wide(a) * b >> bits);
  OP("mad.lo", a * b + c);
  OP("mad.hi", (Wide(a) * b >> bits) + c);
  TYPED("mul.wide", Long, T, T, Long(a) * b);
  TYPED("mad.wide", Long, T, Long, Long(a) * b + c);
  OP("div", b == 0 ? T(-1) : std::is_signed_v<T> && b == T(-1) ? T(-a) : a / b);
  OP("rem", b == 0 ? T(-1) : std::is_signed_v<T> && b == T(-1) ? 0 : a % b);
  OP("min", std::min(a, b));
  OP("max", std::max(a, b));
  OP("abs", a < 0 ? -a : a);
  OP("and", a & b);
  OP("or", a | b);
  OP("xor", a ^ b);
  OP("not", ~a);
  OP("popc", std::popcount(U(a)));
  OP("clz", std::countl_zero(U(a)));
  OP("bfind", a ? bits - 1 - std::countl_zero(U(a)) : -1);
  OP("bfind.shiftamt", a ? std::countl_zero(U(a)) : -1);
  OP("brev", [&] { U out = 0; for (int i = 0; i < bits; ++i) out = out << 1 | (U(a) >> i & 1); return out; }());
  TYPED("shl", T, u32, T, b >= bits ? 0 : U(a) << b);
  TYPED("shr", T, u32, T, b >= bits ? -T(a < 0) : a >> b);
  TYPED("bfe", T, uint8_t, uint8_t, c ? T(U(a) << ((bits - b - c) & (bits - 1))) >> ((bits - c) & (bits - 1)) : 0);
  OP("shf.l", (u64(b) << 32 | u32(a)) << (c & 31) >> 32);
  OP("shf.r", (u64(b) << 32 | u32(a)) >> (c & 31));
  OP("prmt", [&] {
    u32 out = 0;
    for (int i = 0, how = c; i < 4; ++i, how >>= 4) {
      const int8_t byte = (u64(b) << 32 | u32(a)) >> 8 * (how & 7);
      out |= u32(uint8_t(how & 8 ? byte >> 7 : byte)) << 8 * i;
    }
    return out;
  }());
  return nullptr;
}

template <class T> Handler real_operation(std::string_view name) {
  OP("mul", a * b);
  OP("div", a / b);
  OP("fma", std::fma(a, b, c));
  OP("min", std::fmin(a, b));
  OP("max", std::fmax(a, b));
  OP("abs", std::abs(a));
  OP("copysign", std::copysign(b, a));
  OP("sqrt", std::sqrt(a));
  OP("rsqrt", 1 / std::sqrt(a));
  OP("rcp", 1 / a);
  OP("ex2", std::exp2(a));
  OP("lg2", std::log2(a));
  OP("sin", std::sin(a));
  OP("cos", std::cos(a));
  OP("round", std::nearbyint(a));
  OP("saturate", std::fmin(std::fmax(a, T(0)), T(1)));
  TEST("equ", !(a < b || a > b));
  TEST("neu", a != b);
  TEST("ltu", !(a >= b));
  TEST("leu", !(a > b));
  TEST("gtu", !(a <= b));
  TEST("geu", !(a < b));
  TEST("nan", a != a || b != b);
  TEST("num", a == a && b == b);
  return nullptr;
}

template <class T> Handler operation(std::string_view name) {
  OP("add", a + b);
  OP("sub", a - b);
  OP("neg", -a);
  TYPED("selp", T, T, uint8_t, c ? a : b);
  TEST("eq", a == b);
  TEST("ne", a < b || a > b);
  TEST("lt", a < b);
  TEST("le", a <= b);
  TEST("gt", a > b);
  TEST("ge", a >= b);
  if constexpr (std::is_integral_v<T>) return integer_operation<T>(name);
  else return real_operation<T>(name);
}

template <class To, class From> Handler conversion() {
  return lanewise<To, From, From, From>([](From a, From, From) -> To {
    using Range = std::numeric_limits<To>;
    if constexpr (std::is_integral_v<To> && !std::is_integral_v<From>)
      return a != a ? 0 : double(a) <= Range::min() ? Range::min() : double(a) >= Range::max() ? Range::max() : To(a);
    else
      return To(a);
  });
}

template <class Use> Handler with_type(std::string_view type, Use use) {
#define TYPE(label, T) \
  if (type == label) return use(T{})
  TYPE("u8", uint8_t); TYPE("u16", uint16_t); TYPE("u32", u32); TYPE("u64", u64);
  TYPE("s8", int8_t); TYPE("s16", int16_t); TYPE("s32", int32_t); TYPE("s64", i64);
  TYPE("f16", _Float16); TYPE("f32", float); TYPE("f64", double);
  return nullptr;
}

// Null for what is not implemented. "cvt" converts from `source`.
extern "C" Handler handler(const char* name, const char* type, const char* source) {
  return with_type(type, [&]<class T>(T) -> Handler {
    if (name == std::string_view("cvt")) return with_type(source, []<class From>(From) { return conversion<T, From>(); });
    if constexpr (sizeof(T) > 1 && !std::is_same_v<T, _Float16>) return operation<T>(name);
    return nullptr;
  });
}
