// One pass of Cholesky QR on a panel of full rank, alone or as the end of a Lanczos step. backends/qr.py has
// the formulas, and the general case.
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <cmath>
#include <limits>

#include "binding.h"
#include "cholesky.h"
#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

// Panels side by side, such as those that Q is combined from: the earlier ones, and last Y itself.
template <class T> struct Panels {
  std::vector<const T*> data;
  std::vector<i64> tops{0};  // Each one's first column among them all, and then their total.

  void append(const T* panel, i64 columns) { data.push_back(panel), tops.push_back(tops.back() + columns); }
  i64 count() const { return data.size(); }
  i64 columns(i64 t) const { return tops[t + 1] - tops[t]; }

  // Returns the rows to take at a time, from one panel after another. Their part of Y stays in L1.
  i64 run() const { return std::clamp<i64>((16 << 10) / (columns(count() - 1) * sizeof(T)) / 24, 2, 10) * 24; }

  // Returns the memory that follows this run of panel t, in the order in which the runs are visited.
  const T* following(i64 t, i64 row) const { return t + 1 < count() ? data[t + 1] + row * columns(t + 1) : data[0] + (row + run()) * columns(0); }
};

// Sets `out` to the products of all the panels with y, one below another. Just before a run of rows is
// read, prepare(its first row, its length) may change y there.
template <class T, class Prepare>
void find_overlaps(const Panels<T>& panels, const T* y, i64 rows, i64 width, double* out, int threads, Prepare prepare) {
  const i64 offsets[] = {0, rows}, size = panels.tops.back() * width, run = panels.run();
  const i64 grain = std::max(grain_for(rows, size, run), 8 * width);
  sum_blocks(threads, offsets, 1, grain, size, out, [&](Piece piece, double* __restrict total) {
    const Scratch<T> sums(size);
    for (i64 top = piece.begin; top < piece.end; top += 2 * run) {
      checkpoint();
      for (i64 row = top; row < std::min(top + 2 * run, piece.end); row += run) {
        const i64 depth = std::min(run, piece.end - row);
        prepare(row, depth);
        for (i64 t = 0; t < panels.count(); ++t) {
          const i64 columns = panels.columns(t);
          multiply<T>({{panels.data[t] + row * columns, 1, columns}, y + row * width, &sums[panels.tops[t] * width],
                       columns, depth, width, 1, row > top, false, {panels.following(t, row), depth}});
        }
      }
      for (i64 e = 0; e < size; ++e) total[e] += sums[e];
    }
  });
}

// Overwrites Y with the sum of each panel times its rows of the weights.
template <class T> void combine(const Panels<T>& panels, const T* weights, i64 rows, i64 width, T* y, int threads) {
  const i64 run = panels.run();
  parallel_ranges(threads, rows, grain_for(rows, panels.tops.back() * width, run), [&](i64 begin, i64 end) {
    const Scratch<T> sum(run * width);
    for (i64 row = begin; row < end; row += run) {
      checkpoint();
      const i64 count = std::min(run, end - row);
      for (i64 t = 0; t < panels.count(); ++t) {
        const i64 depth = panels.columns(t);
        multiply<T>({{panels.data[t] + row * depth, depth, 1}, weights + panels.tops[t] * width, sum.data(), count, depth, width,
                     1, t > 0, false, {panels.following(t, row), depth}});
      }
      std::copy_n(sum.data(), count * width, y + row * width);
    }
  });
}

// Returns the mean squared amplification of rounding errors, as `_amplification` in qr.py defines it.
double amplification_of(const double* inverse, const double* along, i64 n, double most_final) {
  std::vector<double> by_column(n), passed_on(n * n);
  multiply<double>({{along, n, 1}, inverse, passed_on.data(), n, n, n});
  double squares = 0, largest = 0, inherited = 0;
  for (i64 r = 0; r < n; ++r)
    for (i64 c = r; c < n; ++c) by_column[c] += inverse[r * n + c] * inverse[r * n + c], inherited += passed_on[r * n + c] * inverse[r * n + c];
  for (const double square : by_column) squares += square, largest = std::max(largest, square);
  return std::max(squares / n, largest / 6) + (inherited > 1 ? most_final : 0);
}

// Checks the arguments that both kernels share, and returns the earlier panels and Y.
template <class T>
Panels<T> checked_panels(const Checks& check, const Out<T>& panel, const std::vector<In<T>>& against, Shape triangle, Shape inverse) {
  check.shape("panel", panel, {kAny, kPositive});
  const i64 n = length(panel, 1);
  Panels<T> panels;
  for (const In<T>& earlier : against) {
    check.shape("against", earlier, {length(panel), kPositive});
    panels.append(earlier.data(), length(earlier, 1));
  }
  check.shape("triangle", triangle, {1, n, n});
  check.shape("inverse", inverse, {1, n, n});
  panels.append(panel.data(), n);
  return panels;
}

// The shift that is added to the scaled Gram matrix, and the limits on the amplification.
using Limits = std::tuple<double, double, double>;

// Overwrites the panel Y with Q, writes the triangle r and its inverse, and returns the amplification. If
// that is too large to trust, Y is left as `prepare` made it, and the result is NaN.
template <class T, class Prepare>
double take_pass(const Panels<T>& panels, const Out<T>& panel, const Limits& limits, double* r, double* solved, int threads, Prepare prepare) {
  constexpr double failed = std::numeric_limits<double>::quiet_NaN();
  const auto [shift, trusted, most_final] = limits;
  const i64 rows = length(panel), n = length(panel, 1), earlier = panels.tops.back() - n;
  const Scratch<double> overlaps((earlier + n) * n), along(n * n), scales(n);
  find_overlaps(panels, panel.data(), rows, n, overlaps.data(), threads, prepare);
  double *gram = &overlaps[earlier * n];
  multiply<double>({{overlaps.data(), 1, n}, overlaps.data(), along.data(), n, earlier, n});
  for (i64 c = 0; c < n; ++c) scales[c] = 1 / std::sqrt(gram[c * n + c]);
  for (i64 i = 0; i < n; ++i) {
    for (i64 c = 0; c < n; ++c) gram[i * n + c] = gram[i * n + c] * scales[i] * scales[c] - (along[i * n + c] *= scales[i] * scales[c]);
    gram[i * n + i] += shift;
  }
  if (!factor_and_invert(gram, n, r, solved, threads)) return failed;
  const double amplification = amplification_of(solved, along.data(), n, most_final);
  if (!(amplification <= trusted)) return failed;
  for (i64 i = 0; i < n; ++i)
    for (i64 c = i; c < n; ++c) r[i * n + c] /= scales[c], solved[i * n + c] *= scales[i];

  const Scratch<double> exact((earlier + n) * n);
  multiply<double>({{overlaps.data(), n, 1}, solved, exact.data(), earlier, n, n, -1});
  std::copy_n(solved, n * n, &exact[earlier * n]);
  const Scratch<T> weights((earlier + n) * n);
  std::copy_n(exact.data(), (earlier + n) * n, weights.data());
  combine(panels, weights.data(), rows, n, panel.data(), threads);
  return amplification;
}

// Takes the pass on a panel, after removing its parts along the panels `against`.
template <class T>
double qr_pass(const Out<T>& panel, const std::vector<In<T>>& against, const Limits& limits, const Out<double>& triangle,
               const Out<double>& inverse, int threads) {
  const Panels<T> panels = checked_panels(Checks("qr_pass", threads), panel, against, triangle, inverse);
  return take_pass(panels, panel, limits, triangle.data(), inverse.data(), threads, [](i64, i64) {});
}

// Takes the pass on Y = B P, where P is the last panel of `against`. First it writes P'Y to `corner`, and
// subtracts from Y its parts along P, and along the panels before P that `coupling` has columns for.
template <class T>
double lanczos_step(const Out<T>& panel, const std::vector<In<T>>& against, const In<double>& coupling, const Limits& limits,
                    const Out<double>& corner, const Out<double>& triangle, const Out<double>& inverse, int threads) {
  const Checks check("lanczos_step", threads);
  const Panels<T> panels = checked_panels(check, panel, against, triangle, inverse);
  const i64 n = length(panel, 1), last = panels.count() - 2;
  check.require(last >= 0 && panels.columns(last) == n, "against", "end with a panel as wide as the new one");
  check.shape("coupling", coupling, {1, n, kAny});
  check.shape("corner", corner, {1, n, n});
  const i64 coupled = length(coupling, 2), top = panels.tops[last] - coupled;
  const i64 first = std::find(panels.tops.begin(), panels.tops.end(), top) - panels.tops.begin();
  check.require(first <= last, "coupling", "have the columns of whole panels");

  Panels<T> own;
  own.append(panels.data[last], n);
  find_overlaps(own, panel.data(), length(panel), n, corner.data(), threads, [](i64, i64) {});
  const Scratch<T> known((coupled + n) * n);
  for (i64 i = 0; i < coupled; ++i)
    for (i64 c = 0; c < n; ++c) known[i * n + c] = T(coupling.data()[c * coupled + i]);
  std::copy_n(corner.data(), n * n, &known[coupled * n]);
  return take_pass(panels, panel, limits, triangle.data(), inverse.data(), threads, [&](i64 row, i64 count) {
    for (i64 t = first; t <= last; ++t) {
      const i64 depth = panels.columns(t);
      multiply<T>({{panels.data[t] + row * depth, depth, 1}, &known[(panels.tops[t] - top) * n], panel.data() + row * n, count, depth, n,
                   -1, true, false, {t == first ? panels.data[last] + row * n : panels.data[0] + row * depth, depth}});
    }
  });
}

}  // namespace

void bind_qr_pass(nb::module_& module) {
  GS_DEF_FLOATS(module, qr_pass);
  GS_DEF_FLOATS(module, lanczos_step);
}

}  // namespace gs
