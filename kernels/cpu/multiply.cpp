// Compiles the dense product of multiply.h once for all its callers.
#include "multiply.h"

namespace gs {

template <int Rows, class T, class S>
__attribute__((always_inline)) inline void multiply_tile(const Product<T>& p, i64 top, S strip) {
  using Vector = typename S::Vector;
  const i64 height = std::min<i64>(Rows, p.rows - top);
  const T* a[Rows];
  // A short tile repeats its last row rather than having code of its own.
  GS_UNROLL for (int r = 0; r < Rows; ++r)
    a[r] = p.a.data + (top + std::min<i64>(r, height - 1)) * p.a.row_stride;
  Vector sum[Rows][S::count] = {};
  const i64 step = p.a.column_stride, width = p.width, b_stride = p.b_stride;
  const T* b = p.b + strip.first;
  const S from_b{0, strip.last - strip.first};  // Its offsets are constants, which saves registers.
  const i64 depth = p.b_is_upper ? std::min<i64>(p.depth, strip.last + sizeof(Vector) / sizeof(T)) : p.depth;
  const Upcoming<T>& next = p.upcoming;
  const T* upcoming = next.data ? next.data + (next.run_per_tile ? top / Rows : top) * next.stride : b;
  const bool one_run = !next.data || next.run_per_tile || next.stride == p.depth;
  const i64 upcoming_step = next.data ? Rows : 0, share = one_run ? p.depth : (p.depth + Rows - 1) / Rows;
  for (i64 left = depth, at = 0; left > 0; left -= share, upcoming += next.stride) {
    const T* ahead = upcoming;
    for (const T* end = b + std::min(share, left) * b_stride; b != end; at += step, b += b_stride, ahead += upcoming_step) {
      __builtin_prefetch(ahead, 0, 2);
      Vector right[S::count];
      GS_UNROLL for (int v = 0; v < S::count; ++v) right[v] = from_b.load(b, v);
      GS_UNROLL for (int r = 0; r < Rows; ++r) {
        const T entry = a[r][at];
        GS_UNROLL for (int v = 0; v < S::count; ++v) sum[r][v] += entry * right[v];
      }
    }
  }
  const T scale = p.scale;
  const bool accumulate = p.accumulate;
  T* c = p.c + top * width;
  GS_UNROLL for (int r = 0; r < Rows; ++r, c += width) {
    if (r >= height) break;
    GS_UNROLL for (int v = 0; v < S::count; ++v)
      sum[r][v] = accumulate ? strip.load(c, v) + scale * sum[r][v] : scale * sum[r][v];
    GS_UNROLL for (int v = 0; v < S::count; ++v) strip.store(c, v, sum[r][v]);
  }
}

// Computes one strip of rows [top, bottom). A tile that takes nearly all registers must be alone in it.
template <int Rows, bool Alone, class T, class S>
__attribute__((noinline)) void multiply_strip(const Product<T>& given, i64 top, i64 bottom, S strip) {
  if constexpr (Alone) return multiply_tile<Rows>(given, top, strip);
  const Product<T> p = given;  // No store can alias this copy.
  for (; top < bottom; top += Rows) multiply_tile<Rows>(p, top, strip);
}

template <int Rows, int Vectors, class T> void multiply_tiles(const Product<T>& p) {
  constexpr i64 lanes = kLanes<T>;
  constexpr bool alone = Rows * Vectors == kTileRows * kTileVectors;
  const i64 end = p.end_column ? p.end_column : p.width;
  // A shallow tile takes no longer than a call does, so in a narrow product one call takes many.
  const i64 band = alone || p.upper_only || p.depth > 256 ? Rows : 32 * Rows;
  WorkCounter work;
  for (i64 top = 0; top < p.rows; top += band) {
    const i64 skipped = p.upper_only ? std::min(top, std::max<i64>(p.width - lanes, 0)) / lanes * lanes : p.first_column;
    const i64 bottom = std::min(top + band, p.rows);
    for_each_strip<T, Vectors>(skipped, end, [&](auto strip) { multiply_strip<Rows, alone>(p, top, bottom, strip); });
    work.add((bottom - top) * p.depth * p.width);
  }
}

template <class T> void multiply(const Product<T>& p) {
  if (tile_rows<T>(p.width) == kTileRows) return multiply_tiles<kTileRows, kTileVectors>(p);
  if constexpr (kRegisters == 16)
    if (tile_rows<T>(p.width) == 4) return multiply_tiles<4, 3>(p);
  if (p.rows <= 4) return multiply_tiles<4, 2>(p);
  multiply_tiles<8, 2>(p);
}

template void multiply(const Product<float>&);
template void multiply(const Product<double>&);

}  // namespace gs
