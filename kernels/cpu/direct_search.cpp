// Searches a point's candidates in a few dimensions, with the candidates along the vector lanes.
//
// A squared distance is ordered as its bits are. With a candidate's place in the last of them, one minimum
// of integers finds both the nearest candidate and its place.
#include <bit>
#include <limits>

#include "candidates.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

template <class T> using Key = std::conditional_t<sizeof(T) == 4, i32, i64>;
template <class T> using Keys = typename VectorOf<Key<T>, kLanes<T>>::type;
constexpr int kPlaceMask = (1 << kPlaceBits) - 1;

// The two least keys in each lane.
template <class T> struct TwoLeast {
  Keys<T> least, second;

  TwoLeast with(TwoLeast other) const {
    const Keys<T> loser = least > other.least ? least : other.least, next = second < other.second ? second : other.second;
    return {least < other.least ? least : other.least, loser < next ? loser : next};
  }
};

// Returns the two least keys of each of `lanes` points, one point to a lane, given all their lanes' keys.
template <class T, int Stride = 1> __attribute__((always_inline)) inline TwoLeast<T> across_lanes(const TwoLeast<T>* points) {
  if constexpr (Stride == kLanes<T>) {
    return *points;
  } else {
    const TwoLeast<T> a = across_lanes<T, 2 * Stride>(points), b = across_lanes<T, 2 * Stride>(points + Stride);
    return TwoLeast<T>{interleave<0>(a.least, b.least), interleave<0>(a.second, b.second)}.with(
        {interleave<1>(a.least, b.least), interleave<1>(a.second, b.second)});
  }
}

// Searches queries [begin, end). The table holds each list as [vector][dimension][lane].
template <int Dims, class T> void search_range(const Search<T> search, const T* table, i64 begin, i64 end) {
  if constexpr (Dims > 1)
    if (search.dims < Dims) return search_range<Dims - 1>(search, table, begin, end);
  constexpr i64 lanes = kLanes<T>;
  const i64 vectors = ceil_div(search.k, lanes), down = search.points.stride(0), across = search.points.stride(1);
  const T* points = search.points.data();
  const Keys<T> none = Keys<T>{} + std::bit_cast<Key<T>>(std::numeric_limits<T>::infinity());
  Keys<T> first_places;
  for (i64 lane = 0; lane < lanes; ++lane) first_places[lane] = lane;
  for (i64 top = begin; top < end; top += lanes) {
    const i64 count = std::min(lanes, end - top);
    TwoLeast<T> found[lanes];
    for (i64 q = 0; q < lanes; ++q) {
      const i64 query = top + std::min(q, count - 1);
      const T *x = points + search.row(query) * down, *entries = table + search.groups[query] * vectors * Dims * lanes;
      const auto keys_of = [&](i64 v) {
        Wide<T> squares = {};
        GS_UNROLL for (int d = 0; d < Dims; ++d) {
          const Wide<T> offsets = load(entries + (v * Dims + d) * lanes) - x[d * across];
          squares += offsets * offsets;
        }
        return (std::bit_cast<Keys<T>>(squares) & ~kPlaceMask) | (first_places + Key<T>(v * lanes));
      };
      TwoLeast<T> own{keys_of(0), none};
      for (i64 v = 1; v < vectors; ++v) own = own.with({keys_of(v), none});
      found[q] = own;
    }
    const TwoLeast<T> best = across_lanes(found);
    Key<T> places[lanes];
    T bounds[lanes];
    const Keys<T> place_vector = best.least & kPlaceMask, bound_vector = best.second & ~kPlaceMask;
    std::memcpy(places, &place_vector, sizeof places), std::memcpy(bounds, &bound_vector, sizeof bounds);
    // The keys have lost their last bits, so the winner is measured again.
    for (i64 q = 0; q < count; ++q) {
      const i32 label = search.candidates[search.groups[top + q] * search.k + places[q]];
      const T *x = points + search.row(top + q) * down, *centre = search.centres + label * Dims;
      T distance = 0;
      GS_UNROLL for (int d = 0; d < Dims; ++d) distance += (x[d * across] - centre[d]) * (x[d * across] - centre[d]);
      search.write(top + q, {label, distance, std::max(bounds[q], distance)});
    }
  }
}

}  // namespace

template <class T> void search_directly(const Search<T>& search, int threads) {
  constexpr i64 lanes = kLanes<T>;
  const i64 k = search.k, dims = search.dims, list_size = ceil_div(k, lanes) * dims * lanes;
  const Scratch<T> table(search.lists * list_size);
  parallel_ranges(threads, search.lists, grain_for(search.lists, 32 * list_size), [&](i64 begin, i64 end) {
    std::fill(&table[begin * list_size], &table[end * list_size], std::numeric_limits<T>::infinity());
    for (i64 list = begin; list < end; ++list)
      for (i64 j = 0; j < k; ++j) {
        const T* centre = search.centres + search.candidates[list * k + j] * dims;
        T* column = &table[list * list_size + j / lanes * dims * lanes + j % lanes];
        for (i64 d = 0; d < dims; ++d) column[d * lanes] = centre[d];
      }
  });
  parallel_ranges(threads, search.n, std::min<i64>(grain_for(search.n, 256 + 2 * list_size, lanes), 1 << 14),
                  [&](i64 begin, i64 end) { search_range<kMostDirectDims>(search, table.data(), begin, end); });
}

template void search_directly(const Search<float>&, int);
template void search_directly(const Search<double>&, int);

}  // namespace gs
