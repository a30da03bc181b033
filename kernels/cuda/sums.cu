// Sums of deviations or of their squares, in double: float squares below 1e-19 flush to zero.
#include "cuda/common.cuh"

__device__ __forceinline__ double deviation_term(double value, double centre, i64 squared) {
  const double deviation = value - centre;
  return squared ? deviation * deviation : deviation;
}

// A warp sums a run of adjacent values. Runs are given by `starts`, or else all have `length`.
// `centres` may be null.
template <class T, class I>
__global__ void run_sums(const T* __restrict__ values, i64 size, const I* __restrict__ starts,
                         i64 length, i64 runs, const double* __restrict__ centres, i64 squared,
                         double* __restrict__ out) {
  const i64 run = warp_index();
  if (run >= runs) return;
  const i64 begin = starts ? starts[run] : run * length;
  const i64 end = starts ? starts[run + 1] : least(size, begin + length);
  const double centre = centres ? centres[run] : 0;
  double sum = 0;
  for (i64 e = begin + lane_index(); e < end; e += kWarp) sum += deviation_term(values[e], centre, squared);
  sum = warp_sum(sum);
  if (lane_index() == 0) out[run] = sum;
}

// A thread sums one column of a C-ordered matrix over one band of rows, into out[band, column].
template <class T>
__global__ void band_sums(const T* __restrict__ matrix, i64 rows, i64 width, i64 band_rows,
                          const double* __restrict__ centres, i64 squared, double* __restrict__ out) {
  const i64 column = thread_index() % width, top = thread_index() / width * band_rows;
  if (top >= rows) return;
  const double centre = centres ? centres[column] : 0;
  double sum = 0;
  for (i64 row = top; row < least(rows, top + band_rows); ++row)
    sum += deviation_term(matrix[row * width + column], centre, squared);
  out[thread_index()] = sum;
}
