// CSR times a skinny panel.
#include "binding.h"
#include "csr.h"
#include "parallel.h"

namespace gs {
namespace {

// out = scale * a x
template <class T, class I>
void sparse_product(const In<I>& indptr, const In<I>& indices, const In<T>& values, const In<T>& x,
                    double scale, const Out<T>& out, int threads) {
  const Csr<T, I> a{indptr.data(), indices.data(), values.data()};
  const i64 rows = out.shape(0), width = out.shape(1);
  T* result = out.data();
  // Tasks hold equal numbers of entries plus rows: degrees follow power laws.
  const auto row_at = [&](i64 work) {
    return std::partition_point(a.indptr, a.indptr + rows,
                                [&](const I& start) { return start + (&start - a.indptr) < work; }) - a.indptr;
  };
  parallel_ranges(threads, a.indptr[rows] + rows, 16384, [&](i64 begin, i64 end) {
    const i64 first = row_at(begin);
    a.gather(first, row_at(end), x.data(), width, T(scale), nullptr, result + first * width);
  });
}

}  // namespace

void bind_sparse_product(nb::module_& module) { GS_DEF_SPARSE(module, sparse_product); }

}  // namespace gs
