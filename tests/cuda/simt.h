// CUDA's device-side language on a CPU: what a kernel source needs to compile unchanged with g++.
// simt.cpp schedules the threads.
#pragma once

#include <math.h>

#include <cstdint>
#include <cstring>
#include <string>
#include <type_traits>
#include <utility>

#define __CUDACC__ 1
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
// All of a module's shared memory is thus its thread-local storage, which the scheduler poisons.
#define __shared__ thread_local

namespace simt {

struct Index {
  unsigned x;
};

constexpr std::size_t kDynamicSharedBytes = 64 * 1024;

extern Index thread, block;
int synchronize_block(int predicate);
// Waits for the warp, and returns the values that its 32 lanes passed.
const std::uint64_t* exchange(unsigned mask, std::uint64_t value);

template <class T> T from_lane(unsigned mask, T value, int lane) {
  std::uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  std::memcpy(&value, exchange(mask, bits) + lane, sizeof value);
  return value;
}

// A parameter in NumPy's notation, after "*" for an array that is written and "&" for one that is not.
template <class T> std::string describe() {
  if constexpr (std::is_pointer_v<T>) {
    using Element = std::remove_pointer_t<T>;
    return (std::is_const_v<Element> ? "&" : "*") + describe<std::remove_const_t<Element>>();
  } else {
    const char kind = std::is_same_v<T, bool> ? 'b' : std::is_floating_point_v<T> ? 'f' : std::is_signed_v<T> ? 'i' : 'u';
    return kind + std::to_string(sizeof(T));
  }
}

template <class... Args> std::string signature(void (*)(Args...)) { return ((describe<Args>() + " ") + ...); }

template <class T> T from_bits(std::uint64_t bits) {
  T value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

template <class... Args> void call(void (*kernel)(Args...), const std::uint64_t* arguments) {
  [&]<std::size_t... N>(std::index_sequence<N...>) {
    kernel(from_bits<Args>(arguments[N])...);
  }(std::index_sequence_for<Args...>());
}

}  // namespace simt

#define threadIdx simt::thread
#define blockIdx simt::block

inline void __syncthreads() { simt::synchronize_block(0); }
inline int __syncthreads_or(int predicate) { return simt::synchronize_block(predicate); }
inline void __syncwarp(unsigned mask = ~0u) { simt::exchange(mask, 0); }

template <class T> T __shfl_sync(unsigned mask, T value, int lane) { return simt::from_lane(mask, value, lane % 32); }
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits) {
  return simt::from_lane(mask, value, threadIdx.x % 32 ^ bits);
}
template <class T> T __shfl_up_sync(unsigned mask, T value, unsigned distance) {
  const unsigned lane = threadIdx.x % 32;
  return simt::from_lane(mask, value, lane >= distance ? lane - distance : lane);
}
inline unsigned __ballot_sync(unsigned mask, int predicate) {
  const std::uint64_t* votes = simt::exchange(mask, predicate != 0);
  unsigned ballot = 0;
  for (int lane = 0; lane < 32; ++lane) ballot |= unsigned(votes[lane]) << lane;
  return ballot;
}

// Integers only: a float atomic does not compile, as its order would change the result.
template <class T> requires std::is_integral_v<T> T atomicAdd(T* address, T value) {
  return std::exchange(*address, *address + value);
}

inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) { return __uint128_t(a) * b >> 64; }
inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline double __longlong_as_double(long long bits) { return simt::from_bits<double>(bits); }

alignas(16) inline thread_local double dynamic_shared[simt::kDynamicSharedBytes / sizeof(double)];

#define SIMT_EXPORT(number, ...)                                                                 \
  extern "C" void run_##number(const std::uint64_t* arguments) { simt::call(__VA_ARGS__, arguments); } \
  extern "C" const char* signature_##number() {                                                  \
    static const std::string text = simt::signature(__VA_ARGS__);                                \
    return text.c_str();                                                                         \
  }

extern "C" void* dynamic_shared_address() { return dynamic_shared; }
