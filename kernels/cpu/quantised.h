// Finds each point's nearest target by way of 8-bit products, which take half the time of float32 or less.
//
// The products give a lower bound on every distance, since the rounding errors' lengths are known. Only
// targets whose bounds are below the best distance so far are measured in float32, so the winner is exact.
#pragma once

#include <memory>

#include "ranking.h"

namespace gs {

class QuantisedTargets {
 public:
  // Returns the targets in 8 bits, or null if that would not pay for so many points on this processor.
  static std::unique_ptr<QuantisedTargets> if_faster(i64 points, const Targets<float>& targets, const float* norms, int threads);
  static std::unique_ptr<QuantisedTargets> if_faster(i64, const Targets<double>&, const double*, int) { return nullptr; }

  QuantisedTargets(const Targets<float>& targets, const float* norms, int threads);

  // A shifted target is about `scale` times its integers.
  struct Figures {
    float norm, scale;
    float length, error;  // The length of the rounded target, and that of its rounding error.
    i32 offset;           // This cancels the shift that makes the points' integers unsigned.
  };
  const Targets<float>& exact;
  const i64 quads, tiles;
  Scratch<i32> bytes;  // Each holds four dimensions, and they lie as [tile][quad][target].
  Scratch<Figures> figures;
};

// Ranks the block, unless the bounds leave so many targets to measure that floats would be faster.
bool rank_quantised(const QuantisedTargets& targets, const DenseBlock<float>& block, i64 count, Ranked<float>& out);

// Ranks the blocks of one task: in 8 bits if it is given such targets, and for as long as that pays.
template <class T> class Ranker {
 public:
  Ranker(const Targets<T>& targets, const T* norms, const QuantisedTargets* quantised)
      : targets_(targets), norms_(norms), quantised_(quantised) {}

  // Calls use(the ranking) for targets [first, first + k). In 8 bits those must be all of them.
  template <class Use> void rank(const DenseBlock<T>& block, i64 count, i64 first, i64 k, Use use) {
    if constexpr (std::is_same_v<T, float>) {
      if (Ranked<T> ranked; quantised_ && rank_quantised(*quantised_, block, count, ranked)) return use(ranked);
      quantised_ = nullptr;
    }
    use(Ranking<T>(block, count, targets_, norms_, first, k));
  }

 private:
  const Targets<T>& targets_;
  const T* norms_;
  const QuantisedTargets* quantised_;
};

}  // namespace gs
