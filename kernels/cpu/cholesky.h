// The Cholesky factor of one matrix, and its inverse.
#pragma once

#include <cstdint>

namespace gs {

// Writes the upper triangular r with r'r = g, and its inverse. Returns whether g is positive definite.
bool factor_and_invert(const double* g, std::int64_t n, double* r, double* inverse, int threads);

}  // namespace gs
