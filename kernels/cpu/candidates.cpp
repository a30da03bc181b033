// Finds the two nearest centres among each point's candidates. Points that share a list of candidates
// are grouped, so that one matrix product serves them all. In a few dimensions grouping would cost more
// than the products, and each point meets its own list directly.
#include "candidates.h"

#include "quantised.h"

namespace gs {
namespace {

// A search in 8 bits gives a looser bound on the runner-up, which costs Hamerly's method more than it
// saves with fewer centres than this.
constexpr i64 kLeastToQuantise = 256;

// Holds one list of candidate centres, shifted so that their mean is the origin.
template <class T> class List {
 public:
  List(i64 count, i64 dims) : exact_(count * dims), shifted_(count * dims), origin_(dims), norms(count),
                              targets{exact_.data(), shifted_.data(), nullptr, origin_.data(), count, dims} {}

  void load(const T* centres, const i32* chosen) {
    const i64 count = targets.count, dims = targets.dims;
    T* __restrict origin = origin_.data();
    std::fill_n(origin, dims, T(0));
    for (i64 j = 0; j < count; ++j) {
      T* __restrict copy = &exact_[j * dims];
      const T* centre = centres + chosen[j] * dims;
      for (i64 d = 0; d < dims; ++d) origin[d] += (copy[d] = centre[d]) * (T(1) / count);
    }
    for (i64 j = 0; j < count; ++j) {
      T* __restrict row = &shifted_[j * dims];
      for (i64 d = 0; d < dims; ++d) row[d] = -2 * (exact_[j * dims + d] - origin[d]);
      norms[j] = sum_of(dims, [=](i64 d) { return row[d] * row[d]; }) / 4;
    }
  }

 private:
  Scratch<T> exact_, shifted_, origin_;

 public:
  Scratch<T> norms;
  const Targets<T> targets;
};

// A counting sort of the queries by group. The order is the same for any number of bands.
class Grouping {
 public:
  std::vector<i64> ends;  // The place at which each group ends.

  Grouping(const i32* groups, i64 n, i64 lists, int threads)
      : ends(lists), groups_(groups), n_(n), threads_(threads), bands_(std::clamp<i64>(n / (4 * lists + 2048), 1, threads)),
        starts_(bands_ * lists) {
    if (lists == 1) {
      for (i64 band = 0; band < bands_; ++band) starts_[band] = n * band / bands_;
      ends[0] = n;
      return;
    }
    parallel_for(threads, bands_, [&](i64 band, int) {
      const std::vector<i64> counts = advanced(band, [](i64, i64) {});
      std::copy(counts.begin(), counts.end(), starts_.begin() + band * lists);
    });
    for (i64 list = 0, total = 0; list < lists; ends[list++] = total)
      for (i64 band = 0; band < bands_; ++band) total += std::exchange(starts_[band * lists + list], total);
  }

  // Calls visit(query, its place in the order) for every query. Counting again costs less than storing.
  template <class Visit> void for_each(Visit visit) const {
    parallel_for(threads_, bands_, [&](i64 band, int) { advanced(band, visit); });
  }

 private:
  // Visits a band's queries, and returns its cursors after that.
  template <class Visit> std::vector<i64> advanced(i64 band, Visit visit) const {
    std::vector<i64> cursors(starts_.begin() + band * ends.size(), starts_.begin() + (band + 1) * ends.size());
    serial_ranges(n_ * band / bands_, n_ * (band + 1) / bands_, [=, cursor = cursors.data(), groups = groups_](i64 begin, i64 end) {
      for (i64 query = begin; query < end; ++query) visit(query, cursor[groups[query]]++);
    });
    return cursors;
  }

  const i32* groups_;
  i64 n_;
  int threads_;
  i64 bands_;
  std::vector<i64> starts_;
};

// Searches with points that share a list along the vector lanes.
template <class T> void search_by_groups(const Search<T>& search, i64* workspace, int threads) {
  constexpr i64 P = kPoints<T>;
  const i64 n = search.n, k = search.k, dims = search.dims;
  const Grouping grouping(search.groups, n, search.lists, threads);
  const std::vector<i64>& ends = grouping.ends;
  const bool in_order = search.lists == 1 && search.rows;
  if (!in_order) grouping.for_each([=](i64 query, i64 place) { workspace[place] = search.row(query); });
  const i64* rows = in_order ? search.rows : workspace;
  Nearest<T>* found = reinterpret_cast<Nearest<T>*>(workspace + n);
  // A single list may hold all centres, so the tasks share it. Otherwise each loads its first list anew,
  // which costs as much as a block of points.
  const bool shared = search.lists == 1;
  List<T> only(shared ? k : 0, dims);
  if (shared && n) only.load(search.centres, search.candidates);
  const auto quantised = k < kLeastToQuantise ? nullptr : QuantisedTargets::if_faster(n, only.targets, only.norms.data(), threads);
  parallel_ranges(threads, n, std::max(grain_for(n, (k + 8) * (dims + 8), P), 4 * P), [&](i64 first, i64 end) {
    List<T> own(shared ? 0 : k, dims);
    const List<T>& list = shared ? only : own;
    DenseBlock<T> block(search.points, list.targets);
    Ranker<T> ranker(list.targets, list.norms.data(), quantised.get());
    WorkCounter work;
    while (first < end) {
      const i64 g = std::upper_bound(ends.begin(), ends.end(), first) - ends.begin();
      if (!shared) own.load(search.centres, search.candidates + g * k);
      for (i64 stop = std::min(end, ends[g]), count; first < stop; first += count) {
        count = std::min(P, stop - first);
        block.load_rows(rows + first, count, end - first - count);
        ranker.rank(block, count, 0, k, [&](const Ranked<T>& ranked) {
          for (i64 p = 0; p < count; ++p) {
            const Nearest<T> nearest{search.candidates[g * k + ranked.winners[p]], ranked.distances[p], ranked.runners_up[p]};
            if (shared)
              search.write(first + p, nearest);
            else
              found[first + p] = nearest;
          }
        });
        work.add(block.width * k * dims);
      }
    }
  });
  if (shared) return;  // Sorting by one group has moved no query.
  grouping.for_each([=](i64 query, i64 place) { search.write(query, found[place]); });
}

// Writes each query's nearest candidate, its squared distance, and a lower bound on the runner-up's.
// Query s is point rows[s], or point s if `rows` is empty, and its list is candidates[groups[s]].
// The workspace has four entries for each query.
template <class T>
void nearest_among(const Strided<T>& points, const In<T>& centres, const In<i32>& candidates, const In<i32>& groups,
                   const In<i64>& rows, const Out<i32>& labels, const Out<T>& distances, const Out<T>& runners_up,
                   const Out<i64>& workspace, int threads) {
  const Checks check("nearest_among", threads);
  check.shape("points", points, {kAny, kAny});
  check.shape("candidates", candidates, {kPositive, kPositive});
  check.shape("groups", groups, {kAny});
  const i64 n = groups.size(), lists = candidates.shape(0), k = candidates.shape(1), dims = points.shape(1);
  check.shape("centres", centres, {kPositive, dims});
  check.empty_or_shape("rows", rows, {n});
  if (n && !rows.size()) check.shape("groups", groups, {length(points)});
  check.shape("labels", labels, {n});
  check.shape("distances", distances, {n});
  check.shape("runners_up", runners_up, {n});
  check.shape("workspace", workspace, {4, n});

  const Search<T> search{points, centres.data(), candidates.data(), groups.data(), rows.size() ? rows.data() : nullptr,
                         n, lists, k, dims, labels.data(), distances.data(), runners_up.data()};
  if (k <= 1 << kPlaceBits && 0 < dims && dims <= kMostDirectDims)
    search_directly(search, threads);
  else
    search_by_groups(search, workspace.data(), threads);
}

}  // namespace

void bind_candidates(nb::module_& module) { GS_DEF_FLOATS(module, nearest_among); }

}  // namespace gs
