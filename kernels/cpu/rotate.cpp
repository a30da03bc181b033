// Multiplies each block of a ragged batch, whose blocks of rows are stacked in one tall panel, by a small matrix.
#include <nanobind/stl/vector.h>

#include "binding.h"
#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

template <class T> bool is_upper_triangular(const T* matrix, i64 rows, i64 width) {
  for (i64 r = rows - 1; r > 0; --r)
    if (std::any_of(matrix + r * width, matrix + r * width + std::min(r, width), [](T entry) { return entry != 0; })) return false;
  return true;
}

// Sets each block out_b to the sum over t of panels[t]_b matrices[t][b], or adds that sum to it if
// `accumulate` is set. `out` may be the first panel.
template <class T>
void rotate(const In<i64>& offsets, const std::vector<In<T>>& panels,
            const std::vector<In<T>>& matrices, bool accumulate, const Out<T>& out, int threads) {
  constexpr i64 run = 8 * kTileRows;
  const Checks check("rotate", threads);
  check.shape("out", out, {kAny, kAny});
  const i64 blocks = check.offsets("offsets", offsets, length(out)), width = out.shape(1);
  check.require(!panels.empty(), "panels", "not be an empty list");
  check.require(matrices.size() == panels.size(), "matrices", "hold one stack for each panel");
  for (std::size_t t = 0; t < panels.size(); ++t) {
    check.shape("panels", panels[t], {length(out), kAny});
    check.shape("matrices", matrices[t], {blocks, length(panels[t], 1), width});
  }
  if (!out.size()) return;
  const bool in_place = panels[0].size() && out.data() == panels[0].data();
  check.require(!in_place || length(panels[0], 1) == width, "out", "be as wide as the panel that it overwrites");

  i64 depths = 0;
  for (const In<T>& panel : panels) depths += length(panel, 1);
  const auto pieces = cut_blocks(offsets.data(), blocks, grain_for(length(out), (depths + 16) * width, run, 4 * kManyTasks));
  parallel_for(threads, pieces.size(), [&](i64 p, int) {
    const Piece piece = pieces[p];
    const Scratch<T> saved(in_place ? run * width : 0);
    // Cholesky QR multiplies its first panel by a triangle, which takes little more than half the time.
    const i64 first_depth = length(panels[0], 1);
    const bool triangle = is_upper_triangular(matrices[0].data() + piece.block * first_depth * width, first_depth, width);
    WorkCounter work;
    for (i64 row = piece.begin; row < piece.end; row += run) {
      const i64 rows = std::min(run, piece.end - row);
      for (std::size_t t = 0; t < panels.size(); ++t) {
        const i64 depth = panels[t].shape(1);
        const T* left = panels[t].data() + row * depth;
        const Upcoming<T> upcoming{left + rows * depth, depth};
        if (in_place && t == 0) left = static_cast<T*>(std::memcpy(saved.data(), left, rows * depth * sizeof(T)));
        multiply<T>({{left, depth, 1}, matrices[t].data() + piece.block * depth * width,
                     out.data() + row * width, rows, depth, width, 1, accumulate || t > 0, false,
                     upcoming, 0, 0, width, triangle && t == 0});
        work.add(rows * depth * width);
      }
    }
  });
}

}  // namespace

void bind_rotate(nb::module_& module) { GS_DEF_FLOATS(module, rotate); }

}  // namespace gs
