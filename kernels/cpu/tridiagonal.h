// Eigenpairs of a symmetric tridiagonal matrix, by bisection and inverse iteration. Each vector lane
// works on an eigenvalue of its own.
#pragma once

#include <vector>

#include "simd.h"

namespace gs {

// The eigenvectors are held in strips of this many columns, each a C-ordered matrix.
constexpr int kEigenVectors = kRegisters == 32 ? 2 : 4;
constexpr i64 kEigenStrip = kEigenVectors * kLanes<double>;

// Its norm is near one, so that no square overflows. beside[i] joins rows i - 1 and i, and beside[0] is 0.
struct Tridiagonal {
  std::vector<double> diagonal, beside;
};

// Writes the `count` eigenvalues of largest magnitude, in descending order of value, and their vectors.
// Returns whether the vectors are orthonormal and their residuals are at rounding level.
bool leading_eigenpairs(const Tridiagonal& t, i64 count, double* values, double* strips, int threads);

}  // namespace gs
