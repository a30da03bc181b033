// Moves centres to their clusters' means. backends/means.py has the formulas.
#include <cmath>

#include "binding.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

// Sets `ahead` to Nesterov's step beyond a mean, if that has kept its direction, and otherwise to the mean.
template <class T> void extrapolate(const T* centre, const T* mean, const T* last, i64 dims, T momentum, bool spherical, T* __restrict ahead) {
  const bool same_way = sum_of(dims, [&](i64 d) { return (mean[d] - centre[d]) * (mean[d] - last[d]); }) > 0;
  const T share = same_way ? momentum : 0;
  for (i64 d = 0; d < dims; ++d) ahead[d] = mean[d] + share * (mean[d] - last[d]);
  const T length = spherical ? std::sqrt(sum_of(dims, [&](i64 d) { return ahead[d] * ahead[d]; })) : 0;
  if (length > 0)
    for (i64 d = 0; d < dims; ++d) ahead[d] /= length;
}

// Adds the last sums and masses to the new ones, and writes the means, the means `ahead`, and each start's
// figures but the inertia. The last sums and masses may be empty, and so may the last means and `ahead`.
template <class T>
void move_means(const Out<double>& sums, const Out<double>& masses, const In<double>& last_sums, const In<double>& last_masses,
                const In<T>& centres, const In<T>& last_means, double momentum, bool spherical, const Out<T>& means,
                const Out<T>& ahead, const Out<double>& figures, int threads) {
  const Checks check("move_means", threads);
  check.shape("sums", sums, {kPositive, kPositive, kAny});
  const i64 starts = length(sums), k = length(sums, 1), dims = length(sums, 2);
  check.shape("masses", masses, {starts, k, 2});
  check.empty_or_shape("last_sums", last_sums, {starts, k, dims});
  check.shape("last_masses", last_masses, {length(last_sums), k, 2});
  check.shape("centres", centres, {starts, k, dims});
  check.empty_or_shape("last_means", last_means, {starts, k, dims});
  check.shape("means", means, {starts, k, dims});
  check.shape("ahead", ahead, {length(last_means), k, dims});
  check.shape("figures", figures, {starts, 1, 4});
  std::vector<i64> offsets(starts + 1);
  for (i64 s = 0; s <= starts; ++s) offsets[s] = s * k;
  const i64 work = 32 * (dims + 8), grain = grain_for(starts * k, work);
  sum_blocks(starts * k > grain ? threads : 1, offsets.data(), starts, grain, 4, figures.data(), [&](Piece piece, double* own) {
    for (i64 c = piece.begin; c < piece.end; ++c) {
      double *__restrict sum = sums.data() + c * dims, *mass = masses.data() + 2 * c;
      if (length(last_sums)) {
        const double* last = last_sums.data() + c * dims;
        for (i64 d = 0; d < dims; ++d) sum[d] += last[d];
        mass[0] += last_masses.data()[2 * c], mass[1] += last_masses.data()[2 * c + 1];
      }
      const double weight = spherical ? std::sqrt(sum_of(dims, [&](i64 d) { return sum[d] * sum[d]; })) : mass[0];
      const T* centre = centres.data() + c * dims;
      T* __restrict mean = means.data() + c * dims;
      if (mass[1] > 0 && weight > 0)
        for (i64 d = 0; d < dims; ++d) mean[d] = T(sum[d] / weight);
      else
        std::copy_n(centre, dims, mean);
      const double shift = sum_of(dims, [&](i64 d) { return (mean[d] - centre[d]) * (mean[d] - centre[d]); });
      own[1] += shift * weight, own[2] += shift, own[3] += mass[1] == 0;
      if (length(ahead)) extrapolate(centre, mean, last_means.data() + c * dims, dims, T(momentum), spherical, ahead.data() + c * dims);
    }
  });
}

// Sets out[r] to the sum of row r of the costs, each times its weight. The weights may be empty.
template <class T> void weighted_totals(const In<T>& costs, const In<double>& weights, const Out<double>& out, int threads) {
  const Checks check("weighted_totals", threads);
  check.shape("costs", costs, {kAny, kAny});
  const i64 rows = length(costs), n = length(costs, 1), grain = 1 << 15;
  check.empty_or_shape("weights", weights, {n});
  check.shape("out", out, {rows});
  std::vector<i64> offsets(rows + 1);
  for (i64 r = 0; r <= rows; ++r) offsets[r] = r * n;
  sum_blocks(rows * n > grain ? threads : 1, offsets.data(), rows, grain, 1, out.data(), [&](Piece piece, double* total) {
    const T* cost = costs.data() + piece.begin;
    const i64 size = piece.end - piece.begin;
    if (!weights.size()) return void(*total = sum_of(size, [&](i64 i) { return double(cost[i]); }));
    const double* weight = weights.data() + piece.begin % n;
    *total = sum_of(size, [&](i64 i) { return cost[i] * weight[i]; });
  });
}

}  // namespace

void bind_means(nb::module_& module) {
  GS_DEF_FLOATS(module, move_means);
  GS_DEF_FLOATS(module, weighted_totals);
}

}  // namespace gs
