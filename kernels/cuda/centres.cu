// k-means steps without float atomics: distances of CSR points, and the sums of clusters.
#include "cuda/common.cuh"

// A warp per point, its lanes across the targets, which are transposed so that loads coalesce.
// In double, as |y|^2 + x.(x - 2 y) cancels. With `labels`, each run of k targets gives its nearest
// to [run, point]; without, every distance goes to [target, point].
template <class T, class I>
__global__ void sparse_distances(const I* __restrict__ indptr, const I* __restrict__ indices,
                                 const T* __restrict__ values, i64 n, const T* __restrict__ targets,
                                 const double* __restrict__ norms, i64 starts, i64 k,
                                 int* __restrict__ labels, T* __restrict__ out) {
  const i64 point = warp_index();
  if (point >= n) return;
  for (i64 start = 0; start < starts; ++start) {
    double best = 0x1p1023;
    int chosen = 0;
    for (int j = lane_index(); j < k; j += kWarp) {
      const i64 target = start * k + j;
      double sum = norms[target];
      for (i64 e = indptr[point]; e < indptr[point + 1]; ++e)
        sum += double(values[e]) * (double(values[e]) - 2.0 * targets[indices[e] * starts * k + target]);
      if (sum < 0x1p-48 * norms[target]) sum = 0;
      if (!labels) out[target * n + point] = T(sum);
      if (sum < best) best = sum, chosen = j;
    }
    if (!labels) continue;
    for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      const double rival = __shfl_xor_sync(kAllLanes, best, distance);
      const int index = __shfl_xor_sync(kAllLanes, chosen, distance);
      if (rival < best || (rival == best && index < chosen)) best = rival, chosen = index;
    }
    if (lane_index() == 0) labels[start * n + point] = chosen, out[start * n + point] = T(best);
  }
}

// A thread owns one column of partial[band, start], and adds the points of its band that moved.
// Columns past `dims` sum the weights, and count the points that have any.
template <class T>
__global__ void band_centre_sums(const T* __restrict__ x, i64 n, i64 dims, const double* __restrict__ weights,
                                 const int* __restrict__ labels, const int* __restrict__ previous,
                                 i64 starts, i64 k, i64 band_rows, double* __restrict__ partial) {
  const i64 width = dims + 2, column = thread_index() % width, table = thread_index() / width;
  const i64 start = table % starts, top = table / starts * band_rows;
  for (i64 point = top; point < least(n, top + band_rows); ++point) {
    const int now = labels[start * n + point], before = previous ? previous[start * n + point] : -1;
    if (now == before) continue;
    const double weight = weights ? weights[point] : 1;
    const double term = column < dims ? weight * x[point * dims + column] : column == dims ? weight : weight > 0;
    partial[(table * k + now) * width + column] += term;
    if (previous) partial[(table * k + before) * width + column] -= term;
  }
}

// The same sums from the transpose of CSR points: a warp per feature, a lane per cluster.
template <class T, class I>
__global__ void sparse_centre_sums(const I* __restrict__ indptr, const I* __restrict__ points,
                                   const T* __restrict__ values, i64 n, i64 dims,
                                   const double* __restrict__ weights, const int* __restrict__ labels,
                                   const int* __restrict__ previous, i64 starts, i64 k, double* __restrict__ out) {
  const i64 feature = warp_index();
  if (feature >= dims) return;
  for (i64 slot = lane_index(); slot < starts * k; slot += kWarp) {
    const i64 offset = slot / k * n, cluster = slot % k;
    double sum = 0;
    for (i64 e = indptr[feature]; e < indptr[feature + 1]; ++e) {
      const i64 point = points[e];
      const int sign = (labels[offset + point] == cluster) - (previous && previous[offset + point] == cluster);
      if (sign) sum += sign * (weights ? weights[point] : 1) * values[e];
    }
    out[feature * starts * k + slot] = sum;
  }
}
