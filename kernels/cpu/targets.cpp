// Prepares the targets that targets.h declares.
#include "targets.h"

#include "parallel.h"

namespace gs {
namespace {

// Returns the sum of the squares of (row - origin), in the precision of Sum.
template <class Sum, class T> double squared_length(const T* row, const T* origin, i64 dims) {
  return sum_of(dims, [=](i64 d) { return Sum(row[d] - origin[d]) * Sum(row[d] - origin[d]); });
}

}  // namespace

template <class T>
PreparedTargets<T>::PreparedTargets(const T* targets, i64 count, i64 dims, bool for_sparse_points, int threads)
    : shifted_(count * dims), origin_(dims), norms_(count) {
  static_cast<Targets<T>&>(*this) = {targets, shifted_.data(), norms_.data(), origin_.data(), count, dims};
  const i64 offsets[] = {0, for_sparse_points ? 0 : count}, grain = grain_for(count, 16 * dims);
  const Scratch<double> sums(dims);
  sum_blocks(threads, offsets, 1, std::max<i64>(grain, 32), dims, sums.data(), [&](Piece piece, double* __restrict sum) {
    for (i64 j = piece.begin; j < piece.end; ++j)
      for (i64 d = 0; d < dims; ++d) sum[d] += targets[j * dims + d];
  });
  for (i64 d = 0; d < dims; ++d) origin_[d] = T(sums[d] / std::max<i64>(count, 1));
  parallel_ranges(threads, count, grain, [&](i64 begin, i64 end) {
    for (i64 j = begin; j < end; ++j) {
      const T *row = targets + j * dims, *origin = origin_.data();
      // A sparse point's distance is found by subtracting from this norm, so it needs all its digits.
      norms_[j] = for_sparse_points ? squared_length<double>(row, origin, dims) : squared_length<T>(row, origin, dims);
      T* __restrict out = &shifted_[j * dims];
      if (!for_sparse_points)
        for (i64 d = 0; d < dims; ++d) out[d] = -2 * (row[d] - origin[d]);
    }
  });
  if (!for_sparse_points) return;
  constexpr i64 line = kCacheLine / sizeof(T);
  parallel_ranges(threads, dims, grain_for(dims, 32 * count, line), [&](i64 begin, i64 end) {
    for (i64 left = begin; left < end; left += line)
      for (i64 j = 0; j < count; ++j)
        for (i64 d = left; d < std::min(left + line, end); ++d) shifted_[d * count + j] = -2 * targets[j * dims + d];
  });
}

template class PreparedTargets<float>;
template class PreparedTargets<double>;

}  // namespace gs
