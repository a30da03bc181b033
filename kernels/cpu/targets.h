// The targets of a search, such as centres, in the form in which distances.h multiplies them.
#pragma once

#include "simd.h"

namespace gs {

template <class T> struct Targets {
  const T* exact;
  const T* shifted;     // This is -2 (targets - origin), and is transposed for sparse points.
  const double* norms;  // These are |targets - origin|^2.
  const T* origin;      // Sparse points take it as zero.
  i64 count, dims;
};

// Owns the arrays of Targets, except for the targets themselves. The origin is their mean.
template <class T> class PreparedTargets : public Targets<T> {
 public:
  PreparedTargets(const T* targets, i64 count, i64 dims, bool for_sparse_points, int threads);

 private:
  Scratch<T> shifted_, origin_;
  Scratch<double> norms_;
};

}  // namespace gs
