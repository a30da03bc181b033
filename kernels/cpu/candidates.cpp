// Finds the two nearest centres among each point's candidates. Points that share a list of candidates
// are grouped, so that one matrix product serves them all.
#include <numeric>

#include "parallel.h"
#include "ranking.h"

namespace gs {
namespace {

template <class T> struct Nearest {
  i32 label;
  T distance, runner_up;
};

// Holds one list of candidate centres, shifted so that their mean is the origin.
template <class T> class List {
 public:
  List(i64 count, i64 dims) : exact_(count * dims), shifted_(count * dims), origin_(dims), norms(count),
                              targets(exact_.data(), shifted_.data(), origin_.data(), count, dims) {}

  void load(const T* centres, const i32* chosen) {
    constexpr i64 lanes = kVectorBytes / sizeof(T);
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
      T chains[lanes] = {}, sum = 0;
      i64 d = 0;
      for (; d + lanes <= dims; d += lanes)
        for (i64 c = 0; c < lanes; ++c) chains[c] += row[d + c] * row[d + c];
      for (i64 c = 0; d && c < lanes; ++c) sum += chains[c];
      for (; d < dims; ++d) sum += row[d] * row[d];
      norms[j] = sum / 4;
    }
  }

 private:
  Scratch<T> exact_, shifted_, origin_;

 public:
  Scratch<T> norms;
  const Targets<T> targets;
};

// Writes each query's nearest candidate, its squared distance, and a lower bound on the runner-up's.
// Query s is point rows[s], or point s if `rows` is empty, and its list is candidates[groups[s]].
// The workspace has five entries for each query.
template <class T>
void nearest_among(const Strided<T>& points, const In<T>& centres, const In<i32>& candidates, const In<i32>& groups,
                   const In<i64>& rows, const Out<i32>& labels, const Out<T>& distances, const Out<T>& runners_up,
                   const Out<i64>& workspace, int threads) {
  constexpr i64 P = kPoints<T>;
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
  check.shape("workspace", workspace, {5, n});

  const i32* group = groups.data();
  std::vector<i64> ends(lists + 1);
  serial_ranges(0, n, [&](i64 begin, i64 end) {
    for (i64 s = begin; s < end; ++s) ++ends[group[s] + 1];
  });
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  i64 *order = workspace.data(), *place = order + n;
  const i64* given = rows.size() ? rows.data() : nullptr;
  serial_ranges(0, n, [&](i64 begin, i64 end) {
    for (i64 s = begin; s < end; ++s) order[place[s] = ends[group[s]]++] = given ? given[s] : s;
  });

  Nearest<T>* found = reinterpret_cast<Nearest<T>*>(place + n);
  parallel_ranges(threads, n, std::clamp<i64>(ceil_div(n, 16 * P), 4, 32) * P, [&](i64 first, i64 end) {
    List<T> list(k, dims);
    DenseBlock<T> block(points, list.targets);
    WorkCounter work;
    while (first < end) {
      const i64 g = std::upper_bound(ends.begin(), ends.end() - 1, first) - ends.begin();
      list.load(centres.data(), candidates.data() + g * k);
      for (i64 stop = std::min(end, ends[g]), count; first < stop; first += count) {
        count = std::min(P, stop - first);
        block.load_rows(&order[first], count, end - first - count);
        const Ranking<T> ranked(block, count, list.targets, list.norms.data(), 0, k);
        for (i64 p = 0; p < count; ++p)
          found[first + p] = {candidates.data()[g * k + ranked.winners[p]], ranked.distances[p], ranked.runners_up[p]};
        work.add(block.width * k * dims);
      }
    }
  });
  parallel_ranges(threads, n, 1 << 14, [&](i64 begin, i64 end) {
    for (i64 s = begin; s < end; ++s) {
      const Nearest<T> own = found[place[s]];
      labels.data()[s] = own.label, distances.data()[s] = own.distance, runners_up.data()[s] = own.runner_up;
    }
  });
}

}  // namespace

void bind_candidates(nb::module_& module) { GS_DEF_FLOATS(module, nearest_among); }

}  // namespace gs
