// The recording that recording.h declares.
#include "recording.h"

#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <chrono>
#include <optional>

#include "binding.h"
#include "checkpoint.h"

namespace gs {
namespace {

// The times at which a loop began and at which each of its tasks ended, and its number of threads.
using Region = std::tuple<std::vector<double>, int>;

thread_local std::optional<std::vector<Region>> regions;

double clock_seconds() { return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count(); }

}  // namespace

bool is_recording() { return regions.has_value(); }

void record_region(int threads, i64 tasks, const std::function<void(i64, int)>& body) {
  std::vector<double> times(tasks + 1);
  times[0] = clock_seconds();
  for (i64 task = 0; task < tasks; ++task) {
    checkpoint();
    body(task, task % threads);  // Each worker then pays for setting up its own memory.
    times[task + 1] = clock_seconds();
  }
  if (regions) regions->emplace_back(std::move(times), threads);
}

void bind_recording(nb::module_& module) {
  module.def("_clock", clock_seconds);
  module.def("_start_recording", [] { regions.emplace(); });
  module.def("_stop_recording", [] { return std::exchange(regions, std::nullopt).value_or(std::vector<Region>()); });
}

}  // namespace gs
