// Sums with about double's precision. Gaming cards run double 64 times slower than float, so a
// sum of floats is kept as two floats, the second collecting the first's rounding errors.
#pragma once

#include "cuda/common.cuh"

template <class T> struct PlainSum {
  T sum = 0;
  __device__ __forceinline__ void add(T x) { sum += x; }
  __device__ __forceinline__ void add_product(T a, T b) { sum += a * b; }
  __device__ __forceinline__ T value() const { return sum; }
};

template <class T> struct WideSum : PlainSum<T> {};

template <> struct WideSum<float> {
  float high = 0, low = 0;
  // Add x by Knuth's two-sum, which gives the addition's rounding error exactly.
  __device__ __forceinline__ void add(float x) {
    const float sum = high + x, taken = sum - high;
    low += (high - (sum - taken)) + (x - taken);
    high = sum;
  }
  __device__ __forceinline__ void add_product(float a, float b) {
    const float product = __fmul_rn(a, b);
    add(product);
    low += fmaf(a, b, -product);
  }
  __device__ __forceinline__ double value() const { return double(high) + double(low); }
};
