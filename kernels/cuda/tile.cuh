// A block's 64 x 64 tile of a dense product. Operands pass through shared memory sixteen terms
// at a time, and each thread keeps 4 x 4 sums in registers.
#pragma once

#include "cuda/common.cuh"

constexpr int kTile = 64;
constexpr int kDepth = 16;
constexpr int kSide = 16;  // Threads along each side of the tile.
constexpr int kOwn = kTile / kSide;

// stage[k][i]. The odd pitch spreads a transposing store over the banks.
template <class T> using Stage = T[kDepth][kTile + 1];

// A thread's rows and columns are interleaved with its neighbours', so that stores coalesce.
__device__ __forceinline__ int own_row(int r) { return threadIdx.x / kSide + r * kSide; }
__device__ __forceinline__ int own_column(int c) { return threadIdx.x % kSide + c * kSide; }

// stage[k][i] = element(k, i), for operands that are adjacent in memory along i.
template <class T, class Element>
__device__ __forceinline__ void stage_across(Stage<T>& stage, Element element) {
#pragma unroll
  for (int e = 0; e < kDepth * kTile; e += kThreads) {
    const int k = (e + threadIdx.x) / kTile, i = (e + threadIdx.x) % kTile;
    stage[k][i] = element(k, i);
  }
}

// The same, for operands that are adjacent along k.
template <class T, class Element>
__device__ __forceinline__ void stage_along(Stage<T>& stage, Element element) {
#pragma unroll
  for (int e = 0; e < kDepth * kTile; e += kThreads) {
    const int i = (e + threadIdx.x) / kDepth, k = (e + threadIdx.x) % kDepth;
    stage[k][i] = element(k, i);
  }
}

struct Multiply {
  template <class T> __device__ __forceinline__ T operator()(T a, T b) const { return a * b; }
};

// sum[r][c] += term(left[k][row r], right[k][column c]) over k, between the barriers it needs.
template <class T, class Term = Multiply>
__device__ __forceinline__ void accumulate(const Stage<T>& left, const Stage<T>& right,
                                           T (&sum)[kOwn][kOwn], Term term = {}) {
  __syncthreads();
#pragma unroll 4
  for (int k = 0; k < kDepth; ++k) {
    T a[kOwn], b[kOwn];
#pragma unroll
    for (int i = 0; i < kOwn; ++i) a[i] = left[k][own_row(i)], b[i] = right[k][own_column(i)];
#pragma unroll
    for (int r = 0; r < kOwn; ++r)
#pragma unroll
      for (int c = 0; c < kOwn; ++c) sum[r][c] += term(a[r], b[c]);
  }
  __syncthreads();
}

// Calls visit(r, c) for each of a thread's sums.
template <class Visit> __device__ __forceinline__ void for_each_own(Visit visit) {
#pragma unroll
  for (int r = 0; r < kOwn; ++r)
#pragma unroll
    for (int c = 0; c < kOwn; ++c) visit(r, c);
}
