// Squared distances of dense points, alone or fused with an exponential, an argmin or a top-k.
// They are sums of squared differences: twice the arithmetic of the dot-product form, but nothing
// cancels far from the origin.
#include "cuda/tile.cuh"

struct SquaredDifference {
  template <class T> __device__ __forceinline__ T operator()(T a, T b) const { return (a - b) * (a - b); }
};

// sum[r][c] = |y[top + row r] - x[first + column c]|^2. Points run along columns, which coalesce.
template <class T>
__device__ __forceinline__ void distance_tile(Stage<T>& left, Stage<T>& right, const T* x, i64 n, i64 first,
                                              const T* y, i64 targets, i64 top, i64 dims, T (&sum)[kOwn][kOwn]) {
  for (i64 at = 0; at < dims; at += kDepth) {
    stage_along(left, [&](int k, int i) { return at + k < dims && top + i < targets ? y[(top + i) * dims + at + k] : T(0); });
    stage_along(right, [&](int k, int i) { return at + k < dims && first + i < n ? x[(first + i) * dims + at + k] : T(0); });
    accumulate(left, right, sum, SquaredDifference{});
  }
}

// One thread per point of the block calls visit(target, distance) for every target, in order.
// Tiles pass through shared memory sixteen targets at a time, and never reach global memory.
template <class T, class Visit>
__device__ __forceinline__ void scan_targets(const T* x, i64 n, const T* y, i64 targets, i64 dims, Visit visit) {
  __shared__ Stage<T> left, right;
  const i64 first = i64(blockIdx.x) * kTile;
  for (i64 top = 0; top < targets; top += kTile) {
    T sum[kOwn][kOwn] = {};
    distance_tile(left, right, x, n, first, y, targets, top, dims, sum);
#pragma unroll
    for (int r = 0; r < kOwn; ++r) {
      if (top + r * kSide >= targets) break;
#pragma unroll
      for (int c = 0; c < kOwn; ++c) left[threadIdx.x / kSide][own_column(c)] = sum[r][c];
      __syncthreads();
      if (threadIdx.x < kTile && first + threadIdx.x < n)
        for (int j = 0; j < kSide && top + r * kSide + j < targets; ++j) visit(top + r * kSide + j, left[j][threadIdx.x]);
      __syncthreads();
    }
  }
}

// out[j, i] = |x_i - y_j|^2 or, given scales, exp(-that * x_scales[i] * y_scales[j]).
template <class T>
__global__ void distances(const T* __restrict__ x, i64 n, const T* __restrict__ y, i64 targets, i64 dims,
                          const T* __restrict__ x_scales, const T* __restrict__ y_scales, T* __restrict__ out) {
  __shared__ Stage<T> left, right;
  const i64 across = ceil_div(n, kTile), first = blockIdx.x % across * kTile, top = blockIdx.x / across * kTile;
  T sum[kOwn][kOwn] = {};
  distance_tile(left, right, x, n, first, y, targets, top, dims, sum);
  for_each_own([&](int r, int c) {
    const i64 j = top + own_row(r), i = first + own_column(c);
    if (j < targets && i < n) out[j * n + i] = x_scales ? exp(-sum[r][c] * x_scales[i] * y_scales[j]) : sum[r][c];
  });
}

// `centres` holds k for each start; all starts share the tiles and one pass over x.
template <class T>
__global__ void nearest_centres(const T* __restrict__ x, i64 n, const T* __restrict__ centres, i64 starts,
                                i64 k, i64 dims, int* __restrict__ labels, T* __restrict__ distances) {
  i64 slot = i64(blockIdx.x) * kTile + threadIdx.x;
  int seen = 0, chosen = 0;
  T best = 0;
  scan_targets(x, n, centres, starts * k, dims, [&](i64, T distance) {
    if (seen == 0 || distance < best) best = distance, chosen = seen;
    if (++seen < k) return;
    labels[slot] = chosen, distances[slot] = best;
    seen = 0, slot += n;
  });
}

// Each point's k nearest others, in order, at [rank, point] so that a warp's lists coalesce.
template <class T>
__global__ void nearest_neighbours(const T* __restrict__ x, i64 n, i64 k, i64 dims, i64* __restrict__ indices,
                                   T* __restrict__ distances) {
  const i64 point = i64(blockIdx.x) * kTile + threadIdx.x;
  i64 held = 0;
  T worst = 0;
  scan_targets(x, n, x, n, dims, [&](i64 other, T distance) {
    if (other == point || (held == k && distance >= worst)) return;
    held += held < k;
    i64 slot = (held - 1) * n + point;
    for (; slot >= n && distances[slot - n] > distance; slot -= n)
      distances[slot] = distances[slot - n], indices[slot] = indices[slot - n];
    distances[slot] = distance, indices[slot] = other;
    worst = distances[(held - 1) * n + point];
  });
}
