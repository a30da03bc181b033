// Finds each dense point's nearest other points. A pair's distance is computed once, and offered to both.
#include <atomic>
#include <limits>
#include <thread>

#include "distances.h"

namespace gs {
namespace {

// Holds each point's k nearest neighbours so far. They are ordered by distance and then by index, so the
// order in which the threads offer them does not matter.
template <class T> class Shortlists {
 public:
  Shortlists(i64 n, i64 k, i64* indices, T* squares, int threads) : k_(k), indices_(indices), squares_(squares), worst_(n), locks_(n) {
    parallel_ranges(threads, n, ceil_div(1 << 16, k), [&](i64 begin, i64 end) {
      std::fill(indices + begin * k, indices + end * k, 0);
      std::fill(squares + begin * k, squares + end * k, std::numeric_limits<T>::infinity());
      for (i64 point = begin; point < end; ++point) worst_[point].store(squares[point * k], std::memory_order_relaxed);
    });
  }

  // Returns a distance beyond which an offer to this point is in vain.
  T worst(i64 point) const { return worst_[point].load(std::memory_order_relaxed); }

  void offer(i64 point, T square, i64 index) {
    if (square > worst(point)) return;
    while (locks_[point].test_and_set(std::memory_order_acquire)) std::this_thread::yield();
    T* squares = squares_ + point * k_;
    i64 *indices = indices_ + point * k_, place = k_;
    for (; place > 0 && std::pair(square, index) < std::pair(squares[place - 1], indices[place - 1]); --place)
      if (place < k_) squares[place] = squares[place - 1], indices[place] = indices[place - 1];
    if (place < k_) squares[place] = square, indices[place] = index;
    worst_[point].store(squares[k_ - 1], std::memory_order_relaxed);
    locks_[point].clear(std::memory_order_release);
  }

 private:
  i64 k_, *indices_;
  T* squares_;
  std::vector<std::atomic<T>> worst_;
  std::vector<std::atomic_flag> locks_;
};

// Writes each point's nearest other points. The targets must be the points themselves, in C order.
template <class T>
void nearest_neighbours(const Strided<T>& points, const In<T>& given, const Out<i64>& indices, const Out<T>& distances, int threads) {
  constexpr i64 P = kPoints<T>;
  const Checks check("nearest_neighbours", threads);
  const auto targets = DenseBlock<T>::checked_targets(check, points, given, threads);
  const i64 n = points.shape(0);
  check.shape("targets", given, {n, targets.dims});
  check.shape("indices", indices, {n, kAny});
  const i64 k = indices.shape(1);
  check.shape("distances", distances, {n, k});
  if (!k) return;
  Shortlists<T> lists(n, k, indices.data(), distances.data(), threads);
  parallel_for(threads, ceil_div(n, P), [&](i64 task, int) {
    const i64 first = task * P, count = std::min(P, n - first);
    DenseBlock<T> block(points, targets);
    const Scratch<T> rows(kTargetRun * P);
    block.load(first, count);
    T worst[P] = {};
    for (i64 top = first; top < n; top += kTargetRun) {
      checkpoint();
      for (i64 p = 0; p < count; ++p) worst[p] = lists.worst(first + p);
      block.products(top, std::min(kTargetRun, n - top), rows.data());
      for (i64 j = top; j < std::min(top + kTargetRun, n); ++j) {
        T* row = &rows[(j - top) * P];
        finish_distances(block, count, targets, j, row);
        const T own = lists.worst(j);
        std::uint64_t close = 0;
        for (i64 p = 0; p < P; ++p) close |= std::uint64_t(row[p] <= std::max(worst[p], own)) << p;
        for (; close; close &= close - 1)
          if (const i64 p = __builtin_ctzll(close); first + p < j) lists.offer(first + p, row[p], j), lists.offer(j, row[p], first + p);
      }
    }
  });
}

}  // namespace

void bind_neighbours(nb::module_& module) { GS_DEF_FLOATS(module, nearest_neighbours); }

}  // namespace gs
