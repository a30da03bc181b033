// Finds the cells that lie within each query's reach, for the search of graph/neighbours/cells.py.
#include "distances.h"

namespace gs {
namespace {

using Word = std::uint32_t;
constexpr i64 kBits = 32;

// Sets bit q of row j of `marks` if query q should search cell first + j, whose centre is target j. It should
// if that is not its home, and its squared distance to the centre exceeds own[q] by at most
// gaps[j, home] * reaches[q]. Unless `searched` is empty, it must exceed it by more than that times searched[q].
template <class Block, class T = typename Block::Value>
void mark_cells(const typename Block::Arrays& points, const In<T>& given, i64 first_cell, const In<T>& gaps, const In<i32>& homes,
                const In<T>& own, const In<T>& reaches, const In<T>& searched, const Out<Word>& marks, int threads) {
  constexpr i64 P = Block::P;
  const Checks check("mark_cells", threads);
  const auto targets = Block::checked_targets(check, points, given, threads);
  const i64 n = Block::rows(points), words = ceil_div(n, kBits);
  check.shape("gaps", gaps, {targets.count, kAny});
  check.shape("homes", homes, {n});
  check.shape("own", own, {n});
  check.shape("reaches", reaches, {n});
  check.empty_or_shape("searched", searched, {n});
  check.shape("marks", marks, {targets.count, words});
  for_each_block<Block>(points, targets, kTargetRun, threads, [&](const Block& block, i64 first, i64 count, T* rows) {
    const i32* home = homes.data() + first;
    const T *base = own.data() + first, *reach = reaches.data() + first, *before = searched.size() ? searched.data() + first : nullptr;
    for (i64 top = 0; top < targets.count; top += kTargetRun) {
      if (top) checkpoint();
      const i64 run = std::min(kTargetRun, targets.count - top);
      block.products(top, run, rows);
      for (i64 j = top; j < top + run; ++j) {
        T* squares = rows + (j - top) * P;
        finish_distances(block, count, targets, j, squares);
        const T* gap = gaps.data() + j * length(gaps, 1);
        const i32 cell = i32(first_cell + j);
        for (i64 left = 0; left < count; left += kBits) {
          Word word = 0;
          for (i32 bit = 0, bits = i32(std::min(kBits, count - left)); bit < bits; ++bit) {
            const i64 p = left + bit;
            const bool is_new = !before || squares[p] > gap[home[p]] * before[p] + base[p];
            word |= Word((squares[p] <= gap[home[p]] * reach[p] + base[p]) & (home[p] != cell) & is_new) << bit;
          }
          marks.data()[j * words + (first + left) / kBits] = word;
        }
      }
    }
  });
}

// Writes the numbers of each row's set bits, in order, to that row's block of `out`. A block that is too
// short gets only the first of them.
void list_marks(const In<Word>& marks, const In<i64>& offsets, const Out<i64>& out, int threads) {
  const Checks check("list_marks", threads);
  check.shape("marks", marks, {kAny, kAny});
  check.shape("offsets", offsets, {length(marks) + 1});
  check.shape("out", out, {kAny});
  const i64 rows = check.offsets("offsets", offsets, length(out)), words = length(marks, 1);
  parallel_for(threads, rows, [&](i64 row, int) {
    i64 *next = out.data() + offsets.data()[row], *end = out.data() + offsets.data()[row + 1];
    for (i64 w = 0; w < words; ++w)
      for (Word word = marks.data()[row * words + w]; word && next < end; word &= word - 1) *next++ = w * kBits + __builtin_ctz(word);
  });
}

}  // namespace

void bind_cells(nb::module_& module) {
  def(module, "mark_cells", mark_cells<DenseBlock<float>>);
  def(module, "mark_cells", mark_cells<DenseBlock<double>>);
  def(module, "list_marks", list_marks);
}

}  // namespace gs
