// Definitions that every kernel uses. Offsets are 64-bit. Grids are one-dimensional, because y and
// z stop at 65535. Scalar parameters are i64, u64 or double, which is what the launcher sends.
#pragma once

typedef long long i64;
typedef unsigned long long u64;

constexpr int kWarp = 32;
constexpr int kThreads = 256;  // Every launch has this many threads per block.
constexpr int kWarpsPerBlock = kThreads / kWarp;
constexpr unsigned kAllLanes = 0xFFFFFFFFu;

template <class T> __device__ __forceinline__ T least(T a, T b) { return b < a ? b : a; }
template <class T> __device__ __forceinline__ T greatest(T a, T b) { return a < b ? b : a; }
__device__ __forceinline__ i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
__device__ __forceinline__ double not_a_number() { return __longlong_as_double(0x7FF8000000000000ll); }

__device__ __forceinline__ i64 thread_index() { return i64(blockIdx.x) * kThreads + threadIdx.x; }
__device__ __forceinline__ i64 warp_index() { return thread_index() / kWarp; }
__device__ __forceinline__ int lane_index() { return threadIdx.x % kWarp; }

// Return the sum over the warp to every lane. The terms are added in one fixed order.
template <class T> __device__ __forceinline__ T warp_sum(T value) {
#pragma unroll
  for (int distance = kWarp / 2; distance > 0; distance /= 2)
    value += __shfl_xor_sync(kAllLanes, value, distance);
  return value;
}

// Return the run that holds `item`, which is the last r < runs with starts[r] <= item.
template <class I> __device__ __forceinline__ i64 run_of(const I* starts, i64 runs, i64 item) {
  i64 low = 0;
  while (runs > 1) {
    const i64 half = runs / 2;
    if (starts[low + half] <= item) low += half;
    runs -= half;
  }
  return low;
}

// Return x as a double, even if it is subnormal. CuPy compiles with -ftz, under which an ordinary
// conversion would flush a subnormal float to zero.
__device__ __forceinline__ double widened(double x) { return x; }
__device__ __forceinline__ double widened(float x) {
  double wide;
  asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(x));
  return wide;
}
