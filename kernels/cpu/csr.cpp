// Compiles the loops of csr.h once for all their callers.
#include "csr.h"

namespace gs {

template struct Csr<float, i32>;
template struct Csr<float, i64>;
template struct Csr<double, i32>;
template struct Csr<double, i64>;

}  // namespace gs
