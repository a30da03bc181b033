// Multiplies a dense matrix, with any strides, by a skinny panel.
#include <cstdlib>

#include "binding.h"
#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

// Multiplies a row-major `a`, by streaming its rows against a slab of x that stays in L2.
template <class T>
void by_rows(View<T> a, i64 rows, i64 depth, const T* x, i64 width, T scale, T* out, int threads) {
  const i64 slab = std::max<i64>(64, (256 << 10) / (width * sizeof(T)));
  parallel_ranges(threads, rows, 40 * kTileRows, [&](i64 begin, i64 end) {
    for (i64 k = 0; k < depth; k += slab) {
      if (k) checkpoint();
      const View<T> part{a.data + begin * a.row_stride + k * a.column_stride, a.row_stride, a.column_stride};
      const i64 size = std::min(slab, depth - k);
      const auto next_tile = upcoming_rows(part.data + kTileRows * a.row_stride, a.row_stride, size);
      multiply<T>({part, x + k * width, out + begin * width, end - begin, size, width, scale, k > 0, false, next_tile});
    }
  });
}

// Multiplies a column-major `a`. Each run of columns is first packed into a buffer. Read in place, the
// columns would fall into few cache sets and defeat the hardware's prefetcher.
template <class T>
void by_columns(View<T> a, i64 rows, i64 depth, const T* x, i64 width, T scale, T* out, int threads) {
  // A band has at most `run` tiles, and each prefetches one column of the next run.
  constexpr i64 run = 84;
  const i64 band = ceil_div(ceil_div(rows, ceil_div(rows, run * kTileRows)), kTileRows) * kTileRows;
  const i64 pitch = band | 16;
  const i64 bands = ceil_div(rows, band);
  std::vector<i64> offsets(bands + 1);
  for (i64 b = 0; b <= bands; ++b) offsets[b] = b * depth;
  // With few bands the depth is cut too, so that a matrix with few columns still fills the cores.
  const i64 grain = std::max<i64>(640, ceil_div(depth, ceil_div(32, bands)));
  const Scratch<double> sums(bands * band * width);
  sum_blocks(threads, offsets.data(), bands, grain, band * width, sums.data(),
             [&](Piece piece, double* total) {
    const i64 top = piece.block * band, height = std::min(band, rows - top);
    const i64 end = piece.end - offsets[piece.block];
    const Scratch<T> copy(run * pitch);
    OuterSum<T> sum(height, width, false, total);
    for (i64 k = piece.begin - offsets[piece.block]; k < end; k += run) {
      const i64 count = std::min(run, end - k);
      for (i64 c = 0; c < count; ++c)
        std::memcpy(&copy[c * pitch], a.data + top + (k + c) * a.column_stride, height * sizeof(T));
      sum.add({copy.data(), 1, pitch}, x + k * width, count,
              {a.data + top + (k + count) * a.column_stride, a.column_stride, kTileRows});
    }
  });
  serial_ranges(0, rows * width, [&](i64 begin, i64 end) {
    for (i64 e = begin; e < end; ++e) out[e] = T(scale * sums[e]);
  });
}

// Multiplies a column-major `a` by an x that is too narrow to fill the registers. It computes
// out' = x' a', so that the columns of `a` fill the vectors.
template <class T>
void transposed(const T* a, i64 rows, i64 depth, const T* x, i64 width, T scale, T* out, int threads) {
  constexpr i64 run = 16;
  const i64 offsets[] = {0, depth};
  const Scratch<double> sums(rows * width);
  sum_blocks(threads, offsets, 1, std::max<i64>(40 * width, ceil_div(depth, 32)), rows * width, sums.data(),
             [&](Piece piece, double* total) {
    OuterSum<T> sum(width, rows, false, total);
    for (i64 k = piece.begin; k < piece.end; k += run)
      sum.add({x + k * width, 1, width}, a + k * rows, std::min(run, piece.end - k));
  });
  for (i64 r = 0; r < rows; ++r)
    for (i64 c = 0; c < width; ++c) out[r * width + c] = T(scale * sums[c * rows + r]);
}

// Sets out = scale * a x.
template <class T>
void dense_product(const Strided<T>& a, const In<T>& x, double scale, const Out<T>& out, int threads) {
  const Checks check("dense_product", threads);
  check.shape("a", a, {kAny, kAny});
  check.shape("x", x, {length(a, 1), kAny});
  check.shape("out", out, {length(a), length(x, 1)});
  if (!a.size() || !out.size()) return fill_zeros(out.data(), out.size());
  const View<T> view{a.data(), a.stride(0), a.stride(1)};
  const bool column_major = a.stride(0) == 1 && a.stride(1) != 1;
  const i64 rows = a.shape(0), row_bytes = x.shape(1) * sizeof(T);
  if (column_major && a.stride(1) == rows && x.shape(1) <= kTileRows && rows * row_bytes <= (512 << 10))
    return transposed(a.data(), rows, a.shape(1), x.data(), x.shape(1), T(scale), out.data(), threads);
  (column_major ? by_columns<T> : by_rows<T>)(view, a.shape(0), a.shape(1), x.data(), x.shape(1),
                                              T(scale), out.data(), threads);
}

}  // namespace

void bind_dense_product(nb::module_& module) { GS_DEF_FLOATS(module, dense_product); }

}  // namespace gs
