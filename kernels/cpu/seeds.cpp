// Draws points in proportion to their costs, and chooses seeds by greedy k-means++ on dense points.
#include <numeric>

#include "distances.h"

namespace gs {
namespace {

// The running sum of weight times cost, which is kept only at the end of each run of points.
template <class T> class Chances {
  static constexpr i64 kRun = 64;

 public:
  // Either the costs or the weights may be null.
  Chances(const T* costs, const double* weights, i64 n, int threads) : costs_(costs), weights_(weights), n_(n), ends_(ceil_div(n, kRun)) {
    parallel_ranges(threads, ends_.size(), 256, [&](i64 begin, i64 end) {
      for (i64 run = begin; run < end; ++run) {
        double sums[8] = {};
        i64 i = run * kRun;
        for (const i64 stop = std::min(i + kRun, n); i + 8 <= stop; i += 8)
          for (i64 c = 0; c < 8; ++c) sums[c] += chance(i + c);
        for (; i < std::min((run + 1) * kRun, n); ++i) sums[0] += chance(i);
        ends_[run] = std::accumulate(sums, sums + 8, 0.0);
      }
    });
    std::partial_sum(ends_.begin(), ends_.end(), ends_.begin());
  }

  // Returns the point at this share of the total, or the last if all chances are zero.
  i64 draw(double uniform) const {
    const double point = uniform * (1 - 1e-12) * ends_.back();
    const i64 run = std::upper_bound(ends_.begin(), ends_.end(), point) - ends_.begin();
    double sum = run ? ends_[run - 1] : 0;
    i64 drawn = n_ - 1;
    // Rounding may carry the search to the run's end. A point without a chance is not drawn even then.
    for (i64 i = run * kRun; i < std::min((run + 1) * kRun, n_) && sum <= point; ++i)
      if (const double own = chance(i); own > 0) sum += own, drawn = i;
    return drawn;
  }

 private:
  double chance(i64 i) const { return (costs_ ? double(costs_[i]) : 1) * (weights_ ? weights_[i] : 1); }

  const T* costs_;
  const double* weights_;
  i64 n_;
  std::vector<double> ends_;
};

// Sets out[r, t] to the point that uniforms[r, t] draws by row r of the costs. The weights may be empty.
template <class T>
void draw_points(const In<T>& costs, const In<double>& weights, const In<double>& uniforms, const Out<i64>& out, int threads) {
  const Checks check("draw_points", threads);
  check.shape("costs", costs, {kAny, kPositive});
  const i64 rows = length(costs), n = length(costs, 1);
  check.empty_or_shape("weights", weights, {n});
  check.shape("uniforms", uniforms, {rows, kAny});
  const i64 draws = length(uniforms, 1);
  check.shape("out", out, {rows, draws});
  for (i64 r = 0; r < rows; ++r) {
    const Chances<T> chances(costs.data() + r * n, weights.size() ? weights.data() : nullptr, n, threads);
    parallel_ranges(threads, draws, 128, [&](i64 begin, i64 end) {
      for (i64 t = r * draws + begin; t < r * draws + end; ++t) out.data()[t] = chances.draw(uniforms.data()[t]);
    });
  }
}

// Writes the points (starts, k) that greedy k-means++ chooses. uniforms[step, start] draws a step's
// candidates, of which the first step has only one. The weights may be empty.
template <class T>
void greedy_seeds(const Strided<T>& points, const In<double>& point_weights, const In<double>& uniforms, const Out<i64>& seeds,
                  int threads) {
  constexpr i64 P = kPoints<T>;
  const Checks check("greedy_seeds", threads);
  check.shape("points", points, {kPositive, kAny});
  const i64 n = length(points), dims = length(points, 1), blocks = ceil_div(n, P);
  check.empty_or_shape("weights", point_weights, {n});
  check.shape("uniforms", uniforms, {kAny, kPositive, kPositive});
  const i64 k = length(uniforms), starts = length(uniforms, 1), most_trials = length(uniforms, 2), most = starts * most_trials;
  check.shape("seeds", seeds, {starts, k});
  const double* weights = point_weights.size() ? point_weights.data() : nullptr;
  const Scratch<T> costs(starts * n), lowered(most * n), candidates(most * dims);
  const Scratch<double> totals(blocks * most);
  std::vector<i64> drawn(most);
  for (i64 step = 0; step < k; ++step) {
    const i64 trials = step ? most_trials : 1, count = starts * trials;
    for (i64 s = 0; s < starts; ++s) {
      const Chances<T> chances(step ? &costs[s * n] : nullptr, weights, n, 1);
      for (i64 t = 0; t < trials; ++t) drawn[s * trials + t] = chances.draw(uniforms.data()[(step * starts + s) * most_trials + t]);
    }
    for (i64 j = 0; j < count; ++j)
      for (i64 d = 0; d < dims; ++d) candidates[j * dims + d] = points.data()[drawn[j] * points.stride(0) + d * points.stride(1)];
    const PreparedTargets<T> targets(candidates.data(), count, dims, false, threads);
    for_each_block<DenseBlock<T>>(points, targets, count, threads, [&](const DenseBlock<T>& block, i64 first, i64 size, T* rows) {
      block.products(0, count, rows);
      for (i64 j = 0; j < count; ++j) {
        T* row = rows + j * P;
        finish_distances(block, size, targets, j, row);
        const T* before = step ? &costs[j / trials * n + first] : row;
        double terms[P] = {};
        for (i64 p = 0; p < size; ++p) terms[p] = lowered[j * n + first + p] = std::min(row[p], before[p]);
        for (i64 p = 0; weights && p < size; ++p) terms[p] *= weights[first + p];
        Wide<double> sum = {};
        for (i64 p = 0; p < P; p += kLanes<double>) sum += load(terms + p);
        totals[first / P * count + j] = sum_of_lanes(sum);
      }
    });
    for (i64 block = 1; block < blocks; ++block)
      for (i64 j = 0; j < count; ++j) totals[j] += totals[block * count + j];
    for (i64 s = 0; s < starts; ++s) {
      const i64 best = std::min_element(&totals[s * trials], &totals[s * trials] + trials) - totals.data();
      seeds.data()[s * k + step] = drawn[best];
      std::copy_n(&lowered[best * n], n, &costs[s * n]);
    }
  }
}

}  // namespace

void bind_seeds(nb::module_& module) {
  GS_DEF_FLOATS(module, draw_points);
  GS_DEF_FLOATS(module, greedy_seeds);
}

}  // namespace gs
