// Timing every task of every parallel loop, so that bench/scaling can replay a job on more cores.
#pragma once

#include <cstdint>
#include <functional>

namespace gs {

// Returns whether this thread's parallel loops are being recorded.
bool is_recording();

// Runs a parallel loop's tasks one after another on this thread, and records the time of each.
void record_region(int threads, std::int64_t tasks, const std::function<void(std::int64_t, int)>& body);

}  // namespace gs
