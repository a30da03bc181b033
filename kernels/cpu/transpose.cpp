// Transposes a CSR matrix into CSR form, by a counting sort.
#include "binding.h"
#include "parallel.h"

namespace gs {
namespace {

// Each band of rows has its own cursor in every column, so the result is sorted for any number of bands.
template <class T, class I>
void transpose(const In<I>& indptr, const In<I>& indices, const In<T>& values, const Out<I>& new_indptr,
               const Out<I>& new_indices, const Out<T>& new_values, int threads) {
  constexpr i64 ahead = 24;
  const Checks check("transpose", threads);
  const i64 rows = check.csr(indptr, indices, values), entries = values.size();
  check.shape("new_indptr", new_indptr, {kPositive});
  check.shape("new_indices", new_indices, {entries});
  check.shape("new_values", new_values, {entries});

  const i64 columns = new_indptr.size() - 1;
  const I *starts = indptr.data(), *column = indices.data();
  // The bands are few enough that their cursors take less memory than the matrix.
  const i64 bands = std::clamp<i64>(entries / (2 * columns + 16384), 1, threads);
  const auto first_row = [&](i64 band) {
    return std::lower_bound(starts, starts + rows, entries * band / bands) - starts;
  };
  std::vector<I> cursors(bands * columns);
  parallel_for(threads, bands, [&](i64 band, int) {
    I* count = cursors.data() + band * columns;
    serial_ranges(starts[first_row(band)], starts[first_row(band + 1)], [=](i64 begin, i64 end) {
      for (i64 e = begin; e < end; ++e) ++count[column[e]];
    });
  });
  I total = new_indptr.data()[0] = 0;
  WorkCounter summed;
  for (i64 c = 0; c < columns; ++c, summed.add(bands)) {
    for (i64 band = 0; band < bands; ++band) total += std::exchange(cursors[band * columns + c], total);
    new_indptr.data()[c + 1] = total;
  }
  // The outputs' pages are touched in order first. The scatter below would fault them all in within its
  // first few rows, which can take seconds between two checkpoints.
  constexpr i64 entries_per_page = 512;
  parallel_ranges(threads, entries, 1 << 22, [&](i64 begin, i64 end) {
    for (i64 e = begin; e < end; e += entries_per_page) new_indices.data()[e] = 0, new_values.data()[e] = 0;
  });
  parallel_for(threads, bands, [&](i64 band, int) {
    I *cursor = cursors.data() + band * columns, *row_out = new_indices.data();
    T* value_out = new_values.data();
    WorkCounter work;
    for (i64 row = first_row(band), end = first_row(band + 1); row < end; ++row) {
      work.add(1 + starts[row + 1] - starts[row]);
      for (i64 e = starts[row], stop = starts[row + 1]; e < stop; ++e) {
        __builtin_prefetch(cursor + column[std::min(e + 2 * ahead, entries - 1)], 1);
        const I upcoming = cursor[column[std::min(e + ahead, entries - 1)]], place = cursor[column[e]]++;
        __builtin_prefetch(row_out + upcoming, 1), __builtin_prefetch(value_out + upcoming, 1);
        row_out[place] = I(row), value_out[place] = values.data()[e];
      }
    }
  });
}

}  // namespace

void bind_transpose(nb::module_& module) { GS_DEF_SPARSE(module, transpose); }

}  // namespace gs
