// What the two searches of nearest_among share.
#pragma once

#include "binding.h"

namespace gs {

template <class T> struct Nearest {
  i32 label;
  T distance, runner_up;
};

// The arrays of one call of nearest_among.
template <class T> struct Search {
  const Strided<T>& points;
  const T* centres;
  const i32 *candidates, *groups;
  const i64* rows;  // It is null if all points are queries.
  i64 n, lists, k, dims;
  i32* labels;
  T *distances, *runners_up;

  i64 row(i64 query) const { return rows ? rows[query] : query; }
  void write(i64 query, Nearest<T> found) const { labels[query] = found.label, distances[query] = found.distance, runners_up[query] = found.runner_up; }
};

// A direct search holds a candidate's place in this many of the last bits of its distance.
constexpr int kPlaceBits = 6;
// In up to this many dimensions, it is faster than grouping the points.
constexpr int kMostDirectDims = 4;

// Compares each query with its own list of candidates.
template <class T> void search_directly(const Search<T>& search, int threads);

}  // namespace gs
