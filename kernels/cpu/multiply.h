// The register-blocked dense product under every tall-and-skinny kernel. Unlike BLAS it packs
// nothing: the skinny operand already fits in cache, and the tall one is read only once.
#pragma once

#include <algorithm>

#include "checkpoint.h"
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

template <class T> void multiply(const Product<T>& p);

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
    work_.add(height_ * rows * width_);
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
  WorkCounter work_;
};

}  // namespace gs
