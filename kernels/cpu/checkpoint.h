// Checkpoints: the places at which Ctrl-C, or an error in another task, stops a kernel.
//
// parallel_for passes a checkpoint before every task. A task or a serial loop whose length grows with
// the input needs checkpoints of its own, from the helpers below. No kernel splits its pass over a
// single row or column, or over a fixed small number of them.
#pragma once

#include <algorithm>
#include <cstdint>

namespace gs {

using i64 = std::int64_t;

// Throws if the kernel must stop, which leaves its outputs unfinished. On Python's main thread it may
// run signal handlers, so never call it while holding a lock, or from a destructor.
void checkpoint();

// The number of multiply-adds or visited entries between checkpoints. That many take tens of
// microseconds in registers, which hides a checkpoint, and a tenth of a second if all miss the cache.
constexpr i64 kCheckpointWork = 1 << 20;

// Passes a checkpoint whenever a loop has done enough work since the last one.
class WorkCounter {
 public:
  void add(i64 work) {
    if ((left_ -= work) > 0) [[likely]] return;
    left_ = kCheckpointWork;
    checkpoint();
  }

 private:
  i64 left_ = kCheckpointWork;
};

// Runs body(first, stop) over [begin, end) in ranges of `grain`, with a checkpoint between them. This
// suits loops that do too little for each item to afford a WorkCounter.
template <class Body> void serial_ranges(i64 begin, i64 end, Body body, i64 grain = kCheckpointWork) {
  while (begin < end) {
    const i64 stop = std::min(end, begin + grain);
    body(begin, stop);
    if ((begin = stop) < end) checkpoint();
  }
}

// Sets `size` entries to zero, with checkpoints.
template <class T> void fill_zeros(T* data, i64 size) {
  serial_ranges(0, size, [=](i64 begin, i64 end) { std::fill(data + begin, data + end, T(0)); });
}

}  // namespace gs
