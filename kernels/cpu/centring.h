// Centring within the product A'(A x), so that the centred matrix A - 1 mean' is never formed.
#pragma once

#include <vector>

#include "binding.h"

namespace gs {

// Each row of y = A x is lowered by `shifts`, which is mean' x. Then A'y is corrected by the sums of y.
template <class T> class Centring {
 public:
  std::vector<T> shifts;

  // An empty mean leaves the product as it is.
  Centring(const Checks& check, const In<T>& mean, const In<T>& x) : shifts(length(x, 1)), mean_(mean) {
    check.empty_or_shape("mean", mean, {length(x)});
    const i64 width = shifts.size();
    std::vector<double> sums(width);
    for (i64 row = 0; row < length(mean); ++row)
      for (i64 c = 0; c < width; ++c) sums[c] += double(mean.data()[row]) * x.data()[row * width + c];
    std::copy(sums.begin(), sums.end(), shifts.begin());
  }

  // Returns what to subtract from this row of A'y, as a multiple of the sums of y.
  double weight(i64 row) const { return mean_.size() ? mean_.data()[row] : 0; }

 private:
  const In<T>& mean_;
};

}  // namespace gs
