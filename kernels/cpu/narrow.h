// Products of a dense matrix's rows with a panel that is too narrow to fill a vector. The vectors run
// along the rows instead, and the panel's columns are taken four at a time.
#pragma once

#include "checkpoint.h"
#include "simd.h"

namespace gs {

constexpr i64 kGroup = 4;

// Some contiguous rows. Their length is at least one vector's.
template <class T> struct Rows {
  const T* data;
  i64 stride, count, length;

  i64 vectors() const { return (length + kLanes<T> - 1) / kLanes<T>; }
};

// Memory that is prefetched a little at each step of the products.
struct Ahead {
  const char* address;
  i64 pace;  // The bytes of each step, which are at most 3 cache lines.
};

// A panel with a row for each entry of those rows, held by columns as [group][vector][column][lane].
// Like the rows' last vector, its own ends at the last entry and so overlaps the one before.
template <class T> class Columns {
  static constexpr i64 lanes = kLanes<T>;

 public:
  const i64 length, width, groups, vectors;

  Columns(i64 length, i64 width)
      : length(length), width(width), groups((width + kGroup - 1) / kGroup), vectors((length + lanes - 1) / lanes),
        data_(size()) {}

  i64 pitch() const { return groups * kGroup; }
  i64 size() const { return groups * vectors * kGroup * lanes; }
  T* data() const { return data_.data(); }
  Wide<T>* group(i64 number) const { return reinterpret_cast<Wide<T>*>(data()) + number * vectors * kGroup; }
  void clear() { fill_zeros(data(), size()); }

  // Returns the place in data() of the panel's entry. The overlapping lanes are never named.
  i64 place(i64 row, i64 column) const {
    const i64 vector = row / lanes, lane = vector + 1 < vectors ? row % lanes : row - (length - lanes);
    return ((column / kGroup * vectors + vector) * kGroup + column % kGroup) * lanes + lane;
  }

  // Calls visit(row, column, place) for each of the panel's entries.
  template <class Visit> void for_each(Visit visit) const {
    for (i64 column = 0; column < width; ++column)
      for (i64 top = 0; top < length; top += lanes)
        for (i64 row = top, at = place(top, column), end = std::min(top + lanes, length); row < end; ++row) visit(row, column, at++);
  }

  void load(const T* panel) {
    clear();
    for_each([&](i64 row, i64 column, i64 at) { data_[at] = panel[row * width + column]; });
  }

 private:
  Scratch<T> data_;
};

// Returns the prefetching of the rows that follow these, spread over so many calls of the functions below.
template <class T> Ahead ahead_of(Rows<T> a, i64 groups, i64 calls);

// Adds a x to `out`, whose rows have x.pitch() entries.
template <class T> void add_dots(Rows<T> a, const Columns<T>& x, T* out, Ahead& ahead);

// Adds a' y to `out`. The rows of y have out.pitch() entries.
template <class T> void add_multiples(Rows<T> a, const T* y, Columns<T>& out, Ahead& ahead);

}  // namespace gs
