// Squared distances of dense points, alone or fused with an exponential, an argmin or a top-k. The
// targets' mean is subtracted from points and targets as they are staged in shared memory, before
// they are multiplied.
#include "cuda/nearest.cuh"
#include "cuda/tile.cuh"

constexpr int kDepth = 16;

// The shared memory for multiplying a run of points x by a run of targets y. `find` adds (x -
// origin)(y - origin)' to `sum` if PointsDown is set, and otherwise its transpose. If `with_norms`
// is set, it also leaves the points' squared distances from the origin in `norms`.
template <class T, int Points, int Targets, bool PointsDown> struct Products {
  using Own = Tile<T, PointsDown ? Points : Targets, PointsDown ? Targets : Points, kDepth>;
  Stage<T, Points, kDepth> points;
  Stage<T, Targets, kDepth> targets;
  T norms[Points];

  __device__ __forceinline__ void find(const T* x, int point_count, const T* y, int target_count, const T* origin,
                                       i64 dims, bool with_norms, typename Own::Sums& sum, const i64* rows = nullptr) {
    const bool measures = with_norms && threadIdx.x < Points;
    T norm = 0;
    const auto multiply = [&](int terms) {
      __syncthreads();
      if constexpr (PointsDown) Own::accumulate(points, targets, terms, sum);
      else Own::accumulate(targets, points, terms, sum);
      if (measures)
#pragma unroll
        for (int k = 0; k < kDepth; ++k) norm += points(k, threadIdx.x) * points(k, threadIdx.x);
    };
    i64 at = 0;
    if constexpr (Targets * kDepth >= 4 * kThreads)
      if (point_count == Points && target_count == Targets && (u64(x) | u64(y) | u64(origin) | dims * sizeof(T)) % 16 == 0)
        for (; at + kDepth <= dims; at += kDepth) {
          __syncthreads();
          points.load_quads_along(x + at, dims, origin + at, rows);
          targets.load_quads_along(y + at, dims, origin + at);
          multiply(kDepth);
        }
    for (; at < dims; at += kDepth) {
      const int terms = remaining(dims, at, kDepth);
      __syncthreads();
      points.load_along(x + at, dims, point_count, terms, origin + at, rows);
      targets.load_along(y + at, dims, target_count, terms, origin + at);
      multiply(terms);
    }
    if (measures) norms[threadIdx.x] = norm;
    if (with_norms) __syncthreads();
  }
};

// Set out[j, i] to d = |x_i - y_j|^2 or, if scales are given, to exp(-d * x_scales[i] *
// y_scales[j]).
template <class T, int Points, int Targets>
__global__ void distances(const T* __restrict__ x, i64 n, i64 dims, const T* __restrict__ y, i64 targets,
                          const T* __restrict__ origin, const T* __restrict__ y_norms, const T* __restrict__ x_scales,
                          const T* __restrict__ y_scales, T* __restrict__ out) {
  __shared__ Products<T, Points, Targets, false> tile;
  using Own = typename decltype(tile)::Own;
  const i64 down = ceil_div(targets, Targets), first = blockIdx.x / down * Points, top = blockIdx.x % down * Targets;
  const int columns = remaining(n, first, Points), rows = remaining(targets, top, Targets);
  typename Own::Sums sum = {};
  tile.find(x + first * dims, columns, y + top * dims, rows, origin, dims, true, sum);
#pragma unroll
  for (int r = 0; r < Own::kOwnRows; ++r) {
    const i64 j = top + Own::row(r);
    if (j >= targets) break;
#pragma unroll
    for (int c = 0; c < Own::kOwnColumns; ++c) {
      const int i = Own::column(c);
      if (i >= columns) break;
      T& distance = sum[r][c];
      distance = tile.norms[i] + y_norms[j] - 2 * distance;
      if (distance < kDoubtful<T> * tile.norms[i]) distance = exact_distance(x + (first + i) * dims, y + j * dims, dims);
      if (x_scales) distance = exp(-distance * x_scales[first + i] * y_scales[j]);
    }
#pragma unroll
    for (int c = 0; c < Own::kOwnColumns; c += 4)
      store_four(out + j * n + first + Own::column(c), sum[r] + c, columns - Own::column(c), false);
  }
}

template <class T> struct Nearest {
  int label;
  T distance, runner_up;
};

// Find the nearest of k centres for each of `count` points, and return point i's result to thread
// i. The points are the first rows of x or, if `rows` is given, the rows that it lists.
template <class T, int Points, int Targets>
__device__ __forceinline__ Nearest<T> search(const T* x, const i64* rows, int count, i64 dims, const T* centres, i64 k,
                                             const T* origin, const T* centre_norms) {
  __shared__ Products<T, Points, Targets, true> tile;
  __shared__ T least_scores[Points], runners_up[Points];
  __shared__ int winners[Points];
  using Own = typename decltype(tile)::Own;
  const auto row_of = [=](int point) { return x + (rows ? rows[point] : point) * dims; };

  T best[Own::kOwnRows], second[Own::kOwnRows];
  int chosen[Own::kOwnRows] = {};
#pragma unroll
  for (int r = 0; r < Own::kOwnRows; ++r) best[r] = second[r] = infinity<T>();
  for (i64 top = 0; top < k; top += Targets) {
    typename Own::Sums sum = {};
    tile.find(x, count, centres + top * dims, remaining(k, top, Targets), origin, dims, top == 0, sum, rows);
#pragma unroll
    for (int c = 0; c < Own::kOwnColumns; ++c) {
      const int j = int(top) + Own::column(c);
      const T norm = j < k ? centre_norms[j] : infinity<T>();
#pragma unroll
      for (int r = 0; r < Own::kOwnRows; ++r) {
        const T score = norm - 2 * sum[r][c];
        second[r] = fmin(second[r], fmax(score, best[r]));
        if (score < best[r]) best[r] = score, chosen[r] = j;
      }
    }
  }
#pragma unroll
  for (int r = 0; r < Own::kOwnRows; ++r) {
    T score = best[r];
    int winner = chosen[r], unused = 0;
    share_nearest(score, winner, Own::kAcross);
    T next = winner == chosen[r] ? second[r] : best[r];
    share_nearest(next, unused, Own::kAcross);
    if (Own::column(0) == 0) least_scores[Own::row(r)] = score, runners_up[Own::row(r)] = next, winners[Own::row(r)] = winner;
  }
  __syncthreads();
  if (threadIdx.x >= Points) return {};

  const int point = threadIdx.x;
  const T norm = tile.norms[point];
  T distance = norm + least_scores[point];
  int label = winners[point];
  const bool tied = point < count && runners_up[point] - least_scores[point] <= kTied<T> * (norm + distance);
  if (point < count && distance < kDoubtful<T> * norm) distance = exact_distance(row_of(point), centres + label * dims, dims);
  // The whole warp resolves each near tie, by computing that point's distances exactly.
  for (unsigned waiting = __ballot_sync(kAllLanes, tied); waiting; waiting &= waiting - 1) {
    const int owner = __ffs(waiting) - 1;
    T nearest = infinity<T>();
    int index = 0;
    for (int j = lane_index(); j < k; j += kWarp)
      if (const T exact = exact_distance(row_of(point - lane_index() + owner), centres + j * dims, dims); exact < nearest)
        nearest = exact, index = j;
    share_nearest(nearest, index, kWarp);
    if (lane_index() == owner) distance = nearest, label = index;
  }
  return {label, distance, greatest((1 - kTied<T>) * norm + runners_up[point], distance)};
}

// Write each point's nearest centre and squared distance, for every start. A block takes a run of
// points and one start's k centres. Blocks with the same points are adjacent, so that all starts
// share one pass over x.
template <class T, int Points, int Targets>
__global__ void nearest_centres(const T* __restrict__ x, i64 n, i64 dims, const T* __restrict__ centres, i64 starts,
                                i64 k, const T* __restrict__ origin, const T* __restrict__ centre_norms,
                                int* __restrict__ labels, T* __restrict__ distances) {
  const i64 start = blockIdx.x % starts, first = blockIdx.x / starts * Points, place = start * n + first + threadIdx.x;
  const int count = remaining(n, first, Points);
  const Nearest<T> found = search<T, Points, Targets>(x + first * dims, nullptr, count, dims, centres + start * k * dims, k,
                                                      origin, centre_norms + start * k);
  if (threadIdx.x < count) labels[place] = found.label, distances[place] = found.distance;
}

// Write each point's nearest centre among the k candidates of its group. Group g's points are
// listed in `rows` from offsets[g] on, and its thread blocks are numbered from first_blocks[g].
// `slots` gives each point's place in the results. Surplus blocks do nothing.
template <class T, int Points, int Targets>
__global__ void nearest_among(const T* __restrict__ x, i64 dims, const i64* __restrict__ rows, const i64* __restrict__ slots,
                              const i64* __restrict__ offsets, const i64* __restrict__ first_blocks, i64 groups,
                              const T* __restrict__ centres, const int* __restrict__ candidates, i64 k,
                              const T* __restrict__ origin, const T* __restrict__ centre_norms,
                              int* __restrict__ labels, T* __restrict__ distances, T* __restrict__ runners_up) {
  if (blockIdx.x >= first_blocks[groups]) return;
  const i64 g = run_of(first_blocks, groups, blockIdx.x), first = offsets[g] + (blockIdx.x - first_blocks[g]) * Points;
  const int count = remaining(offsets[g + 1], first, Points);
  __builtin_assume(rows != nullptr);
  const Nearest<T> found = search<T, Points, Targets>(x, rows + first, count, dims, centres + g * k * dims, k, origin, centre_norms + g * k);
  if (threadIdx.x >= count) return;
  const i64 slot = slots[first + threadIdx.x];
  labels[slot] = candidates[g * k + found.label], distances[slot] = found.distance, runners_up[slot] = found.runner_up;
}

// Write each point's k nearest other points, nearest first. The products only mark the candidates
// that might beat a point's k-th neighbour so far, and soon there are very few of those. The
// point's own thread then computes their distances exactly.
template <class T>
__global__ void nearest_neighbours(const T* __restrict__ x, i64 n, i64 dims, const T* __restrict__ origin,
                                   const T* __restrict__ norms, i64 k, i64* __restrict__ indices, T* __restrict__ distances) {
  constexpr int kPoints = 128, kTargets = 64;
  __shared__ Products<T, kPoints, kTargets, true> tile;
  __shared__ u64 marked[kPoints];
  __shared__ T bars[kPoints];
  using Own = typename decltype(tile)::Own;
  const i64 first = i64(blockIdx.x) * kPoints, point = first + threadIdx.x;
  const int count = remaining(n, first, kPoints);
  if (threadIdx.x < kPoints) marked[threadIdx.x] = 0, bars[threadIdx.x] = infinity<T>();
  for (i64 top = 0; top < n; top += kTargets) {
    typename Own::Sums sum = {};
    tile.find(x + first * dims, count, x + top * dims, remaining(n, top, kTargets), origin, dims, false, sum);
    T lowered[Own::kOwnColumns];
#pragma unroll
    for (int c = 0; c < Own::kOwnColumns; ++c)
      lowered[c] = top + Own::column(c) < n ? (1 - kTied<T>) * norms[top + Own::column(c)] : infinity<T>();
#pragma unroll
    for (int r = 0; r < Own::kOwnRows; ++r) {
      unsigned close = 0;
#pragma unroll
      for (int c = 0; c < Own::kOwnColumns; ++c) close |= unsigned(lowered[c] - 2 * sum[r][c] < bars[Own::row(r)]) << c;
      if (close) atomicOr(&marked[Own::row(r)], u64(close) << Own::column(0));
    }
    __syncthreads();
    if (threadIdx.x >= count || !marked[threadIdx.x]) continue;
    for (u64& left = marked[threadIdx.x]; left; left &= left - 1)
      if (const i64 other = top + __ffsll(left) - 1; other != point)
        offer(distances + point * k, indices + point * k, k, exact_distance(x + point * dims, x + other * dims, dims), other);
    const T worst = distances[point * k + k - 1];
    bars[threadIdx.x] = worst > 0 ? worst - (1 - kTied<T>) * norms[point] : -infinity<T>();
  }
}
