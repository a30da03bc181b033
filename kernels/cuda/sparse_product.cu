// The product of sparse rows and a panel. A warp takes a few consecutive rows, and loads their
// entries 32 at a time. Its lanes lie across the panel's columns, so that every load of the panel
// is coalesced. On a narrow panel, groups of `lanes` lanes take the entries in turn.
//
// A hub of a power-law graph would keep its warp busy long after all others had finished, so a
// row's own warp stops after one to two chunks of entries. Each further chunk has a warp of its own
// in `chunk_products`, which is launched first, and the row's warp adds their results in order.
// Chunks are aligned in the entry array, so this needs no plan, no atomics and no synchronisation.
//
// If Out is wider than T, the sums are accumulated with the wider precision too.
#include "cuda/wide_sum.cuh"

// A tile's first row in the panel (source) and in the result (target). Without tables there is one
// tile, and both are zero.
struct Place {
  i64 source, target;
};

__device__ __forceinline__ Place place_of(i64 row, const i64* tile_starts, i64 tiles, const i64* places) {
  if (!places) return {0, 0};
  const i64 tile = run_of(tile_starts, tiles, row);
  return {places[2 * tile], places[2 * tile + 1]};  // A negative source leaves the tile out.
}

// Return the first chunk that a row starting at entry `begin` leaves to other warps.
__device__ __forceinline__ i64 first_shared_chunk(i64 begin, int bits) { return ((begin - 1) >> bits) + 2; }

template <class T, class Out> struct SumOf : WideSum<T> {};
template <class T> struct SumOf<T, T> : PlainSum<T> {};

// A warp's window on the entries before `limit`. Each lane holds one entry.
template <class T, class I, class Out, int Columns> struct Entries {
  const I* indices;
  const T* values;
  i64 limit, width;
  int lanes, group = lane_index() / lanes, groups = kWarp / lanes;
  i64 base = -kWarp;
  I index = 0;
  T value = 0;

  // Set `out` to the product of the entries [begin, end) with this lane's columns of x. `left` is
  // the number of columns from this lane's first to the end of the panel.
  __device__ __forceinline__ void times(i64 begin, i64 end, const T* x, int left, Out (&out)[Columns]) {
    SumOf<T, Out> sum[Columns];
    while (begin < end) {
      if (u64(begin - base) >= kWarp) {
        base = begin & -8ll;
        if (base + lane_index() < limit) index = indices[base + lane_index()], value = values[base + lane_index()];
      }
      const int stop = int(least<i64>(end - base, kWarp));
#pragma unroll 4
      for (int at = int(begin - base); at < stop; at += groups) {
        const T* row = x + __shfl_sync(kAllLanes, index, at + group) * width;
        const T factor = __shfl_sync(kAllLanes, value, at + group);
#pragma unroll
        for (int c = 0; c < Columns; ++c)
          if (at + group < stop && c * kWarp < left) sum[c].add_product(factor, row[c * kWarp]);
      }
      begin = base + stop;
    }
#pragma unroll
    for (int c = 0; c < Columns; ++c) out[c] = sum[c].value();
  }

  __device__ __forceinline__ void merge_groups(Out (&sum)[Columns]) const {
    if constexpr (Columns == 1)
      for (int apart = lanes; apart < kWarp; apart *= 2) sum[0] += __shfl_xor_sync(kAllLanes, sum[0], apart);
  }
};

template <class T, class Out, class I, int Columns>
__global__ void chunk_products(const I* __restrict__ indptr, const I* __restrict__ indices,
                               const T* __restrict__ values, i64 first_row, i64 rows,
                               const i64* __restrict__ tile_starts, i64 tiles, const i64* __restrict__ places,
                               const T* __restrict__ x, i64 width, i64 lanes, i64 chunk_bits, Out* __restrict__ partial) {
  const int bits = int(chunk_bits);
  const i64 chunk = warp_index(), begin = chunk << bits;
  if (begin < indptr[first_row] || begin >= indptr[first_row + rows]) return;
  const i64 row = first_row + run_of(indptr + first_row, rows, begin);
  if (chunk < first_shared_chunk(indptr[row], bits)) return;
  const i64 source = place_of(row, tile_starts, tiles, places).source;
  if (source < 0) return;
  const i64 end = least<i64>(begin + (1 << bits), indptr[row + 1]);
  Entries<T, I, Out, Columns> entries{indices, values, end, width, Columns > 1 ? kWarp : int(lanes)};
  for (i64 strip = 0; strip < width; strip += Columns * kWarp) {
    const i64 column = strip + lane_index() % entries.lanes;
    Out sum[Columns];
    entries.times(begin, end, x + source * width + column, int(width - column), sum);
    entries.merge_groups(sum);
#pragma unroll
    for (int c = 0; c < Columns; ++c)
      if (entries.group == 0 && column + c * kWarp < width) partial[chunk * width + column + c * kWarp] = sum[c];
  }
}

// Write each row's product, times `scale`. Row r goes to its tile's target plus local_rows[r], or
// to r - first_row if `local_rows` is null. A warp takes `run` rows, at most 32, and each of its
// first lanes looks up the bounds and the place of one of them.
template <class T, class Out, class I, int Columns>
__global__ void row_products(const I* __restrict__ indptr, const I* __restrict__ indices,
                             const T* __restrict__ values, i64 first_row, i64 rows,
                             const i64* __restrict__ tile_starts, i64 tiles, const i64* __restrict__ places,
                             const T* __restrict__ x, i64 width, i64 lanes, i64 chunk_bits, const Out* __restrict__ partial,
                             i64 run, const I* __restrict__ local_rows, double scale, Out* __restrict__ out) {
  const i64 top = warp_index() * run;
  if (top >= rows) return;
  const int count = int(least(run, rows - top)), bits = int(chunk_bits);
  const i64 mine = top + min(lane_index(), count - 1);
  const I my_begin = indptr[first_row + mine], my_end = indptr[first_row + mine + 1];
  Place place = place_of(first_row + mine, tile_starts, tiles, places);
  place.target = local_rows ? place.target + local_rows[first_row + mine] : mine;
  const Out factor = Out(scale);
  Entries<T, I, Out, Columns> entries{indices, values, __shfl_sync(kAllLanes, my_end, count - 1), width,
                                      Columns > 1 ? kWarp : int(lanes)};
  const int offset = lane_index() % entries.lanes;
  for (unsigned left = __ballot_sync(kAllLanes, lane_index() < count && place.source >= 0); left; left &= left - 1) {
    const int r = __ffs(left) - 1;
    const i64 begin = __shfl_sync(kAllLanes, my_begin, r), end = __shfl_sync(kAllLanes, my_end, r);
    const i64 source = places ? __shfl_sync(kAllLanes, place.source, r) : 0, shared = first_shared_chunk(begin, bits);
    Out* result = out + (local_rows ? __shfl_sync(kAllLanes, place.target, r) : top + r) * width;
    for (i64 column = offset; column - offset < width; column += Columns * kWarp) {
      Out sum[Columns];
      entries.times(begin, least(end, shared << bits), x + source * width + column, int(width - column), sum);
      if (shared << bits < end)
#pragma unroll
        for (int c = 0; c < Columns; ++c)
          for (i64 chunk = shared + entries.group; chunk << bits < end && column + c * kWarp < width; chunk += entries.groups)
            sum[c] += partial[chunk * width + column + c * kWarp];
      entries.merge_groups(sum);
#pragma unroll
      for (int c = 0; c < Columns; ++c)
        if (entries.group == 0 && column + c * kWarp < width) result[column + c * kWarp] = factor * sum[c];
    }
  }
}
