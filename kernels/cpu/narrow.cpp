// Compiles the products of narrow.h once for all their callers.
#include "narrow.h"

namespace gs {
namespace {

constexpr int kDotRows = kRegisters == 32 ? 6 : 3;
constexpr int kSumVectors = kRegisters == 32 ? 6 : 3;

__attribute__((always_inline)) inline void fetch(const char*& address, i64 pace) {
  __builtin_prefetch(address, 0, 2);
  if (pace > kCacheLine) {
    __builtin_prefetch(address + kCacheLine, 0, 2);
    __builtin_prefetch(address + 2 * kCacheLine, 0, 2);
  }
  address += pace;
}

// Adds left(r) * right(c) to each sum[r][c]. The shorter side waits in registers while the other passes by.
template <class Vector, int Height, class Left, class Right>
__attribute__((always_inline)) inline void add_outer_product(Vector (&sum)[Height][kGroup], Left left, Right right) {
  constexpr bool holds_left = Height < kGroup;
  constexpr int shorter = holds_left ? Height : kGroup, longer = Height + kGroup - shorter;
  Vector held[shorter];
  GS_UNROLL for (int i = 0; i < shorter; ++i) held[i] = holds_left ? left(i) : right(i);
  GS_UNROLL for (int j = 0; j < longer; ++j) {
    const Vector passing = holds_left ? right(j) : left(j);
    GS_UNROLL for (int i = 0; i < shorter; ++i) (holds_left ? sum[i][j] : sum[j][i]) += held[i] * passing;
  }
}

// Adds the sum of each vector's lanes to its place in out.
template <class T> __attribute__((always_inline)) inline void add_sums(const Wide<T> (&sum)[kGroup], T* out) {
  if constexpr (kLanes<T> < kGroup) {
    GS_UNROLL for (int c = 0; c < kGroup; ++c) out[c] += sum_of_lanes(sum[c]);
  } else {
    const auto merged = [](Wide<T> a, Wide<T> b) { return interleave<0>(a, b) + interleave<1>(a, b); };
    const auto sums = folded<kGroup>(merged(merged(sum[0], sum[2]), merged(sum[1], sum[3])));
    GS_UNROLL for (int c = 0; c < kGroup; ++c) out[c] += sums[c];
  }
}

template <class T>
__attribute__((noinline)) void dot_tile(Rows<T> a, i64 top, const Wide<T>* x, T* out, i64 stride, Ahead& ahead) {
  const i64 height = std::min<i64>(kDotRows, a.count - top), last = a.length - kLanes<T>, pace = ahead.pace;
  const T* row[kDotRows];
  GS_UNROLL for (int r = 0; r < kDotRows; ++r) row[r] = a.data + (top + std::min<i64>(r, height - 1)) * a.stride;
  Wide<T> sum[kDotRows][kGroup] = {};
  const char* address = ahead.address;
  for (i64 first = 0; first < a.length; first += kLanes<T>, x += kGroup) {
    fetch(address, pace);
    const i64 at = std::min(first, last);
    add_outer_product(sum, [&](int r) { return load(row[r] + at); }, [&](int c) { return x[c]; });
  }
  ahead.address = address;
  GS_UNROLL for (int r = 0; r < kDotRows; ++r)
    if (r < height) add_sums<T>(sum[r], out + (top + r) * stride);
}

// Adds to `Count` vectors of each column, from vector `first` on.
template <int Count, class T>
__attribute__((noinline)) void sum_tile(Rows<T> a, i64 first, const T* y, i64 stride, Wide<T>* out, Ahead& ahead) {
  if constexpr (Count > 1)
    if (first + Count > a.vectors()) return sum_tile<Count - 1>(a, first, y, stride, out, ahead);
  const i64 last = std::min<i64>((Count - 1) * kLanes<T>, a.length - (first + 1) * kLanes<T>), pace = ahead.pace;
  Wide<T> sum[Count][kGroup] = {};
  const char* address = ahead.address;
  const T* row = a.data + first * kLanes<T>;
  for (i64 r = 0; r < a.count; ++r, row += a.stride, y += stride) {
    fetch(address, pace);
    add_outer_product(sum, [&](int v) { return load(row + (v + 1 < Count ? v * kLanes<T> : last)); }, [&](int c) { return y[c] - Wide<T>{}; });
  }
  ahead.address = address;
  GS_UNROLL for (int v = 0; v < Count; ++v)
    GS_UNROLL for (int c = 0; c < kGroup; ++c) out[(first + v) * kGroup + c] += sum[v][c];
}

}  // namespace

template <class T> Ahead ahead_of(Rows<T> a, i64 groups, i64 calls) {
  if (a.stride != a.length) return {reinterpret_cast<const char*>(a.data), 0};
  // A step of either product reads kDotRows vectors.
  const i64 pace = std::min<i64>(kDotRows * kVectorBytes / (groups * calls), 3 * kCacheLine);
  return {reinterpret_cast<const char*>(a.data + a.count * a.stride), pace};
}

template <class T> void add_dots(Rows<T> a, const Columns<T>& x, T* out, Ahead& ahead) {
  for (i64 g = 0; g < x.groups; ++g)
    for (i64 top = 0; top < a.count; top += kDotRows) dot_tile(a, top, x.group(g), out + g * kGroup, x.pitch(), ahead);
}

template <class T> void add_multiples(Rows<T> a, const T* y, Columns<T>& out, Ahead& ahead) {
  for (i64 first = 0; first < out.vectors; first += kSumVectors)
    for (i64 g = 0; g < out.groups; ++g) sum_tile<kSumVectors>(a, first, y + g * kGroup, out.pitch(), out.group(g), ahead);
}

#define GS_NARROW(T)                                               \
  template Ahead ahead_of(Rows<T>, i64, i64);                      \
  template void add_dots(Rows<T>, const Columns<T>&, T*, Ahead&); \
  template void add_multiples(Rows<T>, const T*, Columns<T>&, Ahead&)
GS_NARROW(float);
GS_NARROW(double);

}  // namespace gs
