// Parallel loops. Kernels cut their work into tasks by size alone, never by thread count,
// so results are the same to the bit on any number of threads.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <vector>

#include "checkpoint.h"

namespace gs {

using i64 = std::int64_t;

// Runs body(task, worker) for each task in [0, tasks), with worker < threads. If a task or a signal
// handler throws, the remaining tasks are dropped and the running ones stop at their next checkpoint.
// The exception is rethrown once all workers have stopped.
void parallel_for(int threads, i64 tasks, const std::function<void(i64, int)>& body);

inline i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }

// Runs body(begin, end) over [0, size) in pieces of `grain`.
template <class Body>
void parallel_ranges(int threads, i64 size, i64 grain, Body body) {
  parallel_for(threads, ceil_div(size, grain), [&](i64 task, int) {
    body(task * grain, std::min(size, (task + 1) * grain));
  });
}

struct Piece {
  i64 block, begin, end;
};

// Cuts each block [offsets[b], offsets[b + 1]) into pieces of at most `grain`.
inline std::vector<Piece> cut_blocks(const i64* offsets, i64 blocks, i64 grain) {
  std::vector<Piece> pieces;
  for (i64 b = 0; b < blocks; ++b)
    for (i64 begin = offsets[b]; begin < offsets[b + 1]; begin += grain)
      pieces.push_back({b, begin, std::min(offsets[b + 1], begin + grain)});
  return pieces;
}

// Computes `size` sums for each block, into `out`. Blocks are cut into pieces of at most `grain`, and
// add(piece, sums) adds one piece's terms. The pieces' sums are then added in a fixed order.
template <class Add>
void sum_blocks(int threads, const i64* offsets, i64 blocks, i64 grain, i64 size, double* out,
                Add add) {
  const auto pieces = cut_blocks(offsets, blocks, grain);
  std::vector<std::vector<double>> partial(pieces.size());
  fill_zeros(out, blocks * size);
  parallel_for(threads, pieces.size(), [&](i64 p, int) {
    const bool leads = pieces[p].begin == offsets[pieces[p].block];
    if (!leads) partial[p].resize(size);
    add(pieces[p], leads ? out + pieces[p].block * size : partial[p].data());
  });
  WorkCounter work;
  for (std::size_t p = 0; p < pieces.size(); ++p) {
    for (std::size_t e = 0; e < partial[p].size(); ++e)
      out[pieces[p].block * size + e] += partial[p][e];
    work.add(partial[p].size());
  }
}

}  // namespace gs
