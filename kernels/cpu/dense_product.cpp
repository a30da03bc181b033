// Multiplies a dense matrix, with any strides, by a skinny panel.
#include <cstdlib>

#include "binding.h"
#include "caches.h"
#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

constexpr i64 kLeastRowsToPad = 256;  // With fewer rows, copying the panel costs more than it saves.

// Multiplies a row-major `a`, by streaming its rows against a slab of x that stays in L2.
template <class T>
void by_rows(View<T> a, i64 rows, i64 depth, const T* x, i64 width, T scale, T* out, int threads) {
  // A load that spans two cache lines is slow from L2, so the rows of x are padded to whole vectors.
  const i64 pitch = rows >= kLeastRowsToPad && width > kLanes<T> ? ceil_div(width, kLanes<T>) * kLanes<T> : width;
  const Scratch<T> padded(pitch > width ? depth * pitch : 0);
  if (pitch > width) {
    parallel_ranges(threads, depth, grain_for(depth, 16 * width), [&](i64 begin, i64 end) {
      for (i64 r = begin; r < end; ++r) std::copy_n(x + r * width, width, &padded[r * pitch]);
    });
    x = padded.data();
  }
  const i64 slab = std::max<i64>(64, cached_bytes() / 3 / (pitch * sizeof(T)));
  // A task's rows share the cost of fetching each slab.
  const i64 grain = std::max<i64>(grain_for(rows, depth * width, 24, 4 * kManyTasks), depth > slab ? 96 : 24);
  parallel_ranges(threads, rows, grain, [&](i64 begin, i64 end) {
    for (i64 k = 0; k < depth; k += slab) {
      if (k) checkpoint();
      const View<T> part{a.data + begin * a.row_stride + k * a.column_stride, a.row_stride, a.column_stride};
      const i64 size = std::min(slab, depth - k);
      const Upcoming<T> next_tile{part.data + tile_rows<T>(width) * a.row_stride, a.row_stride};
      multiply<T>({part, x + k * pitch, out + begin * width, end - begin, size, width, scale, k > 0, false, next_tile, 0, 0, pitch});
    }
  });
}

// Multiplies a column-major `a`. Each run of columns is first packed into a buffer. Read in place, the
// columns would fall into few cache sets and defeat the hardware's prefetcher.
template <class T>
void by_columns(View<T> a, i64 rows, i64 depth, const T* x, i64 width, T scale, T* out, int threads) {
  // A band has at most `run` tiles, and each prefetches one column of the next run.
  const i64 tile = tile_rows<T>(width), run = 504 / tile;
  const i64 band = ceil_div(ceil_div(rows, ceil_div(rows, run * tile)), tile) * tile;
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
              {a.data + top + (k + count) * a.column_stride, a.column_stride, true});
    }
  });
  parallel_ranges(threads, rows * width, 1 << 16, [&](i64 begin, i64 end) {
    for (i64 e = begin; e < end; ++e) out[e] = T(scale * sums[e]);
  });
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
  (column_major ? by_columns<T> : by_rows<T>)(view, a.shape(0), a.shape(1), x.data(), x.shape(1),
                                              T(scale), out.data(), threads);
}

}  // namespace

void bind_dense_product(nb::module_& module) { GS_DEF_FLOATS(module, dense_product); }

}  // namespace gs
