// One step of label propagation, for one group of nodes; see GraphKernels in protocol.py. All
// arithmetic is on integers, so the result equals the reference's exactly.
#include "cuda/common.cuh"

constexpr int kSharedDegree = 128;

struct Slot {
  u64 key, sum;  // The key is a label plus one.
};

struct Choice {
  i64 score, load, label;
  unsigned hash;

  __device__ __forceinline__ bool beats(const Choice& other) const {
    return score != other.score ? score > other.score : load != other.load ? load < other.load : hash > other.hash;
  }
};

// Set wanted[m] to the label that member m of the group would move to, or to `stay`. A warp adds up
// a node's edge weights by label in a hash table. The table is in shared memory, or at slot
// table_starts[node] of `spare` if the node's degree exceeds kSharedDegree.
template <class I>
__global__ void wanted_labels(const I* __restrict__ indptr, const I* __restrict__ indices, const i64* __restrict__ weights,
                              const i64* __restrict__ sizes, const I* __restrict__ labels, const i64* __restrict__ loads,
                              i64 capacity, i64 group, i64 groups, i64 members, i64 salt, i64 stay,
                              const i64* __restrict__ table_starts, u64* spare, I* __restrict__ wanted) {
  __shared__ Slot tables[kWarpsPerBlock][2 * kSharedDegree];
  if (warp_index() >= members) return;
  const i64 node = group + warp_index() * groups, begin = indptr[node], end = indptr[node + 1], own = labels[node];
  const unsigned slots = 2 * unsigned(end - begin);
  Slot* table = end - begin > kSharedDegree ? reinterpret_cast<Slot*>(spare) + table_starts[node] : tables[threadIdx.x / kWarp];
  for (unsigned s = lane_index(); s < slots; s += kWarp) table[s] = {0, 0};
  __syncwarp();
  for (i64 e = begin + lane_index(); e < end; e += kWarp) {
    if (indices[e] == node) continue;
    const u64 key = labels[indices[e]] + 1;
    unsigned s = __umulhi(unsigned(key) * 0x9E3779B1u, slots);
    for (u64 found; (found = atomicCAS(&table[s].key, 0, key)) && found != key;) s = s + 1 < slots ? s + 1 : 0;
    atomicAdd(&table[s].sum, weights ? weights[e] : 1);
  }
  __syncwarp();
  Choice best{0, 0, own, 0};
  for (unsigned s = lane_index(); s < slots; s += kWarp) {
    const i64 label = i64(table[s].key) - 1;
    if (label < 0) continue;
    const Choice choice{2 * i64(table[s].sum) + (label == own), loads[label], label, (unsigned(label) ^ unsigned(salt)) * 0x9E3779B1u};
    if (choice.beats(best) && (label == own || choice.load + sizes[node] <= capacity)) best = choice;
  }
  for (int apart = 1; apart < kWarp; apart *= 2) {
    const Choice rival{__shfl_xor_sync(kAllLanes, best.score, apart), __shfl_xor_sync(kAllLanes, best.load, apart),
                       __shfl_xor_sync(kAllLanes, best.label, apart), __shfl_xor_sync(kAllLanes, best.hash, apart)};
    if (rival.beats(best)) best = rival;
  }
  if (lane_index() == 0) wanted[warp_index()] = I(best.label == own ? stay : best.label);
}

// Apply the requested moves that fit. Requests are sorted by label and then by node, and `asked` is
// the running sum of their nodes' sizes. Each label grants its requests in order while it has room,
// judged by the loads before any move.
template <class I>
__global__ void grant_moves(const I* __restrict__ wanted, const i64* __restrict__ nodes, const i64* __restrict__ asked,
                            i64 requests, i64 stay, const i64* __restrict__ sizes, const i64* __restrict__ loads,
                            i64 capacity, I* __restrict__ labels, u64* __restrict__ new_loads) {
  const i64 request = thread_index();
  if (request >= requests || wanted[request] == stay) return;
  const i64 label = wanted[request], node = nodes[request];
  const i64 earlier = wanted[0] < label ? asked[run_of(wanted, requests, label - 1)] : 0;
  if (loads[label] + asked[request] - earlier > capacity) return;
  atomicAdd(new_loads + labels[node], u64(-sizes[node]));
  atomicAdd(new_loads + label, u64(sizes[node]));
  labels[node] = I(label);
}
