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

// Returns the rows of a tile in a product of this width. A narrow one has more, since the multiply-adds
// in flight must be independent. With 16 registers, three vectors would leave a strip of one, so they make
// a single strip of fewer rows.
template <class T> constexpr int tile_rows(i64 width) {
  const i64 vectors = (width + kLanes<T> - 1) / kLanes<T>;
  if (vectors <= kRegisters / 16) return 8;
  return kRegisters == 16 && vectors == 3 ? 4 : kTileRows;
}

// Describes memory to prefetch between the multiplications. Each tile fetches as many entries as it reads.
template <class T> struct Upcoming {
  const T* data = nullptr;
  i64 stride = 0;
  // With this, each tile fetches one run, and the runs are `stride` apart. Otherwise each row does.
  bool run_per_tile = false;
};

// Describes c = scale * a b, or c += scale * a b if `accumulate` is set. The matrix a is rows x depth,
// and b and c have `width` columns. They are C-contiguous, except that b's rows may be padded.
template <class T> struct Product {
  View<T> a;
  const T* b;
  T* c;
  i64 rows, depth, width;
  T scale = 1;
  bool accumulate = false;
  bool upper_only = false;  // Entries well below the diagonal may be left out.
  Upcoming<T> upcoming = {};
  i64 first_column = 0, end_column = 0;  // If given, only these columns are computed.
  i64 b_stride = width;
  bool b_is_upper = false;  // The zeros below b's diagonal may be skipped.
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
