// The size of this processor's cache, by which the kernels choose how much to work on at a time.
#pragma once

#include <cstdint>

namespace gs {

// Returns the bytes that a kernel may expect to stay in one core's L2 cache: three quarters of it.
std::int64_t cached_bytes();

}  // namespace gs
