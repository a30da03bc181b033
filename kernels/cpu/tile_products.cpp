// Products with a tiled matrix, laid out as Tiles in backends/structures.py. In a transposed product each
// task scatters into entries of its own, so it needs neither atomics nor a second copy of the matrix.
#include <nanobind/stl/tuple.h>

#include <numeric>

#include "binding.h"
#include "csr.h"
#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

constexpr i64 kRowsPerTask = 256;

// The arrays are indptr, indices, values, segment_rows, tile_starts, row_offsets and column_offsets.
template <class T, class I>
using TileArrays = std::tuple<In<I>, In<I>, In<T>, In<I>, In<i64>, In<i64>, In<i64>>;

template <class T, class I> struct Tiles {
  Csr<T, I> segments;
  const I* rows;
  const i64 *starts, *row_offsets, *column_offsets;
  i64 row_blocks, column_blocks;

  // Checks all but the order of the tile starts, of which a kernel may need only a few.
  Tiles(const Checks& check, const TileArrays<T, I>& t)
      : segments{get<0>(t).data(), get<1>(t).data(), get<2>(t).data()}, rows(get<3>(t).data()),
        starts(get<4>(t).data()), row_offsets(get<5>(t).data()), column_offsets(get<6>(t).data()),
        row_blocks(check.offsets("row_offsets", get<5>(t))), column_blocks(check.offsets("column_offsets", get<6>(t))) {
    const i64 count = check.csr(get<0>(t), get<1>(t), get<2>(t));
    check.shape("segment_rows", get<3>(t), {count});
    check.shape("tile_starts", get<4>(t), {tiles() + 1});
    check.span("tile_starts", starts[0], starts[tiles()], count);
  }

  i64 tiles() const { return row_blocks * column_blocks; }
  i64 height() const { return row_offsets[row_blocks]; }
  i64 width() const { return column_offsets[column_blocks]; }

  // Checks that the tile exists, that its segments do, and that it has this shape.
  void check_tile(const Checks& check, i64 tile, i64 tile_height, i64 tile_width) const {
    check.require(0 <= tile && tile < tiles(), "chosen", "hold the numbers of existing tiles");
    check.require(0 <= starts[tile] && starts[tile] <= starts[tile + 1] && starts[tile + 1] <= starts[tiles()], "tile_starts", "not decrease");
    const i64 *row = row_offsets + tile / column_blocks, *column = column_offsets + tile % column_blocks;
    check.require(row[1] - row[0] == tile_height && column[1] - column[0] == tile_width, "chosen",
                  "hold tiles whose shapes match the blocks of x_offsets and out_offsets");
  }

  i64 entries(i64 begin, i64 end) const { return segments.indptr[end] - segments.indptr[begin]; }

  // Returns the tile's first segment whose local row is at least `row`.
  i64 segment_at(i64 tile, i64 row) const {
    return std::lower_bound(rows + starts[tile], rows + starts[tile + 1], row) - rows;
  }

  // Sets out to the product of segments [begin, end) with their tile's block of the panel v.
  void times(i64 tile, i64 begin, i64 end, const T* v, i64 width, T* out) const {
    v += column_offsets[tile % column_blocks] * width;
    segments.row_ranges(begin, end, width, [&](i64 first, i64 stop) {
      segments.gather(first, stop, v, width, T(1), nullptr, out + (first - begin) * width);
    });
  }

  // Copies to out the rows of the panel u in which segments [begin, end) lie.
  void copy_rows(i64 tile, i64 begin, i64 end, const T* u, i64 width, T* out) const {
    u += row_offsets[tile / column_blocks] * width;
    for (i64 s = begin; s < end; ++s) std::copy_n(u + rows[s] * width, width, out + (s - begin) * width);
  }
};

// Sets out_b = A_t' x_b for each tile t = chosen[b]. If the tiles are too few for the threads, each is cut
// into strips of whole cache lines. That reads its entries again, but changes no sum.
template <class T, class I>
void scatter_tiles(const Tiles<T, I>& a, const i64* chosen, i64 blocks, const i64* x_offsets, const T* x, const i64* out_offsets,
                   T* out, i64 width, int threads) {
  constexpr i64 line = kCacheLine / sizeof(T);
  const i64 lines = width % line ? 1 : std::max<i64>(width / line, 1);
  const i64 strips = threads > 1 ? std::min(ceil_div(3 * threads, std::max<i64>(blocks, 1)), lines) : 1;
  const auto entries = [&](i64 block) { return a.entries(a.starts[chosen[block]], a.starts[chosen[block] + 1]); };
  std::vector<i64> largest_first(blocks);
  std::iota(largest_first.begin(), largest_first.end(), 0);
  std::sort(largest_first.begin(), largest_first.end(), [&](i64 one, i64 other) { return entries(one) > entries(other); });
  parallel_for(threads, blocks * strips, [&](i64 task, int) {
    const i64 block = largest_first[task / strips], tile = chosen[block], strip = task % strips;
    const i64 left = lines * strip / strips * line, right = strip + 1 < strips ? lines * (strip + 1) / strips * line : width;
    T* result = out + out_offsets[block] * width;
    serial_ranges(0, out_offsets[block + 1] - out_offsets[block], [=](i64 begin, i64 end) {
      for (i64 r = begin; r < end; ++r) std::fill(result + r * width + left, result + r * width + right, T(0));
    }, ceil_div(kCheckpointWork, width + 1));
    a.segments.scatter(a.starts[tile], a.starts[tile + 1], x + x_offsets[block] * width, width, a.rows, result, left, right);
  });
}

// Sets out_b = A_t x_b, or A_t' x_b if `transposed` is set, for each tile t = chosen[b].
template <class T, class I>
void tile_product(const TileArrays<T, I>& arrays, bool transposed, const In<i64>& chosen,
                  const In<i64>& x_offsets, const In<T>& x, const In<i64>& out_offsets,
                  const Out<T>& out, int threads) {
  const Checks check("tile_product", threads);
  const Tiles<T, I> a(check, arrays);
  check.shape("x", x, {kAny, kAny});
  const i64 width = x.shape(1), blocks = check.offsets("x_offsets", x_offsets, length(x));
  check.shape("chosen", chosen, {blocks});
  check.shape("out", out, {kAny, width});
  check.shape("out_offsets", out_offsets, {blocks + 1});
  check.offsets("out_offsets", out_offsets, length(out));
  const i64 *left = (transposed ? x_offsets : out_offsets).data(), *right = (transposed ? out_offsets : x_offsets).data();
  for (i64 b = 0; b < blocks; ++b) a.check_tile(check, chosen.data()[b], left[b + 1] - left[b], right[b + 1] - right[b]);

  if (transposed) return scatter_tiles(a, chosen.data(), blocks, x_offsets.data(), x.data(), out_offsets.data(), out.data(), width, threads);
  const auto pieces = cut_blocks(out_offsets.data(), chosen.size(), kRowsPerTask);
  parallel_for(threads, pieces.size(), [&](i64 p, int) {
    // This is not a structured binding, because a lambda cannot capture one before Clang 16.
    const i64 block = pieces[p].block, begin = pieces[p].begin, end = pieces[p].end;
    const i64 tile = chosen.data()[block], top = out_offsets.data()[block];
    const T* source = x.data() + x_offsets.data()[block] * width;
    T* result = out.data() + top * width;
    const i64 first = a.segment_at(tile, begin - top), last = a.segment_at(tile, end - top);
    if (last - first < end - begin) fill_zeros(out.data() + begin * width, (end - begin) * width);
    a.segments.row_ranges(first, last, width, [&](i64 s, i64 stop) {
      a.segments.gather(s, stop, source, width, T(1), a.rows, result);
    });
  });
}

// Sets out[i, j] = u_i' A_ij v_j for every tile.
template <class T, class I>
void core(const TileArrays<T, I>& arrays, const In<T>& u, const In<T>& v, const Out<double>& out,
          int threads) {
  const Checks check("core", threads);
  const Tiles<T, I> a(check, arrays);
  check.offsets("tile_starts", get<4>(arrays));
  check.shape("u", u, {a.height(), kAny});
  check.shape("v", v, {a.width(), kAny});
  const i64 height = u.shape(1), width = v.shape(1);
  check.shape("out", out, {a.row_blocks, a.column_blocks, height, width});

  sum_blocks(threads, a.starts, a.tiles(), 4096, height * width, out.data(),
             [&](Piece piece, double* total) {
    OuterSum<T> sum(height, width, false, total);
    const Scratch<T> left(sum.kRun * height), right(sum.kRun * width);
    WorkCounter work;
    for (i64 s = piece.begin; s < piece.end; s += sum.kRun) {
      const i64 stop = std::min(s + sum.kRun, piece.end);
      a.copy_rows(piece.block, s, stop, u.data(), height, left.data());
      a.times(piece.block, s, stop, v.data(), width, right.data());
      sum.add({left.data(), 1, height}, right.data(), stop - s);
      work.add(a.entries(s, stop) * width);
    }
  });
}

// Sets out_i to the sum over j of A_ij x_j weights[i, j]. If `transposed` is set, it sets out_j to the
// sum over i of A_ij' x_i weights[j, i].
template <class T, class I>
void weighted_tile_sum(const TileArrays<T, I>& arrays, bool transposed, const In<T>& x,
                       const In<T>& weights, const Out<T>& out, int threads) {
  constexpr i64 run = 10 * kTileRows;
  const Checks check("weighted_tile_sum", threads);
  const Tiles<T, I> a(check, arrays);
  check.offsets("tile_starts", get<4>(arrays));
  check.shape("x", x, {transposed ? a.height() : a.width(), kAny});
  check.shape("out", out, {transposed ? a.width() : a.height(), kAny});
  const i64 depth = x.shape(1), width = out.shape(1), terms = transposed ? a.row_blocks : a.column_blocks;
  check.shape("weights", weights, {transposed ? a.column_blocks : a.row_blocks, terms, depth, width});

  const i64* offsets = transposed ? a.column_offsets : a.row_offsets;
  const auto pieces = cut_blocks(offsets, weights.shape(0), transposed ? i64(out.shape(0)) : kRowsPerTask);
  parallel_for(threads, pieces.size(), [&](i64 p, int) {
    const auto [block, begin, end] = pieces[p];
    const i64 top = offsets[block];
    const Scratch<T> inner(run * depth), weighted(run * width);
    T* result = out.data() + top * width;
    fill_zeros(out.data() + begin * width, (end - begin) * width);
    WorkCounter work;
    for (i64 term = 0; term < terms; ++term) {
      const i64 tile = transposed ? term * a.column_blocks + block : block * a.column_blocks + term;
      const i64 first = transposed ? a.starts[tile] : a.segment_at(tile, begin - top);
      const i64 last = transposed ? a.starts[tile + 1] : a.segment_at(tile, end - top);
      for (i64 s = first; s < last; s += run) {
        const i64 stop = std::min(s + run, last);
        work.add(a.entries(s, stop) * (transposed ? width : depth) + (stop - s) * depth * width);
        if (transposed)
          a.copy_rows(tile, s, stop, x.data(), depth, inner.data());
        else
          a.times(tile, s, stop, x.data(), depth, inner.data());
        multiply<T>({{inner.data(), depth, 1}, weights.data() + (block * terms + term) * depth * width,
                     weighted.data(), stop - s, depth, width});
        if (transposed)
          a.segments.scatter(s, stop, weighted.data(), width, nullptr, result, 0, width);
        else
          for (i64 t = s; t < stop; ++t) {
            T* __restrict row = result + a.rows[t] * width;
            for (i64 c = 0; c < width; ++c) row[c] += weighted[(t - s) * width + c];
          }
      }
    }
  });
}

}  // namespace

void bind_tile_products(nb::module_& module) {
  GS_DEF_SPARSE(module, tile_product);
  GS_DEF_SPARSE(module, core);
  GS_DEF_SPARSE(module, weighted_tile_sum);
}

}  // namespace gs
