// Label propagation and contraction of undirected graphs; see Graph in backends/structures.py.
// All integer, and equal to the NumPy reference to the bit.
#include <nanobind/stl/pair.h>

#include "binding.h"
#include "parallel.h"

namespace gs {
namespace {

// Edge weights summed by label, for one node or cluster at a time.
class Tally {
 public:
  void reserve(i64 labels, i64 edges) {
    sums_.resize(labels);
    if (i64(seen_.size()) <= std::min(labels, edges)) seen_.resize(std::min(labels, edges) + 1);
  }
  void add(i64 label, i64 weight) {
    seen_[count_] = label;
    count_ += sums_[label] == 0;
    sums_[label] += weight;
  }
  // Calls visit(label, sum) for each label added, and forgets them.
  template <class Visit> void drain(Visit visit) {
    for (i64 i = 0; i < count_; ++i) visit(seen_[i], std::exchange(sums_[seen_[i]], 0));
    count_ = 0;
  }

 private:
  alignas(64) std::vector<i64> sums_;
  std::vector<i64> seen_;
  i64 count_ = 0;
};

template <class I> struct Graph {
  const I *indptr, *indices;
  const i64* weights;  // Null when all are one.

  Graph(const In<I>& indptr, const In<I>& indices, const In<i64>& weights)
      : indptr(indptr.data()), indices(indices.data()), weights(weights.size() ? weights.data() : nullptr) {}

  void tally_neighbours(i64 node, const I* labels, Tally& tally) const {
    for (i64 e = indptr[node], stop = indptr[node + 1]; e < stop; ++e)
      if (indices[e] != node) tally.add(labels[indices[e]], weights ? weights[e] : 1);
  }
};

// Moves nodes in place; loads[label] is the total size of its nodes.
template <class I>
void propagate_labels(const In<I>& indptr, const In<I>& indices, const In<i64>& weights,
                      const In<i64>& node_sizes, const Out<I>& node_labels, const Out<i64>& label_loads,
                      i64 capacity, i64 rounds, i64 groups, std::uint32_t salt, int threads) {
  const Graph<I> graph(indptr, indices, weights);
  const i64 nodes = node_sizes.size(), *sizes = node_sizes.data(), grain = 512;
  I* labels = node_labels.data();
  i64* loads = label_loads.data();
  std::vector<Tally> tallies(threads);
  std::vector<I> wanted(ceil_div(nodes, groups));
  std::vector<i64> requested(label_loads.size());
  for (i64 step = 0; step < rounds * groups; ++step) {
    const i64 group = step % groups, members = ceil_div(nodes - group, groups);
    parallel_for(threads, ceil_div(members, grain), [&](i64 task, int worker) {
      Tally& tally = tallies[worker];
      for (i64 m = task * grain; m < std::min(members, (task + 1) * grain); ++m) {
        const i64 node = group + m * groups, own = labels[node];
        if (m + 4 < members) __builtin_prefetch(graph.indices + graph.indptr[node + 4 * groups]);
        tally.reserve(requested.size(), graph.indptr[node + 1] - graph.indptr[node]);
        graph.tally_neighbours(node, labels, tally);
        std::pair<i64, std::uint32_t> best{0, 0};
        wanted[m] = I(own);
        tally.drain([&](i64 label, i64 sum) {
          const std::pair<i64, std::uint32_t> score{2 * sum + (label == own),
                                                    (std::uint32_t(label) ^ salt) * 0x9E3779B1u};
          if (score > best && (label == own || loads[label] + sizes[node] <= capacity))
            best = score, wanted[m] = I(label);
        });
      }
    });
    // Requests are granted in order while their label has room, judged by the loads before any move.
    std::vector<std::pair<i64, I>> moves;
    for (i64 m = 0, node = group; m < members; ++m, node += groups)
      if (wanted[m] != labels[node] && loads[wanted[m]] + (requested[wanted[m]] += sizes[node]) <= capacity)
        moves.emplace_back(node, wanted[m]);
    for (i64 m = 0; m < members; ++m) requested[wanted[m]] = 0;
    for (const auto& [node, label] : moves) {
      loads[labels[node]] -= sizes[node];
      loads[labels[node] = label] += sizes[node];
    }
  }
}

// Merges the nodes of each label. Called twice: with empty outputs it writes each cluster's
// degree to out_indptr[cluster + 1]; with out_indptr summed up it writes the edges.
template <class I>
void contract(const In<I>& indptr, const In<I>& indices, const In<i64>& weights, const In<I>& labels,
              const In<i64>& members, const In<i64>& member_offsets, const Out<I>& out_indptr,
              const Out<I>& out_indices, const Out<i64>& out_weights, int threads) {
  const Graph<I> graph(indptr, indices, weights);
  const i64 clusters = member_offsets.size() - 1, *offsets = member_offsets.data(), grain = 128;
  const bool counting = out_indices.size() == 0;
  std::vector<Tally> tallies(threads);
  parallel_for(threads, ceil_div(clusters, grain), [&](i64 task, int worker) {
    Tally& tally = tallies[worker];
    tally.reserve(clusters, clusters);
    for (i64 cluster = task * grain; cluster < std::min(clusters, (task + 1) * grain); ++cluster) {
      for (i64 m = offsets[cluster]; m < offsets[cluster + 1]; ++m)
        graph.tally_neighbours(members.data()[m], labels.data(), tally);
      i64 slot = counting ? 0 : out_indptr.data()[cluster];
      tally.drain([&](i64 label, i64 sum) {
        if (label == cluster) return;
        if (!counting) out_indices.data()[slot] = I(label), out_weights.data()[slot] = sum;
        ++slot;
      });
      if (counting) out_indptr.data()[cluster + 1] = I(slot);
    }
  });
}

}  // namespace

void bind_graph(nb::module_& module) {
  def(module, "propagate_labels", propagate_labels<i32>);
  def(module, "propagate_labels", propagate_labels<i64>);
  def(module, "contract", contract<i32>);
  def(module, "contract", contract<i64>);
}

}  // namespace gs
