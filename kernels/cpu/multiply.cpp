// Compiles the dense product of multiply.h once for all its callers.
#include "multiply.h"

namespace gs {

template <class T, class S>
__attribute__((noinline)) void multiply_tile(const Product<T>& p, i64 top, S strip) {
  using Vector = typename S::Vector;
  const i64 height = std::min<i64>(kTileRows, p.rows - top);
  const T* a[kTileRows];
  // A short tile repeats its last row rather than having code of its own.
  GS_UNROLL for (int r = 0; r < kTileRows; ++r)
    a[r] = p.a.data + (top + std::min<i64>(r, height - 1)) * p.a.row_stride;
  Vector sum[kTileRows][S::count] = {};
  const i64 step = p.a.column_stride, width = p.width;
  const T* b = p.b + strip.first;
  const S from_b{0, strip.last - strip.first};  // Its offsets are constants, which saves registers.
  const T* upcoming = p.upcoming.data ? p.upcoming.data + top / kTileRows * p.upcoming.per_tile : b;
  const i64 upcoming_step = p.upcoming.per_step, share = p.upcoming.jump ? (p.depth + kTileRows - 1) / kTileRows : p.depth;
  for (i64 left = p.depth, at = 0; left > 0; left -= share, upcoming += p.upcoming.jump) {
    const T* ahead = upcoming;
    for (const T* end = b + std::min(share, left) * width; b != end; at += step, b += width, ahead += upcoming_step) {
      __builtin_prefetch(ahead, 0, 2);
      Vector right[S::count];
      GS_UNROLL for (int v = 0; v < S::count; ++v) right[v] = from_b.load(b, v);
      GS_UNROLL for (int r = 0; r < kTileRows; ++r) {
        const T entry = a[r][at];
        GS_UNROLL for (int v = 0; v < S::count; ++v) sum[r][v] += entry * right[v];
      }
    }
  }
  const T scale = p.scale;
  const bool accumulate = p.accumulate;
  T* c = p.c + top * width;
  GS_UNROLL for (int r = 0; r < kTileRows; ++r, c += width) {
    if (r >= height) break;
    GS_UNROLL for (int v = 0; v < S::count; ++v)
      sum[r][v] = accumulate ? strip.load(c, v) + scale * sum[r][v] : scale * sum[r][v];
    GS_UNROLL for (int v = 0; v < S::count; ++v) strip.store(c, v, sum[r][v]);
  }
}

template <class T> void multiply(const Product<T>& p) {
  constexpr i64 lanes = kVectorBytes / sizeof(T);
  WorkCounter work;
  for (i64 top = 0; top < p.rows; top += kTileRows) {
    const i64 skipped = p.upper_only ? std::min(top, std::max<i64>(p.width - lanes, 0)) : 0;
    for_each_strip<T, kTileVectors>(skipped / lanes * lanes, p.width, [&](auto strip) { multiply_tile(p, top, strip); });
    work.add(kTileRows * p.depth * p.width);
  }
}

template void multiply(const Product<float>&);
template void multiply(const Product<double>&);

}  // namespace gs
