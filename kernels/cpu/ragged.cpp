// Gram matrices and rotations of a ragged batch: blocks of rows stacked in one tall panel.
#include <nanobind/stl/vector.h>

#include "binding.h"
#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

// out[b] = x_b' y_b
template <class T>
void gram(const In<i64>& offsets, const In<T>& x, const In<T>& y, const Out<double>& out,
          int threads) {
  const i64 blocks = offsets.size() - 1, height = x.shape(1), width = y.shape(1);
  const bool symmetric = x.data() == y.data() && height == width;
  const i64 grain = std::max<i64>(4096, 32 * std::min(height, width));
  sum_blocks(threads, offsets.data(), blocks, grain, height * width, out.data(),
             [&](Piece piece, double* total) {
    OuterSum<T> sum(height, width, symmetric, total);
    for (i64 row = piece.begin; row < piece.end; row += sum.kRun) {
      const i64 rows = std::min(sum.kRun, piece.end - row);
      const T* left = x.data() + row * height;
      sum.add({left, 1, height}, y.data() + row * width, rows, upcoming_rows(left + rows * height, sum.kRun, sum.kRun));
    }
  });
  if (!symmetric) return;
  WorkCounter work;
  for (double* g = out.data(); g < out.data() + out.size(); g += width * width)
    for (i64 r = 0; r < width; ++r) {
      for (i64 c = 0; c < r; ++c) g[r * width + c] = g[c * width + r];
      work.add(r);
    }
}

// out_b = sum over t of panels[t]_b matrices[t][b], added to out_b if `accumulate`.
// `out` may be the first panel.
template <class T>
void rotate(const In<i64>& offsets, const std::vector<In<T>>& panels,
            const std::vector<In<T>>& matrices, bool accumulate, const Out<T>& out, int threads) {
  constexpr i64 run = 8 * kTileRows;
  const i64 width = out.shape(1);
  const bool in_place = out.data() == panels[0].data();
  const auto pieces = cut_blocks(offsets.data(), offsets.size() - 1, 32 * run);
  parallel_for(threads, pieces.size(), [&](i64 p, int) {
    const Piece piece = pieces[p];
    const Scratch<T> saved(in_place ? run * width : 0);
    WorkCounter work;
    for (i64 row = piece.begin; row < piece.end; row += run) {
      const i64 rows = std::min(run, piece.end - row);
      for (std::size_t t = 0; t < panels.size(); ++t) {
        const i64 depth = panels[t].shape(1);
        const T* left = panels[t].data() + row * depth;
        const auto upcoming = upcoming_rows(left + rows * depth, depth, depth);
        if (in_place && t == 0) left = static_cast<T*>(std::memcpy(saved.data(), left, rows * depth * sizeof(T)));
        multiply<T>({{left, depth, 1}, matrices[t].data() + piece.block * depth * width,
                     out.data() + row * width, rows, depth, width, 1, accumulate || t > 0, false,
                     upcoming});
        work.add(rows * depth * width);
      }
    }
  });
}

}  // namespace

void bind_ragged(nb::module_& module) {
  GS_DEF_FLOATS(module, gram);
  GS_DEF_FLOATS(module, rotate);
}

}  // namespace gs
