// The register-blocked dense product that every tall-and-skinny kernel uses. Unlike BLAS it packs
// nothing, because the skinny operand already fits in cache and the tall one is read only once.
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

// Describes memory to prefetch between the multiplications. Each tile starts `per_tile` entries after
// the one before, and advances by `per_step` for each step along the depth. If `jump` is not zero, the
// tile restarts that many entries further on for each of its rows.
template <class T> struct Upcoming {
  const T* data = nullptr;
  i64 per_tile = 0, per_step = 0, jump = 0;
};

// Returns the prefetch pattern for the next `a`, whose rows must each be contiguous.
template <class T> Upcoming<T> upcoming_rows(const T* data, i64 row_stride, i64 depth) {
  return {data, kTileRows * row_stride, kTileRows, row_stride == depth ? 0 : row_stride};
}

// Describes c = scale * a b, or c += scale * a b if `accumulate` is set. The matrix a is rows x depth,
// and b and c are C-contiguous with `width` columns.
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

// Sums x'y over many rows. Short runs are summed in T and their totals in double, so that the error of
// a float32 Gram matrix does not grow with its number of rows.
template <class T> class OuterSum {
 public:
  static constexpr i64 kRun = 64;  // With this many rows in a call of add, both operands stay in L1.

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
