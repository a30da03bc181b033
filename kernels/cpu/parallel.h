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

// A task should have this many multiply-adds, which take several times as long as handing it over.
constexpr i64 kLeastTaskWork = 1 << 18;
// A loop has up to this many tasks if each needs memory of its own. That shares evenly among 64 cores.
constexpr i64 kManyTasks = 128;
// The partial sums of all those tasks may take about this much memory.
constexpr i64 kPartialBytes = 12 << 20;

// Returns the size of a task for a loop over so many items, each of which takes `work` multiply-adds.
// It is a multiple of `unit`.
inline i64 grain_for(i64 items, i64 work, i64 unit = 1, i64 most_tasks = kManyTasks) {
  return ceil_div(std::max(ceil_div(items, most_tasks), ceil_div(kLeastTaskWork, work + 1)), unit) * unit;
}

// Computes `size` sums for each block, into `out`. Blocks are cut into pieces of at most `grain`, and
// add(piece, sums) adds one piece's terms. The pieces' sums are then added in a fixed order.
void sum_blocks(int threads, const i64* offsets, i64 blocks, i64 grain, i64 size, double* out,
                const std::function<void(Piece, double*)>& add);

}  // namespace gs
