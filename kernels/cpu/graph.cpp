// Label propagation and contraction of undirected graphs, laid out as Graph in backends/structures.py.
// All arithmetic is in integers, so the results equal the NumPy reference's exactly.
#include <bit>
#include <cstring>
#include <numeric>
#include <tuple>

#include "binding.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

// A table with more entries than this leaves the cache, so random reads of it are prefetched.
constexpr i64 kCached = 80'000;

// Sums edge weights by label, for one node or cluster at a time. The labels index the sums, unless all
// threads' sums would then take too much memory. Otherwise they are hashed, which takes a fifth longer.
struct alignas(64) Tally {
  static constexpr i64 kMostDirectSums = 1 << 21;
  std::vector<i64> sums, keys, seen;  // A free place's sum is zero.
  i64 count = 0;
  int shift = 0;  // A hash is shifted by this many bits. It is zero without hashing.

  // Prepares for so many edges, to labels below this limit.
  void reserve(i64 labels, i64 edges, int threads) {
    const i64 distinct = std::min(labels, edges);
    if (i64(seen.size()) <= distinct) seen.resize(distinct + 1);
    if (labels * threads <= kMostDirectSums) return sums.resize(labels);
    // A roomy table has few collisions, and so few mispredicted branches.
    const int bits = std::bit_width(std::uint64_t(std::max<i64>(std::min<i64>(32 * distinct, 1 << 13), 2 * distinct) | 1023));
    shift = 64 - bits;
    if (!(sums.size() >> bits)) sums.resize(i64(1) << bits), keys.resize(i64(1) << bits);
  }
  // Calls visit(label, sum) for each label added, and forgets them.
  template <class Visit> void drain(Visit visit) {
    for (const i64 *place = seen.data(), *end = place + std::exchange(count, 0); place < end; ++place)
      visit(shift ? keys[*place] : *place, std::exchange(sums[*place], 0));
  }
};

template <class I> struct Graph {
  const I *indptr, *indices;
  const i64* weights;  // It is null when every weight is one.

  Graph(const In<I>& indptr, const In<I>& indices, const In<i64>& weights)
      : indptr(indptr.data()), indices(indices.data()), weights(weights.size() ? weights.data() : nullptr) {}

  i64 degree(i64 node) const { return indptr[node + 1] - indptr[node]; }

  void prefetch_edges(i64 node) const {
    prefetch(indices + indptr[node]), prefetch(indices + indptr[node + 1]);
    if (weights) prefetch(weights + indptr[node]), prefetch(weights + indptr[node + 1]);
  }
  template <class Visit> void for_each_neighbour(i64 node, Visit visit) const {
    for (i64 e = indptr[node], stop = indptr[node + 1]; e < stop; ++e) visit(indices[e]);
  }

  void prefetch_labels(i64 node, const I* labels) const {
    for_each_neighbour(node, [&](I other) { prefetch<2>(labels + other); });
  }

  // Returns whether all the node's edges lead to its own label.
  bool is_interior(i64 node, const I* labels) const {
    return std::all_of(indices + indptr[node], indices + indptr[node + 1], [=, own = labels[node]](I other) { return labels[other] == own; });
  }

  void tally_neighbours(i64 node, const I* labels, Tally& tally) const {
    // These are copied to locals, because the compiler cannot know that the sums do not alias them.
    const I* neighbours = indices;
    const i64* weight = weights;
    i64 *sums = tally.sums.data(), *keys = tally.keys.data(), *seen = tally.seen.data(), count = tally.count;
    const int shift = tally.shift;
    for (i64 e = indptr[node], stop = indptr[node + 1]; e < stop; ++e) {
      if (neighbours[e] == node) continue;
      const i64 label = labels[neighbours[e]];
      std::uint64_t place = label;
      if (shift) {
        place = place * 0x9E3779B97F4A7C15u >> shift;
        while (i64(sums[place] != 0) & i64(keys[place] != label)) place = (place + 1) & (UINT64_MAX >> shift);
        keys[place] = label;
      }
      seen[count] = place;
      count += sums[place] == 0;
      sums[place] += weight ? weight[e] : 1;
    }
    tally.count = count;
  }
};

// Checks a graph's arrays, and returns its number of nodes.
template <class I> i64 check_graph(const Checks& check, const In<I>& indptr, const In<I>& indices, Shape weights) {
  const i64 nodes = check.pattern(indptr, indices);
  check.empty_or_shape("weights", weights, {length(indices)});
  return nodes;
}

// A node's wish to change its label.
template <class I> struct Request {
  I node, from, to;
  i64 size, room;  // The room is that of the new label, before any node of this group has moved.
};

// Moves each node to its most heavily linked label that has room, and updates node_labels in place.
// label_loads holds the total size of each label's nodes, and is kept up to date.
template <class I>
void propagate_labels(const In<I>& indptr, const In<I>& indices, const In<i64>& weights,
                      const In<i64>& node_sizes, const Out<I>& node_labels, const Out<i64>& label_loads,
                      i64 capacity, i64 rounds, i64 groups, std::uint32_t salt, int threads) {
  const Checks check("propagate_labels", threads);
  const i64 nodes = check_graph(check, indptr, indices, weights);
  check.shape("node_sizes", node_sizes, {nodes});
  check.shape("node_labels", node_labels, {nodes});
  check.shape("label_loads", label_loads, {kPositive});
  check.at_least("rounds", rounds, 0);
  check.at_least("groups", groups, 1);

  const Graph<I> graph(indptr, indices, weights);
  const i64 *sizes = node_sizes.data(), label_count = length(label_loads);
  const i64 most_members = ceil_div(nodes, groups), grain = std::clamp<i64>(most_members / (2 * kManyTasks), 64, 512);
  I* labels = node_labels.data();
  i64* loads = label_loads.data();
  std::vector<Tally> tallies(threads);
  // Each task lists its nodes' requests from its first member's place on.
  const Scratch<Request<I>> requests(most_members);
  std::vector<i64> counts(ceil_div(most_members, grain)), requested(label_count);
  const bool many_nodes = nodes > kCached, many_labels = label_count > kCached;
  for (i64 step = 0; step < rounds * groups; ++step) {
    const i64 group = step % groups, members = ceil_div(nodes - group, groups), tasks = ceil_div(members, grain);
    parallel_for(threads, tasks, [&](i64 task, int worker) {
      Tally& tally = tallies[worker];
      WorkCounter work;
      i64 count = 0;
      for (i64 m = task * grain; m < std::min(members, (task + 1) * grain); ++m) {
        const i64 node = group + m * groups, own = labels[node];
        if (m + 8 < members) graph.prefetch_edges(node + 8 * groups);
        if (many_nodes && m + 4 < members) graph.prefetch_labels(node + 4 * groups, labels);
        if (many_labels && m + 2 < members) {
          const i64* sums = tally.shift || tally.sums.empty() ? loads : tally.sums.data();
          graph.for_each_neighbour(node + 2 * groups, [&](I other) { prefetch(sums + labels[other]), prefetch(loads + labels[other]); });
        }
        work.add(graph.degree(node));
        if (graph.is_interior(node, labels)) continue;
        tally.reserve(label_count, graph.degree(node), threads);
        graph.tally_neighbours(node, labels, tally);
        std::tuple<i64, i64, std::uint32_t> best{0, 0, 0};
        i64 wanted = own;
        tally.drain([&](i64 label, i64 sum) {
          if (2 * sum + 1 < get<0>(best)) return;
          const std::tuple<i64, i64, std::uint32_t> score{
              2 * sum + (label == own), -loads[label], (std::uint32_t(label) ^ salt) * 0x9E3779B1u};
          if (score > best && (label == own || loads[label] + sizes[node] <= capacity)) best = score, wanted = label;
        });
        requests[task * grain + count] = {I(node), I(own), I(wanted), sizes[node], capacity - loads[wanted]};
        count += wanted != own;
      }
      counts[task] = count;
    });
    // Requests are granted in order while their label has room, judged by the loads before any move.
    const auto for_each_request = [&](auto visit) {
      WorkCounter work;
      for (i64 task = 0; task < tasks; work.add(counts[task++]))
        std::for_each_n(&requests[task * grain], counts[task], visit);
    };
    for_each_request([&](const Request<I>& request) {
      const i64 moved = (requested[request.to] += request.size) <= request.room ? request.size : 0;
      loads[request.from] -= moved, loads[request.to] += moved;
      labels[request.node] = requested[request.to] <= request.room ? request.to : request.from;
    });
    for_each_request([&](const Request<I>& request) { requested[request.to] = 0; });
  }
}

// Merges the nodes of each label, and returns the number of edges left. The output arrays have
// room for all edges: each task writes where its clusters' edges would start if none merged.
template <class I>
i64 contract(const In<I>& indptr, const In<I>& indices, const In<i64>& weights, const In<I>& node_labels,
             const Out<I>& out_indptr, const Out<I>& out_indices, const Out<i64>& out_weights, int threads) {
  const Checks check("contract", threads);
  const i64 nodes = check_graph(check, indptr, indices, weights);
  check.shape("node_labels", node_labels, {nodes});
  check.shape("out_indptr", out_indptr, {kPositive});
  check.shape("out_indices", out_indices, {length(indices)});
  check.shape("out_weights", out_weights, {length(indices)});

  const Graph<I> graph(indptr, indices, weights);
  const i64 clusters = out_indptr.size() - 1, grain = std::clamp<i64>(clusters / (2 * kManyTasks), 8, 512);
  const i64 tasks = ceil_div(clusters, grain);
  const I* labels = node_labels.data();
  I *ends = out_indptr.data() + 1, *neighbours = out_indices.data();
  i64* sums = out_weights.data();
  std::vector<I> first_member(clusters + 2), members(nodes);
  std::vector<i64> starts(clusters + 1);  // These count the edges of all earlier clusters' members.
  serial_ranges(0, nodes, [&](i64 begin, i64 end) {
    for (i64 node = begin; node < end; ++node) {
      ++first_member[labels[node] + 2];
      starts[labels[node] + 1] += graph.degree(node);
    }
  });
  std::partial_sum(first_member.begin(), first_member.end(), first_member.begin());
  serial_ranges(0, nodes, [&](i64 begin, i64 end) {
    for (i64 node = begin; node < end; ++node) members[first_member[labels[node] + 1]++] = I(node);
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<Tally> tallies(threads);
  parallel_for(threads, tasks, [&](i64 task, int worker) {
    Tally& tally = tallies[worker];
    i64 slot = starts[task * grain];
    WorkCounter work;
    for (i64 cluster = task * grain; cluster < std::min(clusters, (task + 1) * grain); ++cluster) {
      tally.reserve(clusters, starts[cluster + 1] - starts[cluster], threads);
      for (i64 m = first_member[cluster]; m < first_member[cluster + 1]; ++m) {
        if (m + 12 < nodes) prefetch(graph.indptr + members[m + 12]), graph.prefetch_edges(members[m + 6]);
        if (nodes > kCached && m + 2 < nodes) graph.prefetch_labels(members[m + 2], labels);
        graph.tally_neighbours(members[m], labels, tally);
        work.add(1 + graph.degree(members[m]));
      }
      tally.drain([&](i64 label, i64 sum) {
        if (label != cluster) neighbours[slot] = I(label), sums[slot++] = sum;
      });
      ends[cluster] = I(slot);
    }
  });
  i64 edges = out_indptr.data()[0] = 0;
  for (i64 task = 0; task < tasks; ++task) {
    checkpoint();
    const i64 stop = std::min(clusters, (task + 1) * grain), count = ends[stop - 1] - starts[task * grain];
    std::memmove(neighbours + edges, neighbours + starts[task * grain], count * sizeof(I));
    std::memmove(sums + edges, sums + starts[task * grain], count * sizeof(i64));
    for (i64 cluster = task * grain; cluster < stop; ++cluster) ends[cluster] -= I(starts[task * grain] - edges);
    edges += count;
  }
  return edges;
}

}  // namespace

void bind_graph(nb::module_& module) {
  def(module, "propagate_labels", propagate_labels<i32>);
  def(module, "propagate_labels", propagate_labels<i64>);
  def(module, "contract", contract<i32>);
  def(module, "contract", contract<i64>);
}

}  // namespace gs
