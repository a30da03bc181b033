// Computes the weighted sum of each cluster's points, in double precision. After the first Lloyd steps
// few points change cluster, so only those are read. A task owns whole clusters, and adds their points
// in order.
#include "binding.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

constexpr i64 kRun = 512;  // The number of points whose moves are listed at a time.
constexpr i64 kAhead = 4;  // The number of moves by which prefetching leads.

struct Move {
  i64 point;
  i32 cluster, sign;
};

// Checks the arguments that both kernels share, for n points with `dims` columns.
void check_sums(const Checks& check, i64 n, i64 dims, Shape weights, Shape labels, Shape previous, Shape sums, Shape masses) {
  check.empty_or_shape("weights", weights, {n});
  check.shape("labels", labels, {kPositive, n});
  const i64 starts = length(labels);
  check.empty_or_shape("previous", previous, {starts, n});
  check.shape("sums", sums, {starts, kAny, dims});
  check.shape("masses", masses, {starts, length(sums, 1), 2});
}

// Calls add(point, factor, the cluster's sum, a point to prefetch) for each point that joined or left a
// cluster. The factor is the point's weight, negated if it left. masses[start, cluster] receives the
// change in the cluster's total weight, and in its number of points with a non-zero weight.
template <class Add>
void for_each_move(const In<double>& point_weights, const In<i32>& labels, const In<i32>& previous,
                   const Out<double>& sums, const Out<double>& masses, int threads, Add add) {
  const i64 starts = labels.shape(0), n = labels.shape(1), k = sums.shape(1), dims = sums.shape(2);
  const i64 shares = std::min(k, n * dims < (1 << 16) ? 1 : ceil_div(threads, starts));
  const double* weights = point_weights.size() ? point_weights.data() : nullptr;
  parallel_for(n * starts < 2048 ? 1 : threads, starts * shares, [&](i64 task, int) {
    const i64 s = task / shares, low = task % shares * k / shares, high = (task % shares + 1) * k / shares;
    const i32 *now = labels.data() + s * n, *before = previous.size() ? previous.data() + s * n : nullptr;
    // The moves are listed first so that their points can be prefetched. The hardware cannot predict them.
    Move moves[2 * kRun + 1];
    WorkCounter work;
    for (i64 first = 0; first < n; first += kRun) {
      i64 count = 0;
      const auto list = [&](i64 point, i32 cluster, i32 sign) {
        moves[count] = {point, cluster, sign};
        count += (cluster >= low) & (cluster < high);
      };
      for (i64 point = first, end = std::min(n, first + kRun); point < end; ++point) {
        if (before && before[point] == now[point]) continue;
        list(point, now[point], 1);
        if (before) list(point, before[point], -1);
      }
      for (i64 i = 0; i < count; ++i) {
        const auto [point, cluster, sign] = moves[i];
        const double weight = sign * (weights ? weights[point] : 1);
        if (weight == 0) continue;
        double* mass = masses.data() + 2 * (s * k + cluster);
        mass[0] += weight, mass[1] += sign;
        add(point, weight, sums.data() + (s * k + cluster) * dims, moves[std::min(i + kAhead, count - 1)].point);
      }
      work.add(kRun + count * dims);
    }
  });
}

template <class T>
void dense_centre_sums(const Strided<T>& points, const In<double>& weights, const In<i32>& labels,
                       const In<i32>& previous, const Out<double>& sums, const Out<double>& masses, int threads) {
  const Checks check("dense_centre_sums", threads);
  check.shape("points", points, {kAny, kAny});
  check_sums(check, length(points), length(points, 1), weights, labels, previous, sums, masses);
  const i64 dims = points.shape(1), down = points.stride(0), across = points.stride(1);
  const T* data = points.data();
  for_each_move(weights, labels, previous, sums, masses, threads, [=](i64 point, double factor, double* __restrict sum, i64 upcoming) {
    constexpr i64 line = kCacheLine / sizeof(T);
    const T* x = data + point * down;
    i64 d = 0;
    for (; across == 1 && d + line <= dims; d += line) {
      prefetch<2>(data + upcoming * down + d);
      for (i64 j = 0; j < line; ++j) sum[d + j] += factor * x[d + j];
    }
    for (; d < dims; ++d) sum[d] += factor * x[d * across];
  });
}

template <class T, class I>
void sparse_centre_sums(const In<I>& indptr, const In<I>& indices, const In<T>& values, const In<double>& weights,
                        const In<i32>& labels, const In<i32>& previous, const Out<double>& sums,
                        const Out<double>& masses, int threads) {
  const Checks check("sparse_centre_sums", threads);
  check_sums(check, check.csr(indptr, indices, values), kAny, weights, labels, previous, sums, masses);
  for_each_move(weights, labels, previous, sums, masses, threads, [&](i64 point, double factor, double* sum, i64) {
    for (i64 e = indptr.data()[point]; e < indptr.data()[point + 1]; ++e) sum[indices.data()[e]] += factor * values.data()[e];
  });
}

}  // namespace

void bind_centre_sums(nb::module_& module) {
  GS_DEF_FLOATS(module, dense_centre_sums);
  GS_DEF_SPARSE(module, sparse_centre_sums);
}

}  // namespace gs
