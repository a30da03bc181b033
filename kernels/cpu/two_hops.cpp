// Finds points' nearest neighbours among the points that they link to, and those that these link to.
#include <bit>
#include <limits>

#include "binding.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

constexpr int kBatch = 4;  // So many distances are summed together, which hides the additions' latency.

// The distinct candidates of one point.
class Candidates {
 public:
  explicit Candidates(i64 most) : bits_(std::bit_width(std::uint64_t(4 * most))), table_(i64(1) << bits_, -1), list_(most + kBatch + 1) {}

  void start(i32 own) {
    std::fill(table_.begin(), table_.end(), -1);
    add(own), count_ = 0;
  }

  void add(i32 point) {
    std::uint64_t slot = (std::uint64_t(point) * 0x9E3779B97F4A7C15u) >> (64 - bits_);
    // Whether a point is new is unpredictable, so only a collision takes a branch.
    while (std::min<std::uint32_t>(table_[slot] + 1, table_[slot] ^ point)) [[unlikely]] slot = (slot + 1) & (table_.size() - 1);
    list_[count_] = point;
    count_ += table_[slot] < 0;
    table_[slot] = point;
  }

  i64 count() const { return count_; }
  // Past the end, this repeats the last candidate.
  i32 operator[](i64 place) const { return list_[std::min(place, count_ - 1)]; }

 private:
  int bits_;
  std::vector<i32> table_, list_;
  i64 count_ = 0;
};

// Writes the squared distances from x to a batch of rows, and prefetches the upcoming ones.
template <class T> void measure(const T* x, const T* const (&rows)[kBatch], const T* const (&upcoming)[kBatch], i64 dims, T* out) {
  constexpr i64 lanes = kLanes<T>;
  Wide<T> sums[kBatch] = {};
  i64 d = 0;
  for (; d + lanes <= dims; d += lanes)
    GS_UNROLL for (int b = 0; b < kBatch; ++b) {
      const Wide<T> difference = load(x + d) - load(rows[b] + d);
      sums[b] += difference * difference;
      __builtin_prefetch(upcoming[b] + d);
    }
  GS_UNROLL for (int b = 0; b < kBatch; ++b) {
    T sum = sum_of_lanes(sums[b]);
    for (i64 rest = d; rest < dims; ++rest) sum += (x[rest] - rows[b][rest]) * (x[rest] - rows[b][rest]);
    out[b] = sum;
    __builtin_prefetch(upcoming[b] + dims - 1);
  }
}

// For each of the rows, the candidates are its links, and the first `hop` links of its first `hop` links.
template <class T>
void nearest_in_two_hops(const In<T>& points, const In<i64>& rows, const In<i32>& links, i64 hop, const Out<i64>& indices,
                         const Out<T>& squares, int threads) {
  const Checks check("nearest_in_two_hops", threads);
  check.shape("points", points, {kAny, kPositive});
  check.shape("rows", rows, {kAny});
  check.shape("links", links, {length(points), kAny});
  check.shape("indices", indices, {length(rows), kPositive});
  check.shape("squares", squares, {length(rows), length(indices, 1)});
  const i64 dims = length(points, 1), width = length(links, 1), k = length(indices, 1), most = width + hop * hop;
  check.require(0 <= hop && hop <= width, "hop", "be between 0 and the number of links");
  const auto point = [&](i64 number) { return points.data() + number * dims; };
  parallel_ranges(threads, length(rows), grain_for(length(rows), 4 * most * dims, 1, 8 * kManyTasks), [&](i64 begin, i64 end) {
    Candidates candidates(most + 1);
    WorkCounter work;
    for (i64 r = begin; r < end; ++r) {
      const i64 own = rows.data()[r];
      const i32 *near = links.data() + own * width, *following = links.data() + rows.data()[std::min(r + 1, end - 1)] * width;
      prefetch(links.data() + rows.data()[std::min(r + 2, end - 1)] * width);
      candidates.start(i32(own));
      for (i64 j = 0; j < width; ++j) candidates.add(near[j]);
      for (i64 j = 0; j < hop; ++j) {
        prefetch(links.data() + following[j] * width), prefetch(links.data() + following[j] * width + hop - 1);
        for (i64 t = 0; t < hop; ++t) candidates.add(links.data()[near[j] * width + t]);
      }
      i64* best = indices.data() + r * k;
      T* least = squares.data() + r * k;
      std::fill_n(best, k, 0), std::fill_n(least, k, std::numeric_limits<T>::infinity());
      for (i64 first = 0; first < candidates.count(); first += kBatch) {
        const T *batch[kBatch], *upcoming[kBatch];
        T found[kBatch];
        GS_UNROLL for (int b = 0; b < kBatch; ++b) batch[b] = point(candidates[first + b]), upcoming[b] = point(candidates[first + 2 * kBatch + b]);
        measure(point(own), batch, upcoming, dims, found);
        for (i64 b = 0; b < std::min<i64>(kBatch, candidates.count() - first); ++b) {
          const std::pair<T, i64> offer(found[b], candidates[first + b]);
          i64 place = k;
          for (; place > 0 && offer < std::pair(least[place - 1], best[place - 1]); --place)
            if (place < k) least[place] = least[place - 1], best[place] = best[place - 1];
          if (place < k) least[place] = offer.first, best[place] = offer.second;
        }
      }
      work.add(most * dims);
    }
  });
}

}  // namespace

void bind_two_hops(nb::module_& module) { GS_DEF_FLOATS(module, nearest_in_two_hops); }

}  // namespace gs
