// Assigns bidders to clusters of limited room. backends/auction.py describes the method.
#include <algorithm>
#include <deque>
#include <functional>
#include <limits>
#include <numeric>
#include <vector>

#include "binding.h"
#include "checkpoint.h"

namespace gs {
namespace {

// Writes the place in its list of each bidder's cluster, or -1 if it withdrew.
void auction(const In<i32>& candidates, const In<float>& costs, const In<double>& limits, const In<i64>& room,
             double increment, i64 patience, const Out<i32>& choices) {
  const Checks check("auction");
  check.shape("candidates", candidates, {kAny, kPositive});
  const i64 n = length(candidates), t = length(candidates, 1);
  check.shape("costs", costs, {n, t});
  check.shape("limits", limits, {n});
  check.shape("room", room, {kPositive});
  check.shape("choices", choices, {n});
  check.require(increment > 0, "increment", "be positive");
  check.at_least("patience", patience, 1);

  using Bid = std::pair<double, i64>;
  std::vector<std::vector<Bid>> holders(room.size());  // Each is a heap with the lowest bid on top.
  std::vector<double> prices(room.size());
  for (std::size_t j = 0; j < room.size(); ++j) prices[j] = room.data()[j] > 0 ? 0 : std::numeric_limits<double>::infinity();
  std::deque<i64> waiting(n);
  std::iota(waiting.begin(), waiting.end(), 0);
  WorkCounter work;
  for (i64 turn = 1; !waiting.empty(); ++turn, waiting.pop_front(), work.add(16 * t)) {
    if (turn > n && (turn - n) % patience == 0) increment *= 2;
    const i64 bidder = waiting.front();
    const i32* list = candidates.data() + bidder * t;
    const float* cost = costs.data() + bidder * t;
    double best = limits.data()[bidder], second = best;
    i32 choice = -1;
    for (i64 place = 0; place < t; ++place) {
      const double total = cost[place] + prices[list[place]];
      second = std::min(second, std::max(total, best));
      choice = total < best ? i32(place) : choice;
      best = std::min(best, total);
    }
    if ((choices.data()[bidder] = choice) < 0) continue;
    const i32 cluster = list[choice];
    std::vector<Bid>& heap = holders[cluster];
    if (i64(heap.size()) == room.data()[cluster]) {
      std::pop_heap(heap.begin(), heap.end(), std::greater<>());
      waiting.push_back(heap.back().second);
      heap.pop_back();
    }
    heap.emplace_back(prices[cluster] + (second - best) + increment, bidder);
    std::push_heap(heap.begin(), heap.end(), std::greater<>());
    if (i64(heap.size()) == room.data()[cluster]) prices[cluster] = heap.front().first;
  }
}

}  // namespace

void bind_auction(nb::module_& module) { def(module, "auction", auction); }

}  // namespace gs
