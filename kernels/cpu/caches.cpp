// Asks the operating system for the cache size that caches.h declares.
#include "caches.h"

#include <unistd.h>
#ifdef __APPLE__
#include <sys/sysctl.h>
#endif

#include <algorithm>
#include <atomic>

#include "binding.h"

namespace gs {
namespace {

// Returns the size of a core's L2 cache. Where cores share a large one, each gets only a part, and where
// it is tiny, L3 is near enough. A system that does not say gets the commonest size.
i64 l2_bytes() {
  i64 bytes = 0;
#if defined(__APPLE__)
  std::size_t size = sizeof bytes;
  sysctlbyname("hw.l2cachesize", &bytes, &size, nullptr, 0);
#elif defined(_SC_LEVEL2_CACHE_SIZE)
  bytes = sysconf(_SC_LEVEL2_CACHE_SIZE);
#endif
  return bytes > 0 ? std::clamp<i64>(bytes, 512 << 10, 2 << 20) : 1 << 20;
}

std::atomic<i64> usable_bytes{l2_bytes() / 4 * 3};

}  // namespace

i64 cached_bytes() { return usable_bytes.load(std::memory_order_relaxed); }

void bind_caches(nb::module_& module) {
  module.def("_cached_bytes", cached_bytes);
  // Tests set other processors' sizes. It returns the earlier one.
  module.def("_set_cached_bytes", [](i64 bytes) { return usable_bytes.exchange(bytes); });
}

}  // namespace gs
