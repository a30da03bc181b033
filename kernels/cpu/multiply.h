// The register-blocked dense product under every tall-and-skinny kernel. Unlike BLAS it packs
// nothing: the skinny operand already fits in cache, and the tall one is read only once.
#pragma once

#include <algorithm>

#include "simd.h"

namespace gs {

constexpr int kTileRows = 6;
constexpr int kTileVectors = kRegisters / 8;

template <class T> struct View {
  const T* data;
  i64 row_stride, column_stride;
};

// Memory to prefetch between the multiplications. Each tile starts `per_tile` further on, and moves
// by `per_step` along the depth; with a `jump`, it starts anew that much further on for each row.
template <class T> struct Upcoming {
  const T* data = nullptr;
  i64 per_tile = 0, per_step = 0, jump = 0;
};

// The next `a`, if its columns are adjacent.
template <class T> Upcoming<T> upcoming_rows(const T* data, i64 row_stride, i64 depth) {
  return {data, kTileRows * row_stride, kTileRows, row_stride == depth ? 0 : row_stride};
}

// c = scale * a b, or c += that; a is rows x depth, and b and c are contiguous rows of `width`.
template <class T> struct Product {
  View<T> a;
  const T* b;
  T* c;
  i64 rows, depth, width;
  T scale = 1;
  bool accumulate = false;
  bool upper_only = false;  // Entries well below the diagonal may be left out.
  Upcoming<T> upcoming = {};
};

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
  const S from_b{0, strip.last - strip.first};  // Constant offsets, which spares registers.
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

template <class T> __attribute__((noinline)) void multiply(const Product<T>& p) {
  constexpr i64 lanes = kVectorBytes / sizeof(T);
  for (i64 top = 0; top < p.rows; top += kTileRows) {
    const i64 skipped = p.upper_only ? std::min(top, std::max<i64>(p.width - lanes, 0)) : 0;
    for_each_strip<T, kTileVectors>(skipped / lanes * lanes, p.width, [&](auto strip) { multiply_tile(p, top, strip); });
  }
}

// Sums x'y over many rows: in T over short runs, then in double, so that the error of a float32
// Gram matrix does not grow with its number of rows.
template <class T> class OuterSum {
 public:
  static constexpr i64 kRun = 64;  // Rows per call of add: both operands stay in L1.

  OuterSum(i64 height, i64 width, bool upper_only, double* total)
      : height_(height), width_(width), upper_only_(upper_only), total_(total), run_(height * width) {
    std::fill_n(run_.data(), height * width, T(0));
  }
  ~OuterSum() { flush(); }

  void add(View<T> x_transposed, const T* y, i64 rows, Upcoming<T> upcoming = {}) {
    multiply<T>({x_transposed, y, run_.data(), height_, rows, width_, 1, true, upper_only_, upcoming});
    if ((pending_ += rows) >= 512) flush();
  }

 private:
  void flush() {
    T* run = run_.data();
    for (i64 e = 0, size = height_ * width_; e < size; ++e) {
      total_[e] += run[e];
      run[e] = 0;
    }
    pending_ = 0;
  }

  i64 height_, width_;
  bool upper_only_;
  double* total_;
  Scratch<T> run_;
  i64 pending_ = 0;
};

}  // namespace gs
