// Squared-norm sampling: exact integer norms, weighted draws, and the scaled gather.
#include "common/sampling.h"
#include "cuda/common.cuh"

constexpr int kBandRows = 64;

// Add the squares of each column of a C-ordered matrix to out[column]. A thread takes one column of
// one band of rows.
template <class T>
__global__ void column_weights(const T* __restrict__ matrix, i64 rows, i64 width, double unit, u64* __restrict__ out) {
  const i64 column = thread_index() % width, top = thread_index() / width * kBandRows;
  i64 sum = 0;
  for (i64 row = top; row < least(rows, top + kBandRows); ++row) sum += gs::square_in_units(matrix[row * width + column], unit);
  if (sum) atomicAdd(&out[column], u64(sum));
}

// Add the squares of each row of a C-ordered matrix to out[row]. A warp takes a span of one row,
// with kBandRows entries for each lane.
template <class T>
__global__ void row_weights(const T* __restrict__ matrix, i64 rows, i64 width, double unit, u64* __restrict__ out) {
  constexpr i64 span = kBandRows * kWarp;
  const i64 spans = (width + span - 1) / span, row = warp_index() / spans, left = warp_index() % spans * span;
  if (row >= rows) return;
  const T* entries = matrix + row * width + left;
  i64 sum = 0;
#pragma unroll 4
  for (int e = lane_index(), stop = int(least(span, width - left)); e < stop; e += kWarp) sum += gs::square_in_units(entries[e], unit);
  sum = warp_sum(sum);
  if (sum && lane_index() == 0) atomicAdd(&out[row], u64(sum));
}

// Add each entry's square to out[owner], with one thread per entry. The owner is indices[entry] if
// `indices` is given, else the entry's row if `indptr` is given, else entry / width. A warp whose
// entries all have the same owner makes a single atomic addition.
template <class T, class I>
__global__ void entry_weights(const T* __restrict__ values, i64 size, const I* __restrict__ indices,
                              const I* __restrict__ indptr, i64 rows, i64 width, double unit,
                              u64* __restrict__ out) {
  const i64 entry = least(thread_index(), size - 1);
  const i64 owner = indices ? indices[entry] : indptr ? run_of(indptr, rows, entry) : entry / width;
  i64 square = thread_index() < size ? gs::square_in_units(values[entry], unit) : 0;
  if (__ballot_sync(kAllLanes, owner == __shfl_sync(kAllLanes, owner, 0)) == kAllLanes)
    square = warp_sum(square) * (lane_index() == 0);
  if (square) atomicAdd(&out[owner], u64(square));
}

// Set out[t] to the item whose interval of the running sums contains draw t.
__global__ void weighted_draws(const i64* __restrict__ running, i64 items, i64 count, u64 seed,
                               i64 stream, i64* __restrict__ out) {
  if (thread_index() >= count) return;
  const auto words = gs::sketch_words(seed, gs::u32(stream), thread_index(), 0);
  const i64 point = i64(__umul64hi(u64(words.y) << 32 | words.x, u64(running[items - 1])));
  out[thread_index()] = running[0] > point ? 0 : run_of(running, items, point) + 1;
}

// Set out[i, t] = a[i, chosen[t]] * scales[t] or, if `by_rows` is set, out[t, j] = a[chosen[t], j]
// * scales[t]. `down` and `across` are the strides of a.
template <class T>
__global__ void gather_dense(const T* __restrict__ a, i64 down, i64 across, i64 by_rows,
                             const i64* __restrict__ chosen, const T* __restrict__ scales, i64 rows,
                             i64 width, T* __restrict__ out) {
  const i64 row = thread_index() / width, column = thread_index() % width;
  if (row >= rows) return;
  out[thread_index()] = by_rows ? a[chosen[row] * down + column * across] * scales[row]
                                : a[row * down + chosen[column] * across] * scales[column];
}

// Copy and scale the chosen rows of a CSR matrix, with one thread per entry of the result.
template <class T, class I>
__global__ void gather_csr(const I* __restrict__ indptr, const I* __restrict__ indices,
                           const T* __restrict__ values, const i64* __restrict__ chosen,
                           const T* __restrict__ scales, const I* __restrict__ out_indptr, i64 rows,
                           I* __restrict__ out_indices, T* __restrict__ out_values) {
  const i64 slot = thread_index();
  if (slot >= out_indptr[rows]) return;
  const i64 row = run_of(out_indptr, rows, slot), entry = indptr[chosen[row]] + slot - out_indptr[row];
  out_indices[slot] = indices[entry];
  out_values[slot] = values[entry] * scales[row];
}
