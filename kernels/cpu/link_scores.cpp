// Scores links along sparse paths, by the formula of backends/paths.py. Each SIMD lane takes one query.
// Only the columns that a path reaches are all visited. The others are tried in the order of a bound on
// their scores, until none can enter a list, so the result is exact and the time seldom grows with n.
#include <nanobind/stl/tuple.h>

#include <array>
#include <cmath>
#include <limits>
#include <optional>

#include "binding.h"
#include "parallel.h"
#include "sparse_lanes.h"

namespace gs {
namespace {

template <class T, class I> using CsrArrays = std::tuple<In<I>, In<I>, In<T>>;
// These are second_weights, scales, offsets, basis, labels and coordinates.
template <class T> using DenseArrays = std::tuple<In<T>, In<T>, In<T>, In<T>, In<i32>, In<T>>;

// A checked CSR matrix. The names are those of its three arrays in error messages.
template <class T, class I> struct Rows {
  const I *indptr, *indices;
  const T* values;

  Rows(const Checks& check, const CsrArrays<T, I>& arrays, i64 rows, std::array<const char*, 3> names) {
    const auto& [starts, columns, entries] = arrays;
    check.shape(names[0], starts, {rows + 1});
    check.shape(names[1], columns, {kAny});
    check.shape(names[2], entries, {length(columns)});
    check.span(names[0], starts.data()[0], starts.data()[rows], length(columns));
    indptr = starts.data(), indices = columns.data(), values = entries.data();
  }
};

template <class T> struct Dense {
  const T *second_weights, *scales, *offsets, *basis, *coordinates;
  const i32* labels;
  i64 middles, columns, queries, clusters, width;

  Dense(const Checks& check, const DenseArrays<T>& arrays) {
    const auto& [weights_in, scales_in, offsets_in, basis_in, labels_in, coordinates_in] = arrays;
    check.shape("second_weights", weights_in, {kAny});
    check.shape("basis", basis_in, {kAny, kAny});
    middles = length(weights_in), columns = length(basis_in), width = length(basis_in, 1);
    check.shape("scales", scales_in, {columns});
    check.shape("shifts", offsets_in, {columns});
    check.shape("labels", labels_in, {columns});
    check.shape("coordinates", coordinates_in, {kAny, kPositive, width});
    queries = length(coordinates_in), clusters = length(coordinates_in, 1);
    second_weights = weights_in.data(), scales = scales_in.data(), offsets = offsets_in.data();
    basis = basis_in.data(), labels = labels_in.data(), coordinates = coordinates_in.data();
  }
};

// The arguments that both kernels take. `listed` has some columns for each query.
template <class T, class I> struct Problem : Dense<T> {
  Rows<T, I> second, last, near, far;
  const I *listed_indptr, *listed;

  Problem(const Checks& check, const CsrArrays<T, I>& second, const CsrArrays<T, I>& last, const CsrArrays<T, I>& near,
          const CsrArrays<T, I>& far, const DenseArrays<T>& dense, const In<I>& indptr, const In<I>& indices)
      : Dense<T>(check, dense),
        second(check, second, this->columns, {"second_indptr", "second_indices", "second_values"}),
        last(check, last, this->middles, {"last_indptr", "last_indices", "last_values"}),
        near(check, near, this->queries, {"near_indptr", "near_indices", "near_values"}),
        far(check, far, this->queries, {"far_indptr", "far_indices", "far_values"}),
        listed_indptr(indptr.data()), listed(indices.data()) {
    check.shape("indptr", indptr, {this->queries + 1});
    check.pattern(indptr, indices);
  }
};

// Returns a column's scores without their low-rank part, given its sums over paths.
template <class T> Line<T> sparse_part(const Line<T>& sums, T scale, T offset) { return Line<T>::all(offset).plus(scale, sums); }

// A worker's memory, which holds the scores of one line of queries at a time.
template <class T, class I> class Scores {
 public:
  SparseLanes<T, I> sums;  // Each column's sum over its paths.

  explicit Scores(const Problem<T, I>& problem)
      : sums(problem.columns), p_(problem), middles_(problem.middles), coordinates_(problem.clusters * problem.width) {}

  // Takes the queries [first, first + count).
  void load(i64 first, i64 count) {
    sums.clear(), middles_.clear();
    start(p_.far, first, count, sums);
    step(sums, p_.second, middles_);
    middles_.for_each(p_.second_weights, 1, [&](I middle, Line<T>& line) { line = Line<T>{}.plus(p_.second_weights[middle], line); });
    start(p_.near, first, count, middles_);
    sums.clear();
    step(middles_, p_.last, sums);
    const i64 size = coordinates_.size();
    for (i64 lane = 0; lane < Line<T>::kCount; ++lane)
      for (i64 c = 0; c < size; ++c) coordinates_[c][lane] = lane < count ? p_.coordinates[(first + lane) * size + c] : 0;
  }

  Line<T> plus_low_rank(i64 column, Line<T> even) const {
    const Line<T>* coordinates = coordinates_.data() + p_.labels[column] * p_.width;
    const T* row = p_.basis + column * p_.width;
    Line<T> odd = {};
    i64 d = 0;
    for (; d + 2 <= p_.width; d += 2) even = even.plus(row[d], coordinates[d]), odd = odd.plus(row[d + 1], coordinates[d + 1]);
    if (d < p_.width) even = even.plus(row[d], coordinates[d]);
    return even.plus(1, odd);
  }

  // Returns the norms of the coordinates in a cluster, raised enough to cover the rounding of a product.
  Line<T> coordinate_norms(i64 cluster) const {
    Line<T> norms = {};
    for (i64 d = 0; d < p_.width; ++d)
      for (i64 lane = 0; lane < Line<T>::kCount; ++lane) {
        const T value = coordinates_[cluster * p_.width + d][lane];
        norms[lane] += value * value;
      }
    for (i64 lane = 0; lane < Line<T>::kCount; ++lane) norms[lane] = T(1.001) * std::sqrt(norms[lane]);
    return norms;
  }

 private:
  void start(const Rows<T, I>& rows, i64 first, i64 count, SparseLanes<T, I>& into) {
    for (i64 lane = 0; lane < count; ++lane)
      for (i64 e = rows.indptr[first + lane]; e < rows.indptr[first + lane + 1]; ++e) into.touch(rows.indices[e])[lane] += rows.values[e];
  }

  // Adds the product of `from` with the links to `into`.
  void step(SparseLanes<T, I>& from, const Rows<T, I>& links, SparseLanes<T, I>& into) {
    constexpr i64 ahead = 4;
    const std::vector<I>& nodes = from.sorted();
    const i64 count = nodes.size();
    for (i64 t = 0; t < count; ++t) {
      const I later = nodes[std::min(t + ahead, count - 1)];
      prefetch(links.indptr + nodes[std::min(t + 2 * ahead, count - 1)]), prefetch(&from.find(later));
      prefetch(links.indices + links.indptr[later]), prefetch(links.values + links.indptr[later]);
      const I next = nodes[std::min(t + 1, count - 1)];
      into.expect(links.indices + links.indptr[next], links.indptr[next + 1] - links.indptr[next]);
      const Line<T>& line = from.find(nodes[t]);
      if (line.is_zero()) continue;
      const i64 begin = links.indptr[nodes[t]], size = links.indptr[nodes[t] + 1] - begin;
      into.add(links.indices + begin, links.values + begin, size, line);
      work_.add(size + 1);
    }
  }

  const Problem<T, I>& p_;
  SparseLanes<T, I> middles_;
  std::vector<Line<T>> coordinates_;
  WorkCounter work_;
};

// Calls body(scores, first, count) for each line of queries, once their sums are loaded.
template <class T, class I, class Body> void for_each_line(const Problem<T, I>& problem, int threads, Body body) {
  constexpr i64 lanes = Line<T>::kCount;
  std::vector<std::optional<Scores<T, I>>> workers(threads);
  parallel_for(threads, ceil_div(problem.queries, lanes), [&](i64 task, int worker) {
    Scores<T, I>& scores = workers[worker] ? *workers[worker] : workers[worker].emplace(problem);
    const i64 first = task * lanes, count = std::min(lanes, problem.queries - first);
    scores.load(first, count);
    body(scores, first, count);
  });
}

// The best columns so far of each lane, in heaps with the worst on top. A column is known by its place in
// the order of the scan, and of equal scores the earlier place wins.
template <class T> class Leaders {
  using Entry = std::pair<T, i64>;  // The negated score, and the place.
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();

 public:
  Line<T> least = Line<T>::all(kInfinity);  // The score that a column must reach.

  Leaders(i64 lanes, i64 size) : lanes_(lanes), size_(size), heaps_(lanes * size, {std::numeric_limits<T>::max(), -1}) {
    for (i64 lane = 0; lane < lanes; ++lane) least[lane] = -heaps_[0].first;
  }

  // Returns whether any lane would take a column with these scores, at this place.
  bool admit(const Line<T>& scores, i64 place) const {
    if (!scores.reaches(least)) return false;
    for (i64 lane = 0; lane < lanes_; ++lane)
      if (Entry(-scores[lane], place) < heaps_[lane * size_]) return true;
    return false;
  }

  void offer(const Line<T>& scores, i64 place) {
    if (!scores.reaches(least)) return;
    for (i64 lane = 0; lane < lanes_; ++lane) {
      Entry* heap = &heaps_[lane * size_];
      const Entry entry(-scores[lane], place);
      if (scores[lane] < least[lane] || !(entry < *heap)) continue;
      std::pop_heap(heap, heap + size_);
      heap[size_ - 1] = entry;
      std::push_heap(heap, heap + size_);
      least[lane] = -heap->first;
    }
  }

  void write(const i64* order, i64* columns, T* scores) {
    for (i64 lane = 0; lane < lanes_; ++lane) std::sort_heap(&heaps_[lane * size_], &heaps_[lane * size_] + size_);
    for (const auto& [cost, place] : heaps_) *columns++ = place < 0 ? -1 : order[place], *scores++ = place < 0 ? -kInfinity : -cost;
  }

 private:
  i64 lanes_, size_;
  std::vector<Entry> heaps_;
};

enum Trait { kScale, kOffset, kNorm, kCluster, kTraits };

// Writes each query's best columns other than its listed ones. `_scan_order` of cpu/links.py describes the
// arguments from cluster_offsets to largest.
template <class T, class I>
void best_scores(const CsrArrays<T, I>& second, const CsrArrays<T, I>& last, const CsrArrays<T, I>& near, const CsrArrays<T, I>& far,
                 const DenseArrays<T>& dense, const In<I>& indptr, const In<I>& indices, const In<i64>& cluster_offsets,
                 const In<i64>& order, const In<i64>& position, const In<T>& traits, const In<T>& largest, const Out<i64>& columns,
                 const Out<T>& out, int threads) {
  const Checks check("best_scores", threads);
  const Problem<T, I> p(check, second, last, near, far, dense, indptr, indices);
  check.shape("cluster_offsets", cluster_offsets, {p.clusters + 1});
  check.offsets("cluster_offsets", cluster_offsets, p.columns);
  check.shape("order", order, {p.columns});
  check.shape("position", position, {p.columns});
  check.shape("traits", traits, {p.columns, kTraits});
  check.shape("largest", largest, {p.columns, 2});
  check.shape("columns", columns, {p.queries, kPositive});
  const i64 size = length(columns, 1);
  check.shape("out", out, {p.queries, size});

  for_each_line(p, threads, [&](Scores<T, I>& scores, i64 first, i64 count) {
    for (i64 lane = 0; lane < count; ++lane)
      for (i64 e = p.listed_indptr[first + lane]; e < p.listed_indptr[first + lane + 1]; ++e)
        scores.sums.touch(p.listed[e])[lane] = -std::numeric_limits<T>::infinity();
    std::vector<Line<T>> reach(p.clusters);
    for (i64 cluster = 0; cluster < p.clusters; ++cluster) reach[cluster] = scores.coordinate_norms(cluster);
    Leaders<T> leaders(count, size);
    WorkCounter work;
    const auto consider = [&](i64 column, const Line<T>& sum) {
      const T* trait = traits.data() + column * kTraits;
      const Line<T> sparse = sparse_part(sum, trait[kScale], trait[kOffset]);
      if (!sparse.plus(trait[kNorm], reach[i64(trait[kCluster])]).reaches(leaders.least)) return;
      leaders.offer(scores.plus_low_rank(column, sparse), position.data()[column]);
      work.add(p.width * count);
    };
    scores.sums.for_each(traits.data(), kTraits, consider);
    for (i64 cluster = 0; cluster < p.clusters; ++cluster)
      for (i64 place = cluster_offsets.data()[cluster]; place < cluster_offsets.data()[cluster + 1]; ++place) {
        const T* most = largest.data() + 2 * place;
        if (!leaders.admit(Line<T>::all(most[1]).plus(most[0], reach[cluster]), place)) break;
        if (const i64 column = order.data()[place]; !scores.sums.holds(column)) consider(column, {});
        work.add(count);
      }
    leaders.write(order.data(), columns.data() + first * size, out.data() + first * size);
  });
}

// Writes each query's scores at its listed columns.
template <class T, class I>
void scores_at(const CsrArrays<T, I>& second, const CsrArrays<T, I>& last, const CsrArrays<T, I>& near, const CsrArrays<T, I>& far,
               const DenseArrays<T>& dense, const In<I>& indptr, const In<I>& indices, const Out<T>& out, int threads) {
  const Checks check("scores_at", threads);
  const Problem<T, I> p(check, second, last, near, far, dense, indptr, indices);
  check.shape("out", out, {length(indices)});
  for_each_line(p, threads, [&](const Scores<T, I>& scores, i64 first, i64 count) {
    WorkCounter work;
    for (i64 lane = 0; lane < count; ++lane)
      for (i64 e = p.listed_indptr[first + lane]; e < p.listed_indptr[first + lane + 1]; ++e) {
        const I column = p.listed[e];
        out.data()[e] = scores.plus_low_rank(column, sparse_part(scores.sums.find(column), p.scales[column], p.offsets[column]))[lane];
        work.add(1 + p.width * count);
      }
  });
}

}  // namespace

void bind_link_scores(nb::module_& module) {
  GS_DEF_SPARSE(module, best_scores);
  GS_DEF_SPARSE(module, scores_at);
}

}  // namespace gs
