// Transposes a CSR matrix into CSR form, by a counting sort.
#include <numeric>

#include "binding.h"
#include "parallel.h"
#include "simd.h"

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
  // The bands are few enough that their cursors take less memory than the indices.
  const i64 bands = std::clamp<i64>(entries / (columns + 16384), 1, threads);
  const auto first_row = [&](i64 band) {
    return std::lower_bound(starts, starts + rows, entries * band / bands) - starts;
  };
  const Scratch<I> cursors(bands * columns);
  parallel_for(threads, bands, [&](i64 band, int) {
    I* count = cursors.data() + band * columns;
    fill_zeros(count, columns);
    serial_ranges(starts[first_row(band)], starts[first_row(band + 1)], [=](i64 begin, i64 end) {
      for (i64 e = begin; e < end; ++e) ++count[column[e]];
    });
  });
  // A band's cursor in a column comes after the earlier columns, and the earlier bands' entries in this one.
  I* new_starts = new_indptr.data();
  const i64 grain = grain_for(columns, 32 * bands, 16);
  parallel_ranges(threads, columns, grain, [&](i64 begin, i64 end) {
    std::fill(new_starts + begin + 1, new_starts + end + 1, 0);
    for (i64 band = 0; band < bands; ++band)
      for (i64 c = begin; c < end; ++c) new_starts[c + 1] += std::exchange(cursors[band * columns + c], new_starts[c + 1]);
  });
  new_starts[0] = 0;
  serial_ranges(0, columns, [=](i64 begin, i64 end) { std::partial_sum(new_starts + begin, new_starts + end + 1, new_starts + begin); });
  // The outputs' pages are touched in order first. The scatter below would fault them all in within its
  // first few rows, which can take seconds between two checkpoints.
  constexpr i64 entries_per_page = 512;
  parallel_ranges(threads, entries, 1 << 19, [&](i64 begin, i64 end) {
    for (i64 e = begin; e < end; e += entries_per_page) new_indices.data()[e] = 0, new_values.data()[e] = 0;
  });
  parallel_for(threads, bands, [&](i64 band, int) {
    I *cursor = cursors.data() + band * columns, *row_out = new_indices.data();
    T* value_out = new_values.data();
    for (i64 c = 0; c < columns; ++c) cursor[c] += new_starts[c];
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
