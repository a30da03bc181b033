// Releasing the GIL for a kernel, and running Python's signal handlers while the kernel works.
#pragma once

#include <nanobind/nanobind.h>

#include <cstdint>

namespace gs {

// Releases the GIL for the length of one kernel call. Calls nest if a signal handler calls a kernel.
class WithoutGil {
 public:
  WithoutGil();
  WithoutGil(const WithoutGil&) = delete;
  ~WithoutGil();

  // Returns whether this is Python's main thread, and its kernel is due to check for signals.
  static bool signals_are_due();

  // Takes the GIL, runs the handlers of any pending signals, and throws what a handler raises.
  // Call it only if signals_are_due().
  static void handle_signals();

 private:
  WithoutGil* const outer_;
  PyThreadState* state_;
  std::int64_t next_check_;  // In milliseconds of the monotonic clock.
};

}  // namespace gs
