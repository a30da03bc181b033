// Finds the nearest two targets of each point in a dense block. Scores are compared while they are still
// in registers, which in few dimensions is several times as fast as storing them first.
#pragma once

#include <limits>

#include "distances.h"

namespace gs {

template <class T> struct Ranked {
  using Index = std::conditional_t<sizeof(T) == 4, i32, i64>;
  alignas(kCacheLine) T distances[kPoints<T>], runners_up[kPoints<T>];  // A runner-up's distance is a lower bound.
  alignas(kCacheLine) Index winners[kPoints<T>];                        // These count from the first target ranked.
};

template <class T> class Ranking : public Ranked<T> {
  static constexpr i64 P = kPoints<T>, lanes = kVectorBytes / sizeof(T), line = kCacheLine / sizeof(T);
  static constexpr T kRounding = 32 * std::numeric_limits<T>::epsilon();
  using Vector = typename VectorOf<T, lanes>::type;
  using Index = typename Ranked<T>::Index;
  using Indices = typename VectorOf<Index, lanes>::type;

 public:
  using Ranked<T>::distances, Ranked<T>::runners_up, Ranked<T>::winners;

  // Ranks targets [first, first + k). `norms` holds the targets' squared distances from the origin.
  Ranking(const DenseBlock<T>& block, i64 count, const Targets<T>& targets, const T* norms, i64 first, i64 k)
      : block_(block), shifted_(targets.shifted + first * targets.dims), norms_(norms + first), dims_(targets.dims), k_(k),
        fetched_(first ? P : 0) {
    for (i64 p = 0; p < block.width; p += kTileVectors * lanes) rank_strip<kTileVectors>(p);
    int doubts = 0;
    for (i64 p = 0; p < block.width; ++p) {
      distances[p] += block.norms[p], runners_up[p] += (1 - kRounding) * block.norms[p];
      doubts += distances[p] < kDoubtful<T> * block.norms[p];
    }
    for (i64 p = 0; doubts && p < count; ++p) {
      if (!(distances[p] < kDoubtful<T> * block.norms[p])) continue;
      const bool tied = runners_up[p] <= distances[p] + 8 * kRounding * block.norms[p];
      if (tied) checkpoint();  // Every target is about to be measured again.
      distances[p] = block.exact(p, first + winners[p]);
      for (i64 j = k - 1; tied && j >= 0; --j)
        if (const T exact = block.exact(p, first + j); exact <= distances[p]) distances[p] = exact, winners[p] = Index(j);
    }
    for (i64 p = 0; p < block.width; ++p) runners_up[p] = std::max(runners_up[p], distances[p]);
  }

 private:
  template <int V> void rank_strip(i64 p) {
    if constexpr (V > 1)
      if (p + V * lanes > block_.width) return rank_strip<V - 1>(p);
    std::fill_n(distances + p, V * lanes, std::numeric_limits<T>::infinity());
    std::fill_n(runners_up + p, V * lanes, std::numeric_limits<T>::infinity());
    std::fill_n(winners + p, V * lanes, 0);
    WorkCounter work;
    for (i64 top = 0; top < k_; top += kTileRows, fetched_ += 2 * line) {
      fetched_ < P && dims_ >= line ? rank_tile<V, true>(p, top) : rank_tile<V, false>(p, top);
      work.add(kTileRows * V * lanes * dims_);
    }
  }

  // Ranks one tile of targets. The first tiles also prefetch the next block's points: at each step, one
  // cache line from each of two rows.
  template <int V, bool Fetch> __attribute__((noinline)) void rank_tile(i64 p, i64 top) {
    const T* target[kTileRows];
    Vector sum[kTileRows][V];
    GS_UNROLL for (int r = 0; r < kTileRows; ++r) {
      target[r] = shifted_ + std::min(top + r, k_ - 1) * dims_;
      const T norm = top + r < k_ ? norms_[top + r] : std::numeric_limits<T>::infinity();
      GS_UNROLL for (int v = 0; v < V; ++v) sum[r][v] = norm - Vector{};
    }
    const T *column = block_.flipped() + p, *const *ahead = block_.ahead + (Fetch ? fetched_ : 0);
    for (i64 d = 0, dims = dims_, width = block_.width; d < dims; ++d, column += width) {
      if constexpr (Fetch)
        GS_UNROLL for (int half = 0; half < 2; ++half) __builtin_prefetch(ahead[half * line + (d & (line - 1))] + (d | (line - 1)), 0, 2);
      Vector entries[V];
      GS_UNROLL for (int v = 0; v < V; ++v) entries[v] = reinterpret_cast<const Vector*>(column)[v];
      GS_UNROLL for (int r = 0; r < kTileRows; ++r)
        GS_UNROLL for (int v = 0; v < V; ++v) sum[r][v] += target[r][d] * entries[v];
    }
    GS_UNROLL for (int v = 0; v < V; ++v) {
      Vector least = reinterpret_cast<Vector*>(distances + p)[v], next = reinterpret_cast<Vector*>(runners_up + p)[v];
      Indices which = reinterpret_cast<Indices*>(winners + p)[v];
      GS_UNROLL for (int r = 0; r < kTileRows; ++r) {
        // No comparison is used twice, so that these compile to min and max, not to slower blends.
        const Vector score = sum[r][v], loser = score > least ? score : least, winner = score < least ? score : least;
        next = loser < next ? loser : next;
        which = winner != least ? Indices{} + Index(top + r) : which;
        least = winner;
      }
      reinterpret_cast<Vector*>(distances + p)[v] = least, reinterpret_cast<Vector*>(runners_up + p)[v] = next;
      reinterpret_cast<Indices*>(winners + p)[v] = which;
    }
  }

  const DenseBlock<T>& block_;
  const T *shifted_, *norms_;
  i64 dims_, k_, fetched_;
};

}  // namespace gs
