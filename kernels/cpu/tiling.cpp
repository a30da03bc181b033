// Regroups a CSR matrix by tiles, with a counting sort in two passes. The result is laid out as Tiles in
// backends/structures.py.
#include "binding.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

// Calls visit(tile, local row, entry, whether it opens a segment) for every entry, in its tile's order.
// fetch_row(entry) and fetch_column(column) should prefetch what `visit` will later read for them.
template <class I, class FetchRow, class FetchColumn, class Visit>
void for_each_entry(const I* indptr, const I* indices, const In<i64>& row_order,
                    const In<i64>& row_offsets, const i32* column_labels, i64 column_blocks,
                    int threads, FetchRow fetch_row, FetchColumn fetch_column, Visit visit) {
  const i64* order = row_order.data();
  parallel_for(threads, row_offsets.size() - 1, [&](i64 block, int) {
    const i64 top = row_offsets.data()[block], height = row_offsets.data()[block + 1] - top;
    std::vector<i64> latest_row(column_blocks, -1);
    WorkCounter work;
    for (i64 local = 0; local < height; ++local) {
      work.add(1 + indptr[order[top + local] + 1] - indptr[order[top + local]]);
      // Rows come in arbitrary order, so each level of indirection is prefetched a few rows before the next.
      const auto later = [&](i64 rows) { return order[top + std::min(local + rows, height - 1)]; };
      prefetch(indptr + later(12));
      fetch_row(indptr[later(6)]);
      for (i64 e = indptr[later(2)], stop = indptr[later(2) + 1]; e < stop; ++e) fetch_column(indices[e]);
      for (i64 e = indptr[order[top + local]], stop = indptr[order[top + local] + 1]; e < stop; ++e) {
        const i32 label = column_labels[indices[e]];
        visit(block * column_blocks + label, local, e, latest_row[label] != local);
        latest_row[label] = local;
      }
    }
  });
}

// Checks how a matrix with this many rows is to be tiled, and returns the number of row blocks.
i64 check_layout(const Checks& check, i64 rows, Shape row_order, const In<i64>& row_offsets, Shape column_labels) {
  check.shape("row_order", row_order, {rows});
  check.shape("column_labels", column_labels, {kAny});
  return check.offsets("row_offsets", row_offsets, rows);
}

// Checks that the tiles' first entries and first segments ascend, and lie within the outputs.
void check_cursors(const Checks& check, const Out<i64>& cursors, i64 entries, i64 segments) {
  const i64 *cursor = cursors.data(), limits[] = {entries, segments};
  bool ordered = true;
  for (i64 i = 0, size = cursors.size(); i < size; ++i)
    ordered &= (i < 2 ? 0 : cursor[i - 2]) <= cursor[i] && cursor[i] <= limits[i % 2];
  check.require(ordered, "cursors", "not decrease, and must lie within the outputs");
}

// Adds each tile's numbers of entries and segments to counts[tile].
template <class I>
void count_tiles(const In<I>& indptr, const In<I>& indices, const In<i64>& row_order,
                 const In<i64>& row_offsets, const In<i32>& column_labels, const Out<i64>& counts,
                 int threads) {
  const Checks check("count_tiles", threads);
  const i64 row_blocks = check_layout(check, check.pattern(indptr, indices), row_order, row_offsets, column_labels);
  check.shape("counts", counts, {row_blocks, kAny, 2});

  i64* count = counts.data();
  for_each_entry(indptr.data(), indices.data(), row_order, row_offsets, column_labels.data(),
                 counts.shape(1), threads, [&](i64 e) { prefetch(indices.data() + e); },
                 [&](I column) { prefetch(column_labels.data() + column); }, [=](i64 tile, i64, i64, bool opens) {
    ++count[2 * tile];
    count[2 * tile + 1] += opens;
  });
}

// Copies the scaled entries into their tiles. cursors[tile] must hold the positions of the tile's first
// entry and first segment, and is overwritten.
template <class T, class I>
void fill_tiles(const In<I>& indptr, const In<I>& indices, const In<T>& values,
                const In<i64>& row_order, const In<i64>& row_offsets, const In<i32>& column_labels,
                const In<I>& local_columns, double scale, const Out<i64>& cursors,
                const Out<I>& out_indptr, const Out<I>& out_indices, const Out<T>& out_values,
                const Out<I>& out_rows, int threads) {
  const Checks check("fill_tiles", threads);
  const i64 row_blocks = check_layout(check, check.csr(indptr, indices, values), row_order, row_offsets, column_labels);
  check.shape("local_columns", local_columns, {length(column_labels)});
  check.shape("cursors", cursors, {row_blocks, kAny, 2});
  check.shape("out_rows", out_rows, {kAny});
  check.shape("out_indptr", out_indptr, {length(out_rows) + 1});
  check.shape("out_indices", out_indices, {length(indices)});
  check.shape("out_values", out_values, {length(indices)});
  check_cursors(check, cursors, length(indices), length(out_rows));

  i64* cursor = cursors.data();
  for_each_entry(indptr.data(), indices.data(), row_order, row_offsets, column_labels.data(),
                 cursors.shape(1), threads,
                 [&](i64 e) { prefetch(indices.data() + e), prefetch(values.data() + e); },
                 [&](I c) { prefetch(column_labels.data() + c), prefetch(local_columns.data() + c); },
                 [&](i64 tile, i64 row, i64 e, bool opens) {
    const i64 slot = cursor[2 * tile]++;
    out_indices.data()[slot] = local_columns.data()[indices.data()[e]];
    out_values.data()[slot] = T(scale) * values.data()[e];
    if (!opens) return;
    const i64 segment = cursor[2 * tile + 1]++;
    out_indptr.data()[segment] = I(slot);
    out_rows.data()[segment] = I(row);
  });
  out_indptr.data()[out_rows.size()] = I(values.size());
}

}  // namespace

void bind_tiling(nb::module_& module) {
  def(module, "count_tiles", count_tiles<i32>);
  def(module, "count_tiles", count_tiles<i64>);
  GS_DEF_SPARSE(module, fill_tiles);
}

}  // namespace gs
