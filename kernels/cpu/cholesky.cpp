// Computes Cholesky factors and their inverses for a batch of small matrices, any of which may fail.
#include <cmath>
#include <limits>

#include "binding.h"
#include "parallel.h"

namespace gs {
namespace {

void subtract_multiple(double* __restrict row, const double* __restrict other, double factor,
                       i64 begin, i64 end) {
  for (i64 c = begin; c < end; ++c) row[c] -= factor * other[c];
}

// Writes rows [begin, end) of the upper triangular r with r'r = g. Returns whether their pivots are positive.
__attribute__((noinline)) bool factor_rows(const double* g, i64 n, i64 begin, i64 end, double* r) {
  for (i64 i = begin; i < end; ++i) {
    double* row = r + i * n;
    for (i64 c = 0; c < n; ++c) row[c] = c < i ? 0 : g[i * n + c];
    for (i64 k = 0; k < i; ++k) subtract_multiple(row, r + k * n, r[k * n + i], i, n);
    if (!(row[i] > 0)) return false;
    const double reciprocal = 1 / std::sqrt(row[i]);
    for (i64 c = i; c < n; ++c) row[c] *= reciprocal;
  }
  return true;
}

// Writes rows [begin, end) of the inverse of r, whose later rows must be there already.
__attribute__((noinline)) void invert_rows(const double* r, i64 n, i64 begin, i64 end, double* inverse) {
  for (i64 i = end - 1; i >= begin; --i) {
    double* row = inverse + i * n;
    for (i64 c = 0; c < n; ++c) row[c] = c == i;
    for (i64 k = i + 1; k < n; ++k) subtract_multiple(row, inverse + k * n, r[i * n + k], k, n);
    const double reciprocal = 1 / r[i * n + i];
    for (i64 c = i; c < n; ++c) row[c] *= reciprocal;
  }
}

// Factors g and inverts the factor, and returns whether g is positive definite. The loops over rows are
// not inlined here, because a checkpoint in the same function slows them.
bool factor_one(const double* g, i64 n, double* r, double* inverse) {
  const i64 grain = 1 + kCheckpointWork / (1 + n * n / 2);  // A row takes at most n^2 / 2 multiply-adds.
  bool definite = true;
  serial_ranges(0, n, [&](i64 begin, i64 end) { definite = definite && factor_rows(g, n, begin, end, r); }, grain);
  if (!definite) return false;
  serial_ranges(0, n, [&](i64 begin, i64 end) { invert_rows(r, n, n - end, n - begin, inverse); }, grain);
  return true;
}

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
  parallel_for(threads, blocks, [&](i64 b, int) {
    double *r = factors.data() + b * size, *inverse = inverses.data() + b * size;
    if (factor_one(grams.data() + b * size, n, r, inverse)) return;
    std::fill_n(r, size, std::numeric_limits<double>::quiet_NaN());
    std::copy_n(r, size, inverse);
  });
}

}  // namespace

void bind_cholesky(nb::module_& module) { def(module, "cholesky", cholesky); }

}  // namespace gs
