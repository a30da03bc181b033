// Several sparse vectors side by side, one in each SIMD lane, for products of sparse rows with a sparse
// matrix. Rows that reach the same columns then share the work, as do all the neighbours of a hub.
#pragma once

#include <vector>

#include "checkpoint.h"
#include "simd.h"

namespace gs {

// One cache line of lanes.
template <class T> struct alignas(kCacheLine) Line {
  static constexpr int kParts = kCacheLine / kVectorBytes;
  static constexpr i64 kCount = kCacheLine / sizeof(T);
  Wide<T> parts[kParts];

  T& operator[](i64 lane) { return reinterpret_cast<T*>(parts)[lane]; }
  T operator[](i64 lane) const { return reinterpret_cast<const T*>(parts)[lane]; }

  static Line all(T value) {
    Line line;
    GS_UNROLL for (int p = 0; p < kParts; ++p) line.parts[p] = value - Wide<T>{};
    return line;
  }
  // Returns this line plus factor * other.
  Line plus(T factor, const Line& other) const {
    Line sum;
    GS_UNROLL for (int p = 0; p < kParts; ++p) sum.parts[p] = parts[p] + factor * other.parts[p];
    return sum;
  }
  // Returns whether any lane is at least the other line's.
  bool reaches(const Line& other) const {
    auto mask = parts[0] >= other.parts[0];
    GS_UNROLL for (int p = 1; p < kParts; ++p) mask |= parts[p] >= other.parts[p];
    return any(mask);
  }
  bool is_zero() const {
    auto mask = parts[0] != 0;
    GS_UNROLL for (int p = 1; p < kParts; ++p) mask |= parts[p] != 0;
    return !any(mask);
  }
};

// Holds a Line for each index that has been touched. An untouched index costs only its slot number.
template <class T, class I> class SparseLanes {
 public:
  explicit SparseLanes(i64 size) : slots_(size), indices_(1), lines_(1) {}

  bool holds(i64 index) const { return slots_[index]; }
  // Returns an index's line, which is zero if it is untouched.
  const Line<T>& find(i64 index) const { return lines_[slots_[index]]; }

  Line<T>& touch(I index) {
    reserve(1);
    return lines_[slot_of(index)];
  }

  // Adds values[e] * factor to the line of indices[e], for `count` distinct indices.
  void add(const I* indices, const T* values, i64 count, const Line<T> factor) {
    constexpr int batch = 4;  // All of a batch's loads come before its stores; see scatter_row in csr.h.
    reserve(count);
    Line<T>* lines = lines_.data();
    const I* slots = slots_.data();
    i64 e = 0;
    for (; e + batch <= count; e += batch) {
      I found[batch];
      Line<T> sums[batch];
      bool all_held = true;
      GS_UNROLL for (int i = 0; i < batch; ++i) found[i] = slots[indices[e + i]], all_held &= found[i] != 0;
      if (!all_held) GS_UNROLL for (int i = 0; i < batch; ++i) found[i] = slot_of(indices[e + i]);
      GS_UNROLL for (int i = 0; i < batch; ++i) sums[i] = lines[found[i]].plus(values[e + i], factor);
      GS_UNROLL for (int i = 0; i < batch; ++i) lines[found[i]] = sums[i];
    }
    for (; e < count; ++e) {
      Line<T>& line = lines[slot_of(indices[e])];
      line = line.plus(values[e], factor);
    }
  }

  // Prefetches the first slots that a later `add` will need, unless all slots fit in cache.
  void expect(const I* indices, i64 count) const {
    constexpr i64 cached_slots = 1 << 17, most = 128;
    if (i64(slots_.size()) > cached_slots)
      for (i64 e = 0; e < std::min(count, most); ++e) prefetch(&slots_[indices[e]]);
  }

  // Calls visit(index, line) for the touched indices, in the order of their first touches. It prefetches
  // their rows of a table that the visits read.
  template <class Visit> void for_each(const T* table, i64 width, Visit visit) {
    constexpr i64 ahead = 24;
    serial_ranges(1, used_, [&](i64 begin, i64 end) {
      for (i64 slot = begin; slot < end; ++slot) {
        prefetch(table + indices_[std::min(slot + ahead, end - 1)] * width);
        visit(indices_[slot], lines_[slot]);
      }
    });
  }

  // Returns the touched indices in ascending order. Sums in that order do not depend on the other lanes.
  const std::vector<I>& sorted() {
    constexpr i64 slots_per_sorted = 32;  // Sorting an index takes as long as passing so many slots.
    sorted_.resize(used_);
    if (used_ * slots_per_sorted < i64(slots_.size())) {
      std::copy_n(indices_.begin() + 1, used_ - 1, sorted_.begin());
      std::sort(sorted_.begin(), sorted_.end() - 1);
    } else {
      for (i64 index = 0, next = 0; index < i64(slots_.size()); ++index) sorted_[next] = I(index), next += slots_[index] != 0;
    }
    sorted_.pop_back();
    return sorted_;
  }

  void clear() {
    for (i64 slot = 1; slot < used_; ++slot) slots_[indices_[slot]] = 0;
    used_ = 1;
  }

 private:
  // Makes room for so many more lines. Line 0 stands for none and is zero, and one spare follows the last.
  void reserve(i64 more) {
    const i64 most = slots_.size() + 2, needed = std::min(used_ + more + 1, most);
    if (needed <= i64(lines_.size())) [[likely]] return;
    const i64 size = std::min(2 * needed, most);
    lines_.reserve(size), lines_.resize(size), indices_.resize(size);
  }

  // Returns an index's slot, and gives it a new one if it has none. A branch would often be mispredicted.
  I slot_of(I index) {
    const I held = slots_[index], slot = held ? held : I(used_);
    indices_[used_] = index, lines_[used_] = {};
    used_ += !held;
    return slots_[index] = slot;
  }

  std::vector<I> slots_, indices_, sorted_;
  std::vector<Line<T>> lines_;
  i64 used_ = 1;
};

}  // namespace gs
