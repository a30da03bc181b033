// Sparse rows times a panel: a warp per row, its lanes across the panel's columns, so that every
// load of the panel is coalesced.
//
// A hub of a power-law graph would keep its warp busy long after all others had finished. So a
// row's own warp stops after one to two chunks of entries. Each further chunk has a warp of its
// own in `chunk_products`, launched first, and the row's warp adds their results in order. Chunks
// are aligned in the entry array, so this needs no plan, no atomics and no synchronisation.
#include "cuda/common.cuh"

constexpr int kChunk = 256;
constexpr int kColumnsPerLane = 4;
constexpr int kStrip = kColumnsPerLane * kWarp;

// Where the rows of one tile read and write. Without tables there is one tile, at offset zero.
struct Place {
  i64 source, target;
};

__device__ __forceinline__ Place place_of(i64 row, const i64* tile_starts, i64 tiles, const i64* places) {
  if (!places) return {0, 0};
  const i64 tile = run_of(tile_starts, tiles, row);
  return {places[2 * tile], places[2 * tile + 1]};  // A negative source leaves the tile out.
}

// The first chunk that a row starting at `begin` leaves to other warps.
__device__ __forceinline__ i64 first_shared_chunk(i64 begin) { return ceil_div(begin, kChunk) + 1; }

// Adds entries [begin, end) times this lane's columns of x, which start at `column`.
template <class T, class I>
__device__ __forceinline__ void add_entries(const I* indices, const T* values, i64 begin, i64 end,
                                            const T* x, i64 width, i64 column, T (&sum)[kColumnsPerLane]) {
  for (; begin < end; begin += kWarp) {
    const int count = int(least<i64>(kWarp, end - begin));
    const bool loads = lane_index() < count;
    const I my_index = loads ? indices[begin + lane_index()] : 0;
    const T my_value = loads ? values[begin + lane_index()] : 0;
#pragma unroll 4
    for (int e = 0; e < count; ++e) {
      const T* row = x + __shfl_sync(kAllLanes, my_index, e) * width + column;
      const T value = __shfl_sync(kAllLanes, my_value, e);
#pragma unroll
      for (int c = 0; c < kColumnsPerLane; ++c)
        if (column + c * kWarp < width) sum[c] += value * row[c * kWarp];
    }
  }
}

template <class T, class I>
__global__ void chunk_products(const I* __restrict__ indptr, const I* __restrict__ indices,
                               const T* __restrict__ values, i64 first_row, i64 rows,
                               const i64* __restrict__ tile_starts, i64 tiles,
                               const i64* __restrict__ places, const T* __restrict__ x, i64 width,
                               T* __restrict__ partial) {
  const i64 chunk = warp_index(), begin = chunk * kChunk;
  if (begin < indptr[first_row] || begin >= indptr[first_row + rows]) return;
  const i64 row = first_row + run_of(indptr + first_row, rows, begin);
  if (chunk < first_shared_chunk(indptr[row])) return;
  const i64 source = place_of(row, tile_starts, tiles, places).source;
  if (source < 0) return;
  const i64 end = least<i64>(begin + kChunk, indptr[row + 1]);
  for (i64 strip = 0; strip < width; strip += kStrip) {
    const i64 column = strip + lane_index();
    T sum[kColumnsPerLane] = {};
    add_entries(indices, values, begin, end, x + source * width, width, column, sum);
#pragma unroll
    for (int c = 0; c < kColumnsPerLane; ++c)
      if (column + c * kWarp < width) partial[chunk * width + column + c * kWarp] = sum[c];
  }
}

// Row r goes to its tile's target plus local_rows[r]; without `local_rows`, to r - first_row.
template <class T, class I>
__global__ void row_products(const I* __restrict__ indptr, const I* __restrict__ indices,
                             const T* __restrict__ values, i64 first_row, i64 rows,
                             const i64* __restrict__ tile_starts, i64 tiles,
                             const i64* __restrict__ places, const T* __restrict__ x, i64 width,
                             const T* __restrict__ partial, const I* __restrict__ local_rows,
                             double scale, T* __restrict__ out) {
  if (warp_index() >= rows) return;
  const i64 row = first_row + warp_index();
  const Place place = place_of(row, tile_starts, tiles, places);
  if (place.source < 0) return;
  const i64 begin = indptr[row], end = indptr[row + 1], shared = first_shared_chunk(begin);
  out += (local_rows ? place.target + local_rows[row] : warp_index()) * width;
  for (i64 strip = 0; strip < width; strip += kStrip) {
    const i64 column = strip + lane_index();
    T sum[kColumnsPerLane] = {};
    add_entries(indices, values, begin, least(end, shared * kChunk), x + place.source * width, width, column, sum);
#pragma unroll
    for (int c = 0; c < kColumnsPerLane; ++c) {
      if (column + c * kWarp >= width) continue;
      for (i64 chunk = shared; chunk * kChunk < end; ++chunk) sum[c] += partial[chunk * width + column + c * kWarp];
      out[column + c * kWarp] = T(scale) * sum[c];
    }
  }
}
