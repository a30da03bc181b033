// Computes squared distances from a block of points to many targets, as |x|^2 + |y|^2 - 2 x.y.
//
// Points lie along the vector lanes, so any number of targets fills them, and a minimum over the
// targets needs no shuffles. The formula suffers cancellation when a distance is small compared with the
// norms. Dense points are therefore shifted by the targets' mean, and any distance that has still lost
// too many digits is recomputed from the differences.
#pragma once

#include <nanobind/stl/tuple.h>

#include "binding.h"
#include "csr.h"
#include "multiply.h"
#include "parallel.h"
#include "targets.h"

namespace gs {

template <class T> constexpr i64 kPoints = 256 / sizeof(T);  // The number of points in a block.
constexpr i64 kTargetRun = 16 * kTileRows;
// A squared distance below this fraction of the point's squared norm has lost too many digits.
template <class T> constexpr T kDoubtful = sizeof(T) == 4 ? 0x1p-8 : 0x1p-16;

template <class T> class DenseBlock {
 public:
  using Value = T;
  using Arrays = Strided<T>;
  static constexpr i64 P = kPoints<T>, lanes = kVectorBytes / sizeof(T);
  using Vector = typename VectorOf<T, lanes>::type;
  alignas(kCacheLine) T norms[P];
  i64 width = P;
  const T* ahead[P];  // The rows that are likely to be loaded next.

  static i64 rows(const Arrays& a) { return a.shape(0); }
  // Checks the points and the targets against each other, and returns the targets.
  static PreparedTargets<T> checked_targets(const Checks& check, const Arrays& a, const In<T>& targets, int threads) {
    check.shape("points", a, {kAny, kAny});
    check.shape("targets", targets, {kAny, length(a, 1)});
    return {targets.data(), length(targets), length(targets, 1), false, threads};
  }

  DenseBlock(const Arrays& a, const Targets<T>& targets)
      : x_{a.data(), a.stride(0), a.stride(1)}, y_(targets), flipped_(targets.dims * P) {}

  void load(i64 first, i64 count) {
    for (i64 p = 0; p < P; ++p) {
      rows_[p] = x_.data + (first + std::min(p, count - 1)) * x_.row_stride;
      ahead[p] = rows_[p] + P * x_.row_stride;
    }
    const bool packed = x_.column_stride == 1 && x_.row_stride == y_.dims;
    next_ = packed ? Upcoming<T>{rows_[0] + P * y_.dims, y_.dims} : Upcoming<T>{};
    flip();
  }

  // Loads the listed rows into as few vectors as hold them. The list goes on for `following` more rows,
  // which are prefetched.
  void load_rows(const i64* rows, i64 count, i64 following) {
    width = (count + lanes - 1) / lanes * lanes;
    for (i64 p = 0; p < P; ++p) {
      rows_[p] = x_.data + rows[std::min(p, count - 1)] * x_.row_stride;
      prefetch<2>(ahead[p] = x_.data + rows[count - 1 + std::min(p + 1, following)] * x_.row_stride);
    }
    flip();
  }

  // Prefetches the starts of some of the rows that are likely to be loaded next.
  void prefetch_ahead(i64 first, i64 count) const {
    constexpr i64 line = kCacheLine / sizeof(T);
    for (i64 p = first; p < first + count; ++p)
      for (i64 d = line; d < std::min(y_.dims + line - 1, 5 * line); d += line) prefetch<2>(ahead[p] + d);
  }

  // Returns the points minus the origin, transposed, with `width` entries for each dimension.
  const T* flipped() const { return flipped_.data(); }

  // Sets out[j - first, p] = -2 x_p . y_j, for `count` targets.
  void products(i64 first, i64 count, T* out) const {
    multiply<T>({{y_.shifted + first * y_.dims, y_.dims, 1}, flipped_.data(), out, count, y_.dims, width,
                 1, false, false, first ? Upcoming<T>{} : next_});
  }

  // Returns a squared distance from the differences, which is free of cancellation.
  T exact(i64 p, i64 target) const {
    const T *x = rows_[p], *y = y_.exact + target * y_.dims;
    const auto squares = [=](i64 d) { return (gs::load(x + d) - gs::load(y + d)) * (gs::load(x + d) - gs::load(y + d)); };
    const i64 whole = x_.column_stride == 1 ? y_.dims / lanes * lanes : 0;
    Vector sums[4] = {};
    i64 d = 0;
    for (; d + 4 * lanes <= whole; d += 4 * lanes) GS_UNROLL for (int c = 0; c < 4; ++c) sums[c] += squares(d + c * lanes);
    for (; d < whole; d += lanes) sums[0] += squares(d);
    T sum = d ? sum_of_lanes((sums[0] + sums[1]) + (sums[2] + sums[3])) : 0;
    for (; d < y_.dims; ++d) sum += (x[d * x_.column_stride] - y[d]) * (x[d * x_.column_stride] - y[d]);
    return sum;
  }

 private:
  void flip() {
    const i64 dims = y_.dims, fast = x_.column_stride == 1 && dims >= lanes ? dims : 0;
    for (i64 p = 0; p < width; p += lanes) {
      for (i64 d = 0; d < fast; d += lanes) flip_square(p, std::min(d, dims - lanes));
      Vector sums[2] = {};
      for (i64 d = 0; d < dims; ++d) {
        Vector& column = *reinterpret_cast<Vector*>(&flipped_[d * width + p]);
        if (!fast) {
          Vector entries;
          GS_UNROLL for (int r = 0; r < lanes; ++r) entries[r] = rows_[p + r][d * x_.column_stride];
          column = entries - y_.origin[d];
        }
        sums[0] = std::exchange(sums[1], sums[0] + column * column);
      }
      *reinterpret_cast<Vector*>(norms + p) = sums[0] + sums[1];
    }
  }

  // Transposes lanes x lanes entries in registers, by log2(lanes) rounds of interleaving.
  void flip_square(i64 p, i64 d) {
    Vector v[lanes], w[lanes], origin;
    std::memcpy(&origin, y_.origin + d, sizeof origin);
    GS_UNROLL for (int r = 0; r < lanes; ++r) {
      std::memcpy(&v[r], rows_[p + r] + d, sizeof origin);
      v[r] -= origin;
    }
    GS_UNROLL for (int round = 1; round < lanes; round *= 2) {
      GS_UNROLL for (int r = 0; r < lanes / 2; ++r) {
        w[2 * r] = interleave<0>(v[r], v[r + lanes / 2]);
        w[2 * r + 1] = interleave<1>(v[r], v[r + lanes / 2]);
      }
      GS_UNROLL for (int r = 0; r < lanes; ++r) v[r] = w[r];
    }
    T* out = &flipped_[d * width + p];
    GS_UNROLL for (int r = 0; r < lanes; ++r) std::memcpy(out + r * width, &v[r], sizeof origin);
  }

  View<T> x_;
  const Targets<T>& y_;
  const T *rows_[P];
  Upcoming<T> next_;
  Scratch<T> flipped_;
};

template <class T, class I> class SparseBlock {
 public:
  using Value = T;
  using Arrays = std::tuple<In<I>, In<I>, In<T>>;
  static constexpr i64 P = kPoints<T>;
  alignas(kCacheLine) T norms[P];

  static i64 rows(const Arrays& a) { return get<0>(a).size() - 1; }
  static PreparedTargets<T> checked_targets(const Checks& check, const Arrays& a, const In<T>& targets, int threads) {
    check.csr(get<0>(a), get<1>(a), get<2>(a));
    check.shape("targets", targets, {kAny, kAny});
    return {targets.data(), length(targets), length(targets, 1), true, threads};
  }

  SparseBlock(const Arrays& a, const Targets<T>& targets)
      : x_{get<0>(a).data(), get<1>(a).data(), get<2>(a).data()}, y_(targets), products_(P * targets.count) {}

  void load(i64 first, i64 count) {
    first_ = first, count_ = count;
    std::fill_n(norms, P, T(0));
    for (i64 p = 0; p < count; ++p)
      for (i64 e = x_.indptr[first + p]; e < x_.indptr[first + p + 1]; ++e) norms[p] += x_.values[e] * x_.values[e];
    x_.row_ranges(first, first + count, y_.count, [&](i64 begin, i64 end) {
      x_.gather(begin, end, y_.shifted, y_.count, T(1), nullptr, &products_[(begin - first) * y_.count]);
    });
  }

  void products(i64 first, i64 count, T* out) const {
    for (i64 j = 0; j < count; ++j)
      for (i64 p = 0; p < P; ++p) out[j * P + p] = p < count_ ? products_[p * y_.count + first + j] : 0;
  }

  T exact(i64 p, i64 target) const {
    double stored = 0, elsewhere = y_.norms[target];
    for (i64 e = x_.indptr[first_ + p]; e < x_.indptr[first_ + p + 1]; ++e) {
      const double y = y_.exact[target * y_.dims + x_.indices[e]];
      stored += (x_.values[e] - y) * (x_.values[e] - y), elsewhere -= y * y;
    }
    return T(stored + (elsewhere > 0x1p-48 * y_.norms[target] ? elsewhere : 0));
  }

 private:
  Csr<T, I> x_;
  const Targets<T>& y_;
  i64 first_ = 0, count_ = 0;
  Scratch<T> products_;
};

// Turns one target's row of products into distances, and recomputes those that suffered cancellation.
template <class Block, class T>
void finish_distances(const Block& block, i64 points, const Targets<T>& targets, i64 target, T* __restrict row) {
  const T norm = T(targets.norms[target]);
  int doubts = 0;
  for (i64 p = 0; p < Block::P; ++p) {
    row[p] += norm + block.norms[p];
    doubts += row[p] < kDoubtful<T> * block.norms[p];
  }
  for (i64 p = 0; doubts && p < points; ++p)
    if (row[p] < kDoubtful<T> * block.norms[p]) row[p] = block.exact(p, target);
}

// Calls visit(block, its first point, its number of points, scratch) on every block of points. Each task
// has its own copy of `visit`.
template <class Block, class T, class Visit>
void for_each_block(const typename Block::Arrays& points, const Targets<T>& targets, i64 scratch_rows,
                    int threads, Visit visit) {
  // Loading a point costs as much as 8 targets, and ranking a target as much as 8 dimensions.
  const i64 n = Block::rows(points), work = (targets.count + 8) * (targets.dims + 8);
  // A task's first block is not prefetched, so a task has at least two.
  parallel_ranges(threads, n, grain_for(n, work / 2, 2 * Block::P, 2 * kManyTasks), [&](i64 begin, i64 end) {
    Block block(points, targets);
    const Scratch<T> scratch(scratch_rows * Block::P);
    Visit own = visit;
    WorkCounter done;
    for (i64 first = begin; first < end; first += Block::P) {
      const i64 count = std::min(Block::P, end - first);
      block.load(first, count);
      own(block, first, count, scratch.data());
      done.add(Block::P * targets.count * targets.dims);
    }
  });
}

#define GS_DEF_POINTS(module, kernel)                     \
  def(module, #kernel, kernel<DenseBlock<float>>);        \
  def(module, #kernel, kernel<DenseBlock<double>>);       \
  def(module, #kernel, kernel<SparseBlock<float, i32>>);  \
  def(module, #kernel, kernel<SparseBlock<float, i64>>);  \
  def(module, #kernel, kernel<SparseBlock<double, i32>>); \
  def(module, #kernel, kernel<SparseBlock<double, i64>>)

}  // namespace gs
