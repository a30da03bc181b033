// The eigensolver that tridiagonal.h declares.
#include "tridiagonal.h"

#include <atomic>
#include <cmath>
#include <limits>

#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

using Vector = Wide<double>;
constexpr i64 lanes = kLanes<double>;
constexpr double kEps = std::numeric_limits<double>::epsilon();
// Vectors are made orthogonal to each other if their values are within this share of the norm. Otherwise
// they are so already, to about kEps over this.
constexpr double kCloseValues = 4e-3;
// Inverse iteration is given up after this many rounds. One is nearly always enough.
constexpr int kMostRounds = 4;
// A residual may be this many roundings of the norm, plus one for every 16 rows.
constexpr double kResidualRoundings = 16;

Vector magnitude(Vector x) { return x < 0 ? -x : x; }

// Returns a bound on the eigenvalues' magnitudes.
double gershgorin_bound(const Tridiagonal& t) {
  double bound = 0;
  for (std::size_t i = 0, n = t.diagonal.size(); i < n; ++i)
    bound = std::max(bound, std::abs(t.diagonal[i]) + std::abs(t.beside[i]) + (i + 1 < n ? std::abs(t.beside[i + 1]) : 0));
  return bound * (1 + 16 * kEps);
}

// Counts the eigenvalues below each shift, as the negative pivots of the shifted matrix. A zero pivot
// makes the next one infinite, which counts rightly as long as no square is zero.
void count_below(const Tridiagonal& t, const Vector (&shifts)[kEigenVectors], Vector (&counts)[kEigenVectors]) {
  Vector pivots[kEigenVectors];
  GS_UNROLL for (int v = 0; v < kEigenVectors; ++v) pivots[v] = Vector{} + 1, counts[v] = Vector{};
  for (std::size_t i = 0; i < t.diagonal.size(); ++i) {
    const double square = std::max(t.beside[i] * t.beside[i], 1e-200), entry = t.diagonal[i] + 0.0;  // Never -0.
    GS_UNROLL for (int v = 0; v < kEigenVectors; ++v) {
      pivots[v] = (entry - shifts[v]) - square / pivots[v];
      counts[v] = pivots[v] < 0 ? counts[v] + 1 : counts[v];
    }
  }
}

// Appends `count` eigenvalues, starting with the one that has `first` below it and moving by `direction`.
void bisect(const Tridiagonal& t, double norm, i64 first, i64 direction, i64 count, std::vector<double>& values, int threads) {
  const i64 n = t.diagonal.size(), known = values.size(), halvings = std::numeric_limits<double>::digits + 2;
  values.resize(known + count);
  parallel_ranges(threads, count, grain_for(count, 16 * halvings * n, kEigenStrip), [&](i64 begin, i64 end) {
    for (i64 left = begin; left < end; left += kEigenStrip) {
      checkpoint();
      Vector ranks[kEigenVectors], middles[kEigenVectors] = {}, counts[kEigenVectors];
      for (i64 j = 0; j < kEigenStrip; ++j) ranks[j / lanes][j % lanes] = first + direction * (left + j);
      double step = norm;
      for (i64 halving = 0; halving < halvings; ++halving) {
        count_below(t, middles, counts);
        step /= 2;
        GS_UNROLL for (int v = 0; v < kEigenVectors; ++v) middles[v] = counts[v] > ranks[v] ? middles[v] - step : middles[v] + step;
      }
      for (i64 j = 0; j < std::min(kEigenStrip, end - left); ++j) values[known + left + j] = middles[j / lanes][j % lanes];
    }
  });
}

// Returns the `count` eigenvalues of largest magnitude, in descending order of value.
std::vector<double> leading_values(const Tridiagonal& t, double norm, i64 count, int threads) {
  const i64 n = t.diagonal.size();
  std::vector<double> values;
  bisect(t, norm, n - 1, -1, count, values, threads);
  Vector shifts[kEigenVectors], counts[kEigenVectors];
  std::fill_n(shifts, kEigenVectors, Vector{} - values.back());
  count_below(t, shifts, counts);
  bisect(t, norm, 0, 1, std::min({i64(counts[0][0]), count, n - count}), values, threads);
  std::stable_sort(values.begin(), values.end(), [](double a, double b) { return std::abs(a) > std::abs(b); });
  values.resize(count);
  std::sort(values.begin(), values.end(), std::greater());
  return values;
}

// Overwrites each lane of z with (T - shift)^-1 z, scaled to length one. This is Gaussian elimination
// with row exchanges, in which a pivot below `tiny` is raised to that. It needs 3 n vectors of `factors`.
void solve_shifted(const Tridiagonal& t, Vector shift, double tiny, Vector* z, Vector* factors) {
  const i64 n = t.diagonal.size();
  const auto inverse = [&](Vector pivot) { return 1 / (magnitude(pivot) >= tiny ? pivot : Vector{} + tiny); };
  Vector pivot = t.diagonal[0] - shift, upper = Vector{} + (n > 1 ? t.beside[1] : 0), right = z[0];
  for (i64 i = 1; i < n; ++i) {
    const Vector below = Vector{} + t.beside[i], middle = t.diagonal[i] - shift, beyond = Vector{} + (i + 1 < n ? t.beside[i + 1] : 0);
    const auto exchange = (magnitude(below) > magnitude(pivot)) & (magnitude(below) > tiny);
    Vector* row = factors + 3 * (i - 1);
    row[0] = inverse(exchange ? below : pivot), row[1] = exchange ? middle : upper, row[2] = exchange ? beyond : Vector{};
    const Vector multiple = (exchange ? pivot : below) * row[0];
    z[i - 1] = exchange ? z[i] : right;
    right = (exchange ? right : z[i]) - multiple * z[i - 1];
    pivot = (exchange ? upper : middle) - multiple * row[1];
    upper = (exchange ? Vector{} : beyond) - multiple * row[2];
  }
  Vector next = z[n - 1] = right * inverse(pivot), after = {}, squares = next * next;
  for (i64 i = n - 2; i >= 0; --i) {
    z[i] = (z[i] - factors[3 * i + 2] * after - factors[3 * i + 1] * next) * factors[3 * i];
    after = std::exchange(next, z[i]);
    squares += next * next;
  }
  for (i64 lane = 0; lane < lanes; ++lane) squares[lane] = 1 / std::sqrt(squares[lane]);
  for (i64 i = 0; i < n; ++i) z[i] *= squares;
}

// Returns a fixed number between -1 and 1 that looks random, as an entry of a starting vector.
double scattered(std::uint64_t index) {
  for (const std::uint64_t factor : {0x9E3779B97F4A7C15u, 0xBF58476D1CE4E5B9u}) index = (index + 1) * factor, index ^= index >> 31;
  return double(i64(index)) * 0x1p-63;
}

// The eigenvectors while they are found: a row for each, with zeros up to a whole number of vectors.
struct Basis {
  i64 count, pitch;
  Scratch<double> rows;

  Basis(i64 count, i64 n) : count(count), pitch(ceil_div(n, lanes) * lanes), rows(count * pitch) { fill_zeros(rows.data(), count * pitch); }
  double* row(i64 j) const { return &rows[j * pitch]; }

  double dot(i64 j, i64 other) const {
    Vector sums[2] = {};
    for (i64 i = 0; i < pitch; i += lanes) sums[0] = std::exchange(sums[1], sums[0] + load(row(j) + i) * load(row(other) + i));
    return sum_of_lanes(sums[0] + sums[1]);
  }

  // Makes row j orthogonal to rows [first, j) and of length one. Returns whether little has cancelled.
  bool orthonormalize(i64 first, i64 j) const {
    double* __restrict own = row(j);
    for (i64 other = first; other < j; ++other)
      if (const double overlap = dot(j, other); std::abs(overlap) > 2 * kEps)
        for (i64 i = 0; i < pitch; ++i) own[i] -= overlap * row(other)[i];
    const double square = dot(j, j), factor = 1 / std::sqrt(square);
    for (i64 i = 0; i < pitch; ++i) own[i] *= factor;
    return square > 0.8;
  }

  // Subtracts from rows [top, bottom) their parts along rows [first, top), by two dense products.
  void project_out(i64 first, i64 top, i64 bottom, int threads) const {
    const i64 earlier = top - first, band = bottom - top;
    const Scratch<double> flipped(pitch * band), overlaps(earlier * band);
    for (i64 i = 0; i < pitch; ++i)
      for (i64 j = 0; j < band; ++j) flipped[i * band + j] = row(top + j)[i];
    parallel_ranges(threads, earlier, grain_for(earlier, pitch * band, 24), [&](i64 begin, i64 end) {
      multiply<double>({{row(first + begin), pitch, 1}, flipped.data(), &overlaps[begin * band], end - begin, pitch, band});
    });
    parallel_ranges(threads, pitch, grain_for(pitch, earlier * band, 32), [&](i64 begin, i64 end) {
      multiply<double>({{overlaps.data(), 1, band}, row(first), row(top), band, earlier, pitch, -1, true, false, {}, begin, end});
    });
  }
};

double residual(const Tridiagonal& t, double value, const double* z) {
  const i64 n = t.diagonal.size();
  double squares = 0;
  for (i64 i = 0; i < n; ++i) {
    const double entry = (t.diagonal[i] - value) * z[i] + (i ? t.beside[i] * z[i - 1] : 0) + (i + 1 < n ? t.beside[i + 1] * z[i + 1] : 0);
    squares += entry * entry;
  }
  return std::sqrt(squares);
}

// Takes steps of inverse iteration for all rows: two from new starting vectors in the first round, else one.
void iterate(const Tridiagonal& t, const std::vector<double>& values, double norm, bool first_round, Basis& basis, int threads) {
  const i64 n = t.diagonal.size();
  parallel_ranges(threads, basis.count, grain_for(basis.count, 256 * n, lanes), [&](i64 begin, i64 end) {
    const Scratch<Vector> z(n), factors(3 * n);
    for (i64 left = begin; left < end; left += lanes) {
      Vector shift = {};
      for (i64 lane = 0; lane < lanes; ++lane) {
        const i64 j = std::min(left + lane, end - 1);
        shift[lane] = values[j];
        for (i64 i = 0; i < n; ++i) z[i][lane] = first_round ? scattered(j * n + i) : basis.row(j)[i];
      }
      for (int step = 0; step <= first_round; ++step) solve_shifted(t, shift, kEps * norm, z.data(), factors.data());
      for (i64 j = left; j < std::min(left + lanes, end); ++j)
        for (i64 i = 0; i < n; ++i) basis.row(j)[i] = z[i][j - left];
    }
  });
}

// Makes the vectors of close values orthonormal, and returns whether that succeeded.
bool separate(const std::vector<double>& values, double norm, Basis& basis, int threads) {
  constexpr i64 band = 32;
  const auto first_close = [&](i64 j) {
    return std::lower_bound(values.begin(), values.end(), values[j] + kCloseValues * norm, std::greater()) - values.begin();
  };
  for (i64 top = 0; top < basis.count; top += band) {
    const i64 bottom = std::min(top + band, basis.count);
    bool clean = false;
    // A pass in which much has cancelled leaves rounding errors along the earlier rows, and is repeated.
    for (int pass = 0; !clean; ++pass) {
      if (pass == kMostRounds) return false;
      checkpoint();
      if (first_close(top) < top) basis.project_out(first_close(top), top, bottom, threads);
      clean = true;
      for (i64 j = top; j < bottom; ++j) clean &= basis.orthonormalize(std::max<i64>(first_close(j), top), j);
    }
  }
  return true;
}

}  // namespace

bool leading_eigenpairs(const Tridiagonal& t, i64 count, double* values, double* strips, int threads) {
  const i64 n = t.diagonal.size();
  const double norm = gershgorin_bound(t), allowed = (kResidualRoundings + n / 16.0) * kEps * norm;
  const std::vector<double> found = leading_values(t, norm, count, threads);
  std::copy_n(found.data(), count, values);
  Basis basis(count, n);
  for (int round = 0; round < kMostRounds; ++round) {
    iterate(t, found, norm, !round, basis, threads);
    if (!separate(found, norm, basis, threads)) return false;
    std::atomic<bool> accurate{true};
    parallel_ranges(threads, ceil_div(count, kEigenStrip) * kEigenStrip, grain_for(count, 64 * n, kEigenStrip), [&](i64 begin, i64 end) {
      for (i64 j = begin; j < end; ++j) {
        if (j < count && !(residual(t, found[j], basis.row(j)) <= allowed)) accurate = false;
        double* column = strips + j / kEigenStrip * n * kEigenStrip + j % kEigenStrip;
        for (i64 i = 0; i < n; ++i) column[i * kEigenStrip] = j < count ? basis.row(j)[i] : 0;
      }
    });
    if (accurate) return true;
  }
  return false;
}

}  // namespace gs
