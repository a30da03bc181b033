// A thread block's tile of a dense product. The operands pass through shared memory `Depth` terms
// at a time. A thread reads them back four at once and keeps its sums in registers. If the tile has
// too few entries for all threads, groups of threads share out the terms.
#pragma once

#include "cuda/common.cuh"

template <class T> struct alignas(16) Quad {
  T at[4];
};

// An operand in shared memory. Entry (k, i) is term k of row or column i, for i < Width. The
// padding spreads a transposing store over the banks.
template <class T, int Width, int Depth> struct Stage {
  Quad<T> quads[Depth][Width / 4 + 1];

  __device__ __forceinline__ T& operator()(int k, int i) { return quads[k][i / 4].at[i % 4]; }

  // Load source[i * stride + k] - origin[k] for i < count and k < terms, and zero elsewhere. If
  // `rows` is given, rows[i] stands for i in the source.
  __device__ __forceinline__ void load_along(const T* source, i64 stride, int count, int terms, const T* origin = nullptr,
                                             const i64* rows = nullptr) {
    constexpr int step = kThreads / Depth;
    const int k = threadIdx.x % Depth, first = threadIdx.x / Depth, left = k < terms ? count - first : 0;
    const T shift = origin && k < terms ? origin[k] : 0;
    if (rows) {
#pragma unroll
      for (int i = 0; i < Width; i += step) (*this)(k, first + i) = (i < left ? source[rows[first + i] * stride + k] : shift) - shift;
      return;
    }
    source += first * stride + k;
#pragma unroll
    for (int i = 0; i < Width; i += step, source += step * stride) (*this)(k, first + i) = (i < left ? *source : shift) - shift;
  }

  // Load a full tile with aligned rows as load_along would, in half the instructions.
  __device__ __forceinline__ void load_quads_along(const T* source, i64 stride, const T* origin, const i64* rows = nullptr) {
    constexpr int step = 4 * kThreads / Depth;
    const int k = 4 * threadIdx.x % Depth, first = 4 * threadIdx.x / Depth;
    const Quad<T> shift = *reinterpret_cast<const Quad<T>*>(origin + k);
#pragma unroll
    for (int i = 0; i < Width; i += step) {
      const Quad<T> quad = *reinterpret_cast<const Quad<T>*>(source + (rows ? rows[first + i] : first + i) * stride + k);
#pragma unroll
      for (int q = 0; q < 4; ++q) (*this)(k + q, first + i) = quad.at[q] - shift.at[q];
    }
  }

  // Load source[k * stride + i] or, if `rows` is given, source[rows[k] * stride + i].
  __device__ __forceinline__ void load_across(const T* source, i64 stride, int count, int terms, const i64* rows = nullptr) {
    constexpr int step = kThreads / Width;
    const int i = threadIdx.x % Width, first = threadIdx.x / Width, left = i < count ? terms - first : 0;
    if (rows) {
#pragma unroll
      for (int k = 0; k < Depth; k += step) (*this)(first + k, i) = k < left ? source[rows[first + k] * stride + i] : 0;
      return;
    }
    source += first * stride + i;
#pragma unroll
    for (int k = 0; k < Depth; k += step, source += step * stride) (*this)(first + k, i) = k < left ? *source : 0;
  }
};

template <class T, int Rows, int Columns, int Depth> struct Tile {
  // A thread has 4 x 4 sums, or twice that along the longer side of a large tile.
  static constexpr bool kLarge = Rows * Columns > 16 * kThreads;
  static constexpr int kOwnRows = kLarge && Rows > Columns ? 8 : 4, kOwnColumns = kLarge && Columns > Rows ? 8 : 4;
  static constexpr int kDown = Rows / kOwnRows, kAcross = Columns / kOwnColumns, kGroups = kThreads / (kDown * kAcross);
  using Sums = T[kOwnRows][kOwnColumns];
  using Left = Stage<T, Rows, Depth>;
  using Right = Stage<T, Columns, Depth>;

  __device__ static __forceinline__ int group() { return threadIdx.x / (kDown * kAcross); }
  __device__ static __forceinline__ int row(int r) { return 4 * (threadIdx.x / kAcross % kDown + r / 4 * kDown) + r % 4; }
  __device__ static __forceinline__ int column(int c) { return 4 * (threadIdx.x % kAcross + c / 4 * kAcross) + c % 4; }

  template <class Visit> __device__ static __forceinline__ void for_each_own(Visit visit) {
#pragma unroll
    for (int r = 0; r < kOwnRows; ++r)
#pragma unroll
      for (int c = 0; c < kOwnColumns; ++c) visit(r, c);
  }

  // Add the products of the staged terms to `sum`. The caller must put barriers around this.
  __device__ static __forceinline__ void accumulate(const Left& left, const Right& right, int terms, Sums& sum) {
#pragma unroll
    for (int step = 0; step < Depth / kGroups; ++step) {
      if (kGroups == 1 && step % 4 == 0 && step >= terms) break;
      const int k = step * kGroups + group();
      Quad<T> a[kOwnRows / 4], b[kOwnColumns / 4];
#pragma unroll
      for (int q = 0; q < kOwnRows / 4; ++q) a[q] = left.quads[k][row(4 * q) / 4];
#pragma unroll
      for (int q = 0; q < kOwnColumns / 4; ++q) b[q] = right.quads[k][column(4 * q) / 4];
      for_each_own([&](int r, int c) { sum[r][c] += a[r / 4].at[r % 4] * b[c / 4].at[c % 4]; });
    }
  }
};

// Return how much of `size` is left from `at` on, but no more than `most`.
__device__ __forceinline__ int remaining(i64 size, i64 at, int most) { return int(least<i64>(size - at, most)); }

// Write the first `count` of four adjacent entries, or add to them if `adds` is set. Four aligned
// entries are written at once.
template <class T> __device__ __forceinline__ void store_four(T* out, const T* values, int count, bool adds) {
  if (count >= 4 && u64(out) % 16 == 0) {
    Quad<T> quad = adds ? *reinterpret_cast<Quad<T>*>(out) : Quad<T>{};
#pragma unroll
    for (int c = 0; c < 4; ++c) quad.at[c] += values[c];
    *reinterpret_cast<Quad<T>*>(out) = quad;
    return;
  }
#pragma unroll
  for (int c = 0; c < 4; ++c)
    if (c < count) out[c] = adds ? out[c] + values[c] : values[c];
}
