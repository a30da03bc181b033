// Computes Cholesky factors and their inverses for a batch of small matrices, any of which may fail.
#include "cholesky.h"

#include <cmath>
#include <limits>

#include "binding.h"
#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

// The rows are found in bands of this many. All that a band needs of the others is one dense product.
constexpr i64 kBand = 24;
// A task has strips of this many columns.
constexpr i64 kStrip = 32;

void subtract_multiple(double* __restrict row, const double* __restrict other, double factor,
                       i64 begin, i64 end) {
  for (i64 c = begin; c < end; ++c) row[c] -= factor * other[c];
}

// Writes columns [left, right) of the band [top, bottom) of r. Returns whether its pivots are positive.
// Unless these columns are the band's own, those must be there already.
bool factor_band(const double* g, i64 n, i64 top, i64 bottom, i64 left, i64 right, double* r) {
  for (i64 i = top; i < bottom; ++i) std::copy(g + i * n + left, g + i * n + right, r + i * n + left);
  if (top) multiply<double>({{r + top, 1, n}, r, r + top * n, bottom - top, top, n, -1, true, false, {}, left, right});
  for (i64 i = top; i < bottom; ++i) {
    double* row = r + i * n;
    const i64 first = std::max(i, left);
    for (i64 k = top; k < i; ++k) subtract_multiple(row, r + k * n, r[k * n + i], first, right);
    if (!(row[i] > 0)) return false;
    const double reciprocal = 1 / (first == i ? std::sqrt(row[i]) : row[i]);
    for (i64 c = first; c < right; ++c) row[c] *= reciprocal;
    if (first == i) std::fill_n(row, i, 0.0);
  }
  return true;
}

// Writes columns [left, right) of the inverse of r, by back substitution.
void invert_columns(const double* r, i64 n, i64 left, i64 right, double* inverse) {
  for (i64 i = 0; i < n; ++i)
    for (i64 c = left; c < right; ++c) inverse[i * n + c] = c == i;
  for (i64 bottom = right, top; bottom > 0; bottom = top) {
    top = std::max<i64>(bottom - kBand, 0);
    if (bottom < right)
      multiply<double>({{r + top * n + bottom, n, 1}, inverse + bottom * n, inverse + top * n, bottom - top, right - bottom, n,
                        -1, true, false, {}, left, right});
    for (i64 i = bottom - 1; i >= top; --i) {
      double* row = inverse + i * n;
      for (i64 k = i + 1; k < bottom; ++k) subtract_multiple(row, inverse + k * n, r[i * n + k], left, right);
      const double reciprocal = 1 / r[i * n + i];
      for (i64 c = left; c < right; ++c) row[c] *= reciprocal;
    }
  }
}

}  // namespace

bool factor_and_invert(const double* g, i64 n, double* r, double* inverse, int threads) {
  if (n * n * n < 4 * kLeastTaskWork) threads = 1;
  for (i64 top = 0, bottom; top < n; top = bottom) {
    bottom = std::min(top + kBand, n);
    if (!factor_band(g, n, top, bottom, top, bottom, r)) return false;
    parallel_ranges(threads, n - bottom, kStrip, [&](i64 begin, i64 end) { factor_band(g, n, top, bottom, bottom + begin, bottom + end, r); });
  }
  // The last columns take longest, so they go first.
  parallel_ranges(threads, n, kStrip, [&](i64 begin, i64 end) { invert_columns(r, n, n - end, n - begin, inverse); });
  return true;
}

namespace {

// Factors grams[b] = factors[b]' factors[b], and inverts each factor. Both outputs are NaN for a
// matrix that is not positive definite.
void cholesky(const In<double>& grams, const Out<double>& factors, const Out<double>& inverses,
              int threads) {
  const Checks check("cholesky", threads);
  check.shape("grams", grams, {kAny, kAny, kAny});
  const i64 blocks = grams.shape(0), n = grams.shape(1), size = n * n;
  check.shape("grams", grams, {blocks, n, n});
  check.shape("factors", factors, {blocks, n, n});
  check.shape("inverses", inverses, {blocks, n, n});
  const auto factor = [&](i64 b, int) {
    double *r = factors.data() + b * size, *inverse = inverses.data() + b * size;
    if (factor_and_invert(grams.data() + b * size, n, r, inverse, threads)) return;
    std::fill_n(r, size, std::numeric_limits<double>::quiet_NaN());
    std::copy_n(r, size, inverse);
  };
  blocks == 1 ? factor(0, 0) : parallel_for(threads, blocks, factor);
}

}  // namespace

void bind_cholesky(nb::module_& module) { def(module, "cholesky", cholesky); }

}  // namespace gs
