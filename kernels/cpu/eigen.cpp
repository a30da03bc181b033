// Computes the leading eigenpairs of symmetric matrices, by Householder's reduction to tridiagonal form.
//
// LAPACK does the same, but a threaded LAPACK rounds differently on each number of threads. This also
// spends nothing on the pairs that are not wanted.
#include <bit>
#include <cmath>
#include <limits>

#include "binding.h"
#include "parallel.h"
#include "tridiagonal.h"

namespace gs {
namespace {

using Vector = Wide<double>;
constexpr i64 lanes = kLanes<double>;
constexpr int kRows = kRegisters / 8;  // The rows that are updated together.
// A task of the reduction updates at least this many entries. Fewer would move between the cores' caches
// for longer than they take.
constexpr i64 kEntriesPerTask = 1 << 14;
constexpr i64 kMostTasks = 32;

double dot(const double* x, const double* y, i64 size) {
  Vector sum = {};
  for (i64 i = 0; i < size; i += lanes) sum += load(x + i) * load(y + i);
  return sum_of_lanes(sum);
}

// The lower triangle of a matrix with its diagonal halved, so that the matrix is L + L'. Each row has
// zeros up to a whole number of vectors. Row i is later replaced by the reflector that clears it.
class Reduction {
 public:
  Tridiagonal tridiagonal;

  Reduction(const double* matrix, i64 n, double scale, int threads)
      : tridiagonal{std::vector<double>(n), std::vector<double>(n)}, n_(n), pitch_((ceil_div(n + kRows, lanes) | 1) * lanes),
        lower_((n + kRows) * pitch_), vectors_((kMostTasks + 3) * pitch_) {
    parallel_ranges(threads, n + kRows, grain_for(n, 16 * n), [&](i64 begin, i64 end) {
      for (i64 i = begin; i < end; ++i) {
        std::fill_n(row(i), padded(i + kRows), 0.0);
        for (i64 c = 0; c <= i && i < n; ++c) row(i)[c] = scale * matrix[i * n + c];
        row(i)[i] /= 2;
      }
    });
    std::fill_n(vectors_.data(), 3 * pitch_, 0.0);
    reduce(threads);
  }

  // Turns a strip of the tridiagonal matrix's eigenvectors into the matrix's own. Each pass over the strip
  // applies one reflector, and finds the products with the next.
  void reflect_back(Vector* z) const {
    constexpr int V = kEigenVectors;
    Vector products[V] = {};
    WorkCounter work;
    for (i64 i = 1; i < n_; ++i, work.add(i * kEigenStrip)) {
      const double *u = row(i), *next = row(i + 1);
      Vector sums[2][V] = {};
      for (i64 r = 0; r <= i; r += 2)
        GS_UNROLL for (int half = 0; half < 2; ++half)
          GS_UNROLL for (int v = 0; v < V; ++v) {
            if (r + half >= n_) break;
            const Vector entry = z[(r + half) * V + v] -= u[r + half] * products[v];
            sums[half][v] += next[r + half] * entry;
          }
      GS_UNROLL for (int v = 0; v < V; ++v) products[v] = sums[0][v] + sums[1][v];
    }
  }

 private:
  double* row(i64 i) const { return &lower_[i * pitch_]; }
  i64 padded(i64 size) const { return std::min(ceil_div(size, lanes) * lanes, pitch_); }

  // Clears the rows from the last upwards. A reflector I - u u' changes the rows above by -(u w' + w u').
  // That update waits for the next pass over them, which also multiplies them by the next reflector.
  void reduce(int threads) {
    double *w = &vectors_[0], *zeros = &vectors_[pitch_], *product = &vectors_[2 * pitch_];
    const double* u = zeros;
    for (i64 i = n_ - 1; i >= 0; --i) {
      double* own = row(i);
      for (i64 c = 0; c < i; ++c) own[c] -= u[i] * w[c] + w[i] * u[c];
      tridiagonal.diagonal[i] = 2 * (std::exchange(own[i], 0) - u[i] * w[i]);
      if (!i) break;
      tridiagonal.beside[i] = make_reflector(own, i);
      update_and_multiply(i, u, w, own, product, threads);
      const double half = dot(own, product, i) / 2;
      for (i64 c = 0; c < i; ++c) w[c] = product[c] - half * own[c];
      u = own;
    }
  }

  // Replaces x by the u for which (I - u u') x has only its last entry, and returns that entry.
  static double make_reflector(double* x, i64 size) {
    const double last = std::exchange(x[size - 1], 0), rest = dot(x, x, size);
    if (rest < 1e-200) return std::fill_n(x, size, 0.0), last;
    const double norm = std::copysign(std::sqrt(rest + last * last), last);
    x[size - 1] = last + norm;
    const double factor = 1 / std::sqrt(norm * x[size - 1]);
    for (i64 c = 0; c < size; ++c) x[c] *= factor;
    return -norm;
  }

  // Subtracts u w' + w u' from the leading `size` rows, and sets `product` to the result times x.
  void update_and_multiply(i64 size, const double* u, const double* w, const double* x, double* product, int threads) {
    const i64 tasks = std::clamp<i64>(size * size / 2 / kEntriesPerTask, 1, kMostTasks);
    const auto first_row = [&](i64 task) { return task == tasks ? size : i64(size * std::sqrt(double(task) / tasks)) / lanes * lanes; };
    const auto sums_of = [&](i64 task) { return task + 1 == tasks ? product : &vectors_[(3 + task) * pitch_]; };
    const auto update = [&](i64 task, int) {
      const i64 end = first_row(task + 1);
      std::fill_n(sums_of(task), padded(end + kRows), 0.0);
      i64 top = first_row(task);
      for (; top + kRows <= end; top += kRows) update_rows<kRows>(top, u, w, x, sums_of(task));
      for (; top < end; ++top) update_rows<1>(top, u, w, x, sums_of(task));
    };
    if (tasks == 1) return update(0, 0);
    parallel_for(threads, tasks, update);
    for (i64 task = 0; task + 1 < tasks; ++task)
      for (i64 c = 0, end = first_row(task + 1); c < end; c += lanes) store(product + c, load(product + c) + load(sums_of(task) + c));
  }

  template <int Count> void update_rows(i64 top, const double* u, const double* w, const double* x, double* sums) const {
    Vector dots[Count] = {}, us[Count], ws[Count], xs[Count], columns = {};
    GS_UNROLL for (int r = 0; r < Count; ++r) us[r] = u[top + r] - Vector{}, ws[r] = w[top + r] - Vector{}, xs[r] = x[top + r] - Vector{};
    double* const first = row(top);
    const i64 pitch = pitch_;
    const auto update = [&](i64 c, auto changed) {
      const Vector uc = load(u + c), wc = load(w + c), xc = load(x + c);
      Vector sum = load(sums + c);
      GS_UNROLL for (int r = 0; r < Count; ++r) {
        const Vector entries = changed(r, load(first + r * pitch + c), uc, wc);
        store(first + r * pitch + c, entries);
        dots[r] += entries * xc, sum += entries * xs[r];
      }
      store(sums + c, sum);
    };
    i64 c = 0;
    for (; c + lanes <= top; c += lanes) update(c, [&](int r, Vector old, Vector uc, Vector wc) { return old - us[r] * wc - ws[r] * uc; });
    for (i64 lane = 0; lane < lanes; ++lane) columns[lane] = lane;
    for (; c < top + Count; c += lanes)
      update(c, [&](int r, Vector old, Vector uc, Vector wc) {
        const double diagonal = top + r - c;
        return columns < diagonal ? old - us[r] * wc - ws[r] * uc : columns == diagonal ? old - us[r] * wc : Vector{};
      });
    GS_UNROLL for (int r = 0; r < Count; ++r) sums[top + r] += sum_of_lanes(dots[r]);
  }

  i64 n_, pitch_;
  Scratch<double> lower_, vectors_;
};

// Returns the largest magnitude in the lower triangle, or infinity if an entry is not finite.
double largest_entry(const double* matrix, i64 n, int threads) {
  std::vector<double> peaks(n);
  parallel_ranges(threads, n, grain_for(n, 16 * n), [&](i64 begin, i64 end) {
    for (i64 i = begin; i < end; ++i) {
      i64 bits = 0;  // Magnitudes are ordered as their bits are, with NaN above infinity.
      for (i64 c = 0; c <= i; ++c) bits = std::max(bits, std::bit_cast<i64>(std::abs(matrix[i * n + c])));
      peaks[i] = std::isnan(std::bit_cast<double>(bits)) ? std::numeric_limits<double>::infinity() : std::bit_cast<double>(bits);
    }
  });
  return *std::max_element(peaks.begin(), peaks.end());
}

bool solve_one(const double* matrix, i64 n, i64 count, double* values, double* vectors, int threads) {
  const double peak = largest_entry(matrix, n, threads);
  if (!(1e-290 < peak && peak < 1e290)) return false;
  const double scale = std::ldexp(1.0, -std::ilogb(peak));
  const Reduction reduced(matrix, n, scale, threads);
  const i64 strips = ceil_div(count, kEigenStrip);
  const Scratch<double> z(strips * n * kEigenStrip);
  if (!leading_eigenpairs(reduced.tridiagonal, count, values, z.data(), threads)) return false;
  for (i64 j = 0; j < count; ++j) values[j] /= scale;
  parallel_ranges(threads, strips, grain_for(strips, n * n * kEigenStrip), [&](i64 begin, i64 end) {
    for (i64 strip = begin; strip < end; ++strip) {
      double* own = &z[strip * n * kEigenStrip];
      reduced.reflect_back(reinterpret_cast<Vector*>(own));
      const i64 left = strip * kEigenStrip;
      for (i64 i = 0; i < n; ++i) std::copy_n(own + i * kEigenStrip, std::min(kEigenStrip, count - left), vectors + i * count + left);
    }
  });
  return true;
}

// Writes each matrix's eigenvalues of largest magnitude, in descending order of value, and their vectors
// as columns. Only the lower triangles are read. Where the result fails its check, or the matrix is zero or
// not finite, the values are NaN.
void eigenpairs(const In<double>& matrices, const Out<double>& values, const Out<double>& vectors, int threads) {
  const Checks check("eigenpairs", threads);
  check.shape("matrices", matrices, {kAny, kPositive, kAny});
  const i64 blocks = length(matrices), n = length(matrices, 1);
  check.shape("matrices", matrices, {blocks, n, n});
  check.shape("values", values, {blocks, kPositive});
  const i64 count = length(values, 1);
  check.require(count <= n, "values", "be no more than the matrices have");
  check.shape("vectors", vectors, {blocks, n, count});
  const auto solve = [&](i64 b, int) {
    double* own = values.data() + b * count;
    if (!solve_one(matrices.data() + b * n * n, n, count, own, vectors.data() + b * n * count, threads))
      std::fill_n(own, count, std::numeric_limits<double>::quiet_NaN());
  };
  blocks == 1 ? solve(0, 0) : parallel_for(threads, blocks, solve);
}

}  // namespace

void bind_eigen(nb::module_& module) { def(module, "eigenpairs", eigenpairs); }

}  // namespace gs
