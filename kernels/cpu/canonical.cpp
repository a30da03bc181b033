// Checks a caller's compressed sparse matrix, of which nothing but the arrays' lengths is trusted.
#include <atomic>
#include <limits>

#include "binding.h"
#include "parallel.h"

namespace gs {
namespace {

// Returns whether indptr never decreases, each row's indices ascend within [0, columns), and no value is
// zero.
template <class T, class I>
bool is_canonical(const In<I>& indptr, const In<I>& indices, const In<T>& values, i64 columns, int threads) {
  const i64 rows = Checks("is_canonical", threads).csr(indptr, indices, values), entries = length(values);
  const I *starts = indptr.data(), *index = indices.data();
  const T* value = values.data();
  std::atomic<bool> valid{true};
  // The indices ascend within rows if each place at which they do not is the start of a row.
  std::atomic<i64> falls{0};
  parallel_ranges(threads, entries, 1 << 16, [&](i64 begin, i64 end) {
    const I last = I(std::min<i64>(columns - 1, std::numeric_limits<I>::max()));
    I faults = 0, own = 0;
    for (i64 e = begin; e < end; ++e) faults += (index[e] < 0) | (index[e] > last) | (value[e] == 0);
    for (i64 e = std::max<i64>(begin, 1); e < end; ++e) own += index[e] <= index[e - 1];
    if (faults) valid = false;
    falls += own;
  });
  parallel_ranges(threads, rows, 1 << 13, [&](i64 begin, i64 end) {
    i64 own = 0;
    for (i64 r = begin; r < end; ++r) {
      const i64 first = starts[r], stop = starts[r + 1];
      if (first < 0 || stop < first || stop > entries) return void(valid = false);
      own += 0 < first && first < stop && index[first] <= index[first - 1];
    }
    falls -= own;
  });
  return valid && !falls;
}

}  // namespace

void bind_canonical(nb::module_& module) { GS_DEF_SPARSE(module, is_canonical); }

}  // namespace gs
