// Sums of deviations or of their squares, and minima and maxima, computed on enough thread blocks
// to fill the device.
#include "cuda/wide_sum.cuh"

// Return the sum of the deviations from `centre`, or of their squares, of values[begin],
// values[begin + step], and so on before `end`.
template <class T>
__device__ __forceinline__ double sum_in_double(const T* values, i64 begin, i64 end, i64 step, double centre, bool squared) {
  double sum = 0;
  for (i64 e = begin; e < end; e += step) {
    const double deviation = widened(values[e]) - centre;
    sum += squared ? deviation * deviation : deviation;
  }
  return sum;
}

__device__ __forceinline__ double deviation_sum(const double* values, i64 begin, i64 end, i64 step, double centre, bool squared) {
  return sum_in_double(values, begin, end, step, centre, squared);
}

__device__ __forceinline__ double deviation_sum(const float* values, i64 begin, i64 end, i64 step, double centre, bool squared) {
  WideSum<float> sum;
  const float high = float(-centre), low = float(-centre - high);
  unsigned peak = __float_as_uint(high) << 1;
  const auto for_each = [&](auto add) {
#pragma unroll 4
    for (const float *at = values + begin, *stop = values + end; at < stop; at += step) {
      peak = max(peak, __float_as_uint(*at) << 1);
      add(*at);
    }
  };
  if (centre == 0 && squared)
    for_each([&](float x) { sum.add_product(x, x); });
  else if (centre == 0)
    for_each([&](float x) { sum.add(x); });
  else
    for_each([&](float x) {
      WideSum<float> deviation{high, low};
      deviation.add(x);
      sum.add_product(deviation.high, squared ? deviation.high : 1);
      sum.low += deviation.low * (squared ? 2 * deviation.high + deviation.low : 1);
    });
  // If the largest magnitude is outside 2^-16 to 2^50, the squares or their rounding errors could
  // leave float's range, so the sum is redone in double.
  const bool in_range = peak == 0 || (peak >> 24) - (127 - 16) < 16 + 50;
  return in_range ? sum.value() : sum_in_double(values, begin, end, step, centre, squared);
}

// Cut each row into `pieces` equal pieces, and write each piece's sum, with one warp per piece. The
// rows begin at `starts` or, if that is null, all have `length` entries. `centres` may be null.
template <class T, class I>
__global__ void row_sums(const T* __restrict__ values, const I* __restrict__ starts, i64 rows, i64 length,
                         i64 pieces, const double* __restrict__ centres, i64 squared, double* __restrict__ out) {
  const i64 row = warp_index() / pieces;
  if (row >= rows) return;
  const i64 first = starts ? starts[row] : row * length, end = starts ? starts[row + 1] : first + length;
  const i64 size = ceil_div(end - first, pieces * kWarp) * kWarp, begin = first + warp_index() % pieces * size;
  const double sum = warp_sum(deviation_sum(values, begin + lane_index(), least(end, begin + size), kWarp,
                                            centres ? centres[row] : 0, squared));
  if (lane_index() == 0) out[warp_index()] = sum;
}

// Fold a C-ordered matrix into `threads` partial sums, which must make up whole rows. A thread
// takes entries `threads` apart, so it stays in one column and the loads coalesce at any width.
template <class T>
__global__ void fold_sums(const T* __restrict__ matrix, i64 size, i64 width, i64 threads,
                          const double* __restrict__ centres, i64 squared, double* __restrict__ out) {
  const i64 t = thread_index();
  if (t < threads) out[t] = deviation_sum(matrix, t, size, threads, centres ? centres[t % width] : 0, squared);
}

// Fold a matrix as fold_sums does, but write the minima, followed by the maxima.
template <class T> __global__ void fold_ranges(const T* __restrict__ matrix, i64 size, i64 threads, T* __restrict__ out) {
  const i64 t = thread_index();
  if (t >= threads) return;
  T low = matrix[t], high = low;
#pragma unroll 4
  for (i64 e = t + threads; e < size; e += threads) low = least(low, matrix[e]), high = greatest(high, matrix[e]);
  out[t] = low, out[threads + t] = high;
}
