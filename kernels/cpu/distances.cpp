// Computes squared distances, either as a full matrix or fused with the search for each point's nearest
// centre.
#include "distances.h"

#include <limits>

#include "quantised.h"

namespace gs {
namespace {

// Sets out[j, i] = |x_i - y_j|^2, for points x and targets y.
template <class Block, class T = typename Block::Value>
void squared_distances(const typename Block::Arrays& points, const In<T>& given,
                       const Out<T>& out, int threads) {
  const Checks check("squared_distances", threads);
  const auto targets = Block::checked_targets(check, points, given, threads);
  const i64 n = Block::rows(points);
  check.shape("out", out, {targets.count, n});
  for_each_block<Block>(points, targets, kTargetRun, threads, [&](const Block& block, i64 first, i64 count, T* rows) {
    for (i64 top = 0; top < targets.count; top += kTargetRun) {
      if (top) checkpoint();
      const i64 run = std::min(kTargetRun, targets.count - top);
      block.products(top, run, rows);
      for (i64 j = 0; j < run; ++j) {
        finish_distances(block, count, targets, top + j, rows + j * Block::P);
        std::copy_n(rows + j * Block::P, count, out.data() + (top + j) * n + first);
      }
    }
  });
}

// Checks the outputs of a search for the nearest centres of n points.
void check_nearest(const Checks& check, i64 n, i64 centres, Shape labels, Shape distances) {
  check.shape("labels", labels, {kPositive, n});
  check.shape("distances", distances, {length(labels), n});
  check.require(centres > 0 && centres % length(labels) == 0, "targets", "hold equally many centres, at least one, for each row of labels");
}

// Writes each point's nearest centre and squared distance, for several k-means starts in one pass over
// the points. The targets hold the centres of one start after another.
template <class T>
void dense_nearest_centres(const Strided<T>& points, const In<T>& given,
                           const Out<i32>& labels, const Out<T>& distances, int threads) {
  const Checks check("dense_nearest_centres", threads);
  const auto targets = DenseBlock<T>::checked_targets(check, points, given, threads);
  check_nearest(check, length(points), targets.count, labels, distances);
  const i64 starts = labels.shape(0), n = labels.shape(1), k = targets.count / starts;
  const std::vector<T> norms(targets.norms, targets.norms + targets.count);
  const auto quantised = starts == 1 ? QuantisedTargets::if_faster(n, targets, norms.data(), threads) : nullptr;
  const Ranker<T> fresh(targets, norms.data(), quantised.get());
  for_each_block<DenseBlock<T>>(points, targets, 0, threads, [&, ranker = fresh](const DenseBlock<T>& block, i64 first, i64 count, T*) mutable {
    WorkCounter work;
    for (i64 s = 0; s < starts; ++s) {
      ranker.rank(block, count, s * k, k, [&](const Ranked<T>& ranked) {
        std::copy_n(ranked.winners, count, labels.data() + s * n + first);
        std::copy_n(ranked.distances, count, distances.data() + s * n + first);
      });
      work.add(count * k * targets.dims);
    }
  });
}

// Does what dense_nearest_centres does, for points in CSR form.
template <class T, class I, class Block = SparseBlock<T, I>>
void sparse_nearest_centres(const typename Block::Arrays& points, const In<T>& given,
                     const Out<i32>& labels, const Out<T>& distances, int threads) {
  constexpr i64 P = Block::P, lanes = kVectorBytes / sizeof(T), vectors = P / lanes;
  using Vector = typename VectorOf<T, lanes>::type;
  using Index = std::conditional_t<sizeof(T) == 4, i32, i64>;
  using Indices = typename VectorOf<Index, lanes>::type;
  const Checks check("sparse_nearest_centres", threads);
  const auto targets = Block::checked_targets(check, points, given, threads);
  check_nearest(check, Block::rows(points), targets.count, labels, distances);
  const i64 starts = labels.shape(0), n = labels.shape(1), k = targets.count / starts;
  const std::vector<T> norms(targets.norms, targets.norms + targets.count);
  for_each_block<Block>(points, targets, targets.count, threads, [&](const Block& block, i64 first, i64 count, T* products) {
    block.products(0, targets.count, products);
    for (i64 s = 0; s < starts; ++s, products += k * P) {
      const T* norm = norms.data() + s * k;
      Vector least[vectors];
      Indices which[vectors] = {};
      GS_UNROLL for (int v = 0; v < vectors; ++v) least[v] = Vector{} + std::numeric_limits<T>::infinity();
      for (i64 j = 0; j < k; ++j)
        GS_UNROLL for (int v = 0; v < vectors; ++v) {
          const Vector score = reinterpret_cast<const Vector*>(products + j * P)[v] + norm[j];
          which[v] = score < least[v] ? Indices{} + Index(j) : which[v];
          least[v] = score < least[v] ? score : least[v];
        }
      T best[P];
      Index chosen[P];
      std::memcpy(best, least, sizeof best), std::memcpy(chosen, which, sizeof chosen);
      int doubts = 0;
      for (i64 p = 0; p < P; ++p) best[p] += block.norms[p], doubts += best[p] < kDoubtful<T> * block.norms[p];
      for (i64 p = 0; doubts && p < count; ++p) {
        if (!(best[p] < kDoubtful<T> * block.norms[p])) continue;
        checkpoint();  // Every centre may have to be measured again.
        const T margin = best[p] - block.norms[p] + 256 * std::numeric_limits<T>::epsilon() * block.norms[p];
        best[p] = std::numeric_limits<T>::infinity();
        for (i64 j = 0; j < k; ++j)
          if (products[j * P + p] + norm[j] <= margin)
            if (const T distance = block.exact(p, s * k + j); distance < best[p]) best[p] = distance, chosen[p] = Index(j);
      }
      std::copy_n(chosen, count, labels.data() + s * n + first);
      std::copy_n(best, count, distances.data() + s * n + first);
    }
  });
}

}  // namespace

void bind_distances(nb::module_& module) {
  GS_DEF_POINTS(module, squared_distances);
  GS_DEF_FLOATS(module, dense_nearest_centres);
  GS_DEF_SPARSE(module, sparse_nearest_centres);
}

}  // namespace gs
