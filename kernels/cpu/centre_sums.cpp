// Computes the weighted sum of each cluster's points, in double precision. After the first Lloyd steps
// few points change cluster, so only those are read. A task owns whole clusters within a piece of the
// points, and adds their points in order.
#include "binding.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

constexpr i64 kRun = 512;  // The number of points whose moves are listed at a time.
constexpr i64 kAhead = 4;  // The number of moves by which prefetching leads.

constexpr i64 kPointsPerMove = 8;  // About one point in so many changes cluster in a step.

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

// The clusters [low, high) of one start, and the sums of their points within one piece.
struct Share {
  const i32 *now, *before;
  i64 low, high;
  double *sums, *masses;
};

// Lists the share's moves among points [first, end), and returns their number.
i64 list_moves(const Share& share, i64 first, i64 end, Move* moves) {
  constexpr i64 stride = 16;
  const i32 *now = share.now, *before = share.before, low = i32(share.low), high = i32(share.high);
  i64 count = 0;
  for (; first < end; first += stride) {
    const i64 size = std::min(stride, end - first);
    std::uint32_t joined = 0, left = 0;
    const auto mark = [&](i64 marks) {
      for (std::uint32_t p = 0; p < marks; ++p) {
        const bool moved = !before || before[first + p] != now[first + p];
        joined |= std::uint32_t(moved & (std::uint32_t(now[first + p] - low) < std::uint32_t(high - low))) << p;
        if (before) left |= std::uint32_t(moved & (std::uint32_t(before[first + p] - low) < std::uint32_t(high - low))) << p;
      }
    };
    size == stride ? mark(stride) : mark(size);
    for (; joined; joined &= joined - 1) moves[count++] = {first + __builtin_ctz(joined), now[first + __builtin_ctz(joined)], 1};
    for (; left; left &= left - 1) moves[count++] = {first + __builtin_ctz(left), before[first + __builtin_ctz(left)], -1};
  }
  return count;
}

// Calls add(point, factor, the cluster's sum, a point to prefetch) for each point that joined or left a
// cluster. The factor is the point's weight, negated if it left. masses[start, cluster] is set to the
// change in the cluster's total weight, and in its number of points with a non-zero weight. A point has
// about `entries` entries.
template <class Add>
void for_each_move(const In<double>& point_weights, const In<i32>& labels, const In<i32>& previous,
                   const Out<double>& sums, const Out<double>& masses, i64 entries, int threads, Add add) {
  const i64 starts = labels.shape(0), n = labels.shape(1), k = sums.shape(1), dims = sums.shape(2), size = k * (dims + 2);
  // A piece has sums of its own, which must cost little time and memory beside its points.
  const i64 work = n * (entries + 24) / (previous.size() ? kPointsPerMove : 1);
  const i64 pieces = std::clamp<i64>(std::min(work / (16 * size + 16384), kPartialBytes / 3 / 8 / (starts * size + 1)), 1, kManyTasks / 2);
  // Shares do not change the order of any sum, so they may depend on the threads.
  const i64 shares = std::clamp<i64>(std::min(ceil_div(threads > 2 ? 2 * threads : threads, starts * pieces), work / pieces >> 14), 1, std::max<i64>(k, 1));
  const Scratch<double> partial((pieces - 1) * starts * size);
  const auto sums_of = [&](i64 s, i64 piece) { return piece ? &partial[((piece - 1) * starts + s) * size] : sums.data() + s * k * dims; };
  const auto masses_of = [&](i64 s, i64 piece) { return piece ? sums_of(s, piece) + k * dims : masses.data() + 2 * s * k; };
  const double* weights = point_weights.size() ? point_weights.data() : nullptr;
  parallel_for(work * starts < 1 << 15 ? 1 : threads, starts * pieces * shares, [&](i64 task, int) {
    const i64 s = task % starts, number = task / starts % shares, piece = task / starts / shares;
    const Share share{labels.data() + s * n, previous.size() ? previous.data() + s * n : nullptr,
                      number * k / shares, (number + 1) * k / shares, sums_of(s, piece), masses_of(s, piece)};
    fill_zeros(share.sums + share.low * dims, (share.high - share.low) * dims);
    fill_zeros(share.masses + 2 * share.low, 2 * (share.high - share.low));
    // The moves are listed first so that their points can be prefetched. The hardware cannot predict them.
    Move moves[3 * kRun];
    WorkCounter done;
    for (i64 first = n * piece / pieces, end = n * (piece + 1) / pieces; first < end;) {
      i64 count = 0;
      for (; first < end && count < kRun; first += kRun, done.add(kRun)) count += list_moves(share, first, std::min(first + kRun, end), moves + count);
      for (i64 i = 0; i < count; ++i) {
        const auto [point, cluster, sign] = moves[i];
        const double weight = sign * (weights ? weights[point] : 1);
        if (weight == 0) continue;
        share.masses[2 * cluster] += weight, share.masses[2 * cluster + 1] += sign;
        add(point, weight, share.sums + cluster * dims, moves[std::min(i + kAhead, count - 1)].point);
      }
      done.add(count * entries);
    }
  });
  if (pieces == 1) return;
  parallel_ranges(threads, starts * k, grain_for(starts * k, 16 * pieces * (dims + 2)), [&](i64 begin, i64 end) {
    for (i64 s = begin / k; s * k < end; ++s) {
      const i64 low = std::max<i64>(begin - s * k, 0), high = std::min(end - s * k, k);
      double *__restrict total = sums_of(s, 0), *__restrict mass = masses_of(s, 0);
      for (i64 piece = 1; piece < pieces; ++piece) {
        const double *more = sums_of(s, piece), *more_mass = masses_of(s, piece);
        for (i64 e = low * dims; e < high * dims; ++e) total[e] += more[e];
        for (i64 e = 2 * low; e < 2 * high; ++e) mass[e] += more_mass[e];
      }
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
  for_each_move(weights, labels, previous, sums, masses, dims, threads, [=](i64 point, double factor, double* __restrict sum, i64 upcoming) {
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
  for_each_move(weights, labels, previous, sums, masses, 4 * length(values) / (length(labels, 1) + 1), threads, [&](i64 point, double factor, double* sum, i64) {
    for (i64 e = indptr.data()[point]; e < indptr.data()[point + 1]; ++e) sum[indices.data()[e]] += factor * values.data()[e];
  });
}

}  // namespace

void bind_centre_sums(nb::module_& module) {
  GS_DEF_FLOATS(module, dense_centre_sums);
  GS_DEF_SPARSE(module, sparse_centre_sums);
}

}  // namespace gs
