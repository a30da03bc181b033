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

// c = scale * a b, or c += that; a is rows x depth, and b and c are contiguous rows of `width`.
template <class T> struct Product {
  View<T> a;
  const T* b;
  T* c;
  i64 rows, depth, width;
  T scale = 1;
  bool accumulate = false;
  bool upper_only = false;  // Entries well below the diagonal may be left out.
  View<T> upcoming = {};  // The next `a`, prefetched between the multiplications.
};

template <class T, class S>
__attribute__((noinline)) void multiply_tile(const Product<T>& p, i64 top, S strip,
                                             const T* upcoming, i64 upcoming_step) {
  using Vector = typename S::Vector;
  const i64 height = std::min<i64>(kTileRows, p.rows - top);
  const T* a[kTileRows];
  // A short tile repeats its last row rather than having code of its own.
  GS_UNROLL for (int r = 0; r < kTileRows; ++r)
    a[r] = p.a.data + (top + std::min<i64>(r, height - 1)) * p.a.row_stride;
  Vector sum[kTileRows][S::count] = {};
  const i64 step = p.a.column_stride, width = p.width;
  const T* b = p.b;
  for (i64 k = p.depth, at = 0; k > 0; --k, at += step, b += width, upcoming += upcoming_step) {
    __builtin_prefetch(upcoming, 0, 2);
    Vector right[S::count];
    GS_UNROLL for (int v = 0; v < S::count; ++v) right[v] = strip.load(b, v);
    GS_UNROLL for (int r = 0; r < kTileRows; ++r) {
      const T left = a[r][at];
      GS_UNROLL for (int v = 0; v < S::count; ++v) sum[r][v] += left * right[v];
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
    const T* upcoming = p.upcoming.data ? p.upcoming.data + top * p.upcoming.row_stride : p.b;
    // A tile's rows lie end to end when its columns are adjacent, and are then walked as one.
    const i64 step = p.upcoming.column_stride == 1 ? kTileRows : p.upcoming.column_stride;
    const i64 skipped = p.upper_only ? std::min(top, std::max<i64>(p.width - lanes, 0)) : 0;
    for_each_strip<T, kTileVectors>(skipped / lanes * lanes, p.width, [&](auto strip) {
      multiply_tile(p, top, strip, upcoming, step);
    });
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

  void add(View<T> x_transposed, const T* y, i64 rows, View<T> upcoming = {}) {
    multiply<T>({x_transposed, y, run_.data(), height_, rows, width_, 1, true, upper_only_, upcoming});
    if (++pending_ == 8) flush();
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
  int pending_ = 0;
};

}  // namespace gs
