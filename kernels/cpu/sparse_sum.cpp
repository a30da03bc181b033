// Adds two CSR matrices whose rows are sorted, and may list a column more than once.
#include <numeric>

#include "binding.h"
#include "parallel.h"

namespace gs {
namespace {

// Writes a + b in canonical form, and returns its number of entries. The output arrays have room for the
// entries of both. A first pass counts each row's entries, and a second writes them.
template <class T, class I>
i64 sparse_sum(const In<I>& indptr, const In<I>& indices, const In<T>& values, const In<I>& other_indptr, const In<I>& other_indices,
               const In<T>& other_values, const Out<I>& out_indptr, const Out<I>& out_indices, const Out<T>& out_values, int threads) {
  const Checks check("sparse_sum", threads);
  const i64 rows = check.csr(indptr, indices, values);
  check.shape("other_indptr", other_indptr, {rows + 1});
  check.shape("other_indices", other_indices, {kAny});
  check.shape("other_values", other_values, {length(other_indices)});
  check.span("other_indptr", other_indptr.data()[0], other_indptr.data()[rows], length(other_indices));
  const i64 room = length(values) + length(other_values);
  check.shape("out_indptr", out_indptr, {rows + 1});
  check.shape("out_indices", out_indices, {room});
  check.shape("out_values", out_values, {room});

  // Calls visit(column, sum) for each sum in the row that is not zero.
  const auto merge = [&](i64 row, auto visit) {
    const I *a = indices.data(), *b = other_indices.data();
    i64 i = indptr.data()[row], j = other_indptr.data()[row];
    const i64 a_end = indptr.data()[row + 1], b_end = other_indptr.data()[row + 1];
    while (i < a_end || j < b_end) {
      const I column = i == a_end ? b[j] : j == b_end ? a[i] : std::min(a[i], b[j]);
      // Each side is summed alone, so that a matrix plus its transpose is exactly symmetric.
      T first = 0, second = 0;
      for (; i < a_end && a[i] == column; ++i) first += values.data()[i];
      for (; j < b_end && b[j] == column; ++j) second += other_values.data()[j];
      if (first + second != 0) visit(column, first + second);
    }
  };
  I* starts = out_indptr.data();
  const i64 grain = grain_for(rows, 256 * ceil_div(room, rows + 1), 16, 8 * kManyTasks);
  parallel_ranges(threads, rows, grain, [&](i64 begin, i64 end) {
    for (i64 row = begin; row < end; ++row) {
      I count = 0;
      merge(row, [&](I, T) { ++count; });
      starts[row + 1] = count;
    }
  });
  starts[0] = 0;
  std::partial_sum(starts, starts + rows + 1, starts);
  parallel_ranges(threads, rows, grain, [&](i64 begin, i64 end) {
    i64 slot = starts[begin];
    for (i64 row = begin; row < end; ++row) merge(row, [&](I column, T sum) { out_indices.data()[slot] = column, out_values.data()[slot++] = sum; });
  });
  return starts[rows];
}

}  // namespace

void bind_sparse_sum(nb::module_& module) { GS_DEF_SPARSE(module, sparse_sum); }

}  // namespace gs
