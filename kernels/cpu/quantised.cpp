// The 8-bit search that quantised.h declares.
//
// With x = s q + e and y = t r + f for integer vectors q and r, the product x.y is s t (q.r), to within
// |e| |t r| + |x| |f| by the Cauchy-Schwarz inequality.
#include "quantised.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include <bit>
#include <cmath>

namespace gs {
namespace {

using Floats = Wide<float>;
using Ints = Wide<i32>;
using Figures = QuantisedTargets::Figures;
constexpr i64 kWidth = kLanes<float>, kVectors = kTileVectors, kStrip = kVectors * kWidth;
constexpr i64 kRows = kRegisters == 32 ? 5 : 4;
// The bounds of so many targets are held at a time, which fill L1.
constexpr i64 kRun = (32 << 10) / (kStrip * sizeof(float)) / kRows * kRows;
// AVX2 adds four products in 16 bits, which larger integers could overflow. A point's are made positive by
// adding kPointShift.
constexpr float kLargestTarget = 64, kLargestPoint = 63;
constexpr i32 kPointShift = 64;
// Bounds are loosened by this share of the norms, which covers their own rounding.
constexpr float kSlack = 1e-4f;
constexpr float kInfinity = std::numeric_limits<float>::infinity();

// With fewer targets, dimensions or points, rounding and measuring cost more than the products save.
constexpr i64 kLeastTargets = 64, kLeastDims = 64, kLeastEntries = 192 * 64, kLeastPoints = 1024;
// With more dimensions, the rounding of a norm could exceed the slack.
constexpr i64 kMostDims = 8192;
// Measuring one target takes as long as the 8-bit products of this many save.
constexpr i64 kTargetsPerMeasure = 32;

// add_byte_products adds to each lane of the sum the products of eight unsigned bytes and eight signed
// ones, which come as two quads.
#if defined(__AVX512F__)
bool has_byte_products() { return __builtin_cpu_supports("avx512vnni"); }
// The module is built for processors without VNNI too, so the compiler does not offer the intrinsic.
inline void add_byte_products(Ints& sum, const Ints (&unsigned_bytes)[2], const Ints (&signed_bytes)[2]) {
  GS_UNROLL for (int q = 0; q < 2; ++q) asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(unsigned_bytes[q]), "v"(signed_bytes[q]));
}
#elif defined(__AVX2__)
bool has_byte_products() { return true; }
inline void add_byte_products(Ints& sum, const Ints (&unsigned_bytes)[2], const Ints (&signed_bytes)[2]) {
  const auto pairs = [&](int q) { return _mm256_maddubs_epi16(__m256i(unsigned_bytes[q]), __m256i(signed_bytes[q])); };
  sum += Ints(_mm256_madd_epi16(_mm256_add_epi16(pairs(0), pairs(1)), _mm256_set1_epi16(1)));
  asm("" : "+x"(sum));  // GCC would otherwise reorder the additions, and run out of registers.
}
#else
bool has_byte_products() { return false; }
inline void add_byte_products(Ints&, const Ints (&)[2], const Ints (&)[2]) {}
#endif

// Adding this rounds a small number to an integer, which is then in the last bits.
constexpr float kRounder = 0x1.8p23f;

// A strip of a block's points in 8 bits.
struct QuantisedPoints {
  Scratch<Ints> bytes;  // They lie as [quad][vector].
  Floats scale[kVectors], length[kVectors], error[kVectors], norm[kVectors];

  explicit QuantisedPoints(i64 quads) : bytes(quads * kVectors) {}

  // Rounds the points from `first` on. Where the block has no more vectors, its last is repeated.
  void load_from(const DenseBlock<float>& block, i64 first, i64 dims) {
    for (i64 v = 0; v < kVectors; ++v) {
      const i64 p = std::min(first + v * kWidth, block.width - kWidth);
      const auto column = [&, entries = block.flipped() + p](i64 d) { return d < dims ? load(entries + d * block.width) : Floats{}; };
      Ints peak = {};
      for (i64 d = 0; d < dims; ++d) {
        const Ints magnitude = Ints(column(d)) & 0x7FFFFFFF;
        peak = magnitude > peak ? magnitude : peak;
      }
      const Floats step = (Floats(peak) + std::numeric_limits<float>::min() * 0x1p8f) / kLargestPoint, inverse = 1 / step;
      Floats squares[4] = {};
      for (i64 d = 0; d < ceil_div(dims, 8) * 8; d += 4) {
        Wide<std::uint32_t> packed = {};
        GS_UNROLL for (int i = 0; i < 4; ++i) {
          const Floats entries = column(d + i), rounded = entries * inverse + (kRounder + kPointShift);
          const Floats residual = entries * inverse - (rounded - (kRounder + kPointShift));
          squares[i] += residual * residual;
          packed |= (Wide<std::uint32_t>(rounded) & 0xFF) << 8 * i;
        }
        bytes[d / 4 * kVectors + v] = Ints(packed);
      }
      const Floats residuals = squares[0] + squares[1] + squares[2] + squares[3];
      scale[v] = step, norm[v] = load(block.norms + p) * (1 - kSlack);
      for (i64 lane = 0; lane < kWidth; ++lane) {
        length[v][lane] = std::sqrt(block.norms[p + lane]);
        error[v][lane] = std::sqrt(residuals[lane]) * step[lane] + kSlack * length[v][lane];
      }
    }
  }
};

// The two least bounds of each point.
struct Least {
  Floats first[kVectors], second[kVectors];
  Ints which[kVectors] = {};

  Least() {
    for (i64 v = 0; v < kVectors; ++v) first[v] = second[v] = Floats{} + kInfinity;
  }
};

// Writes the bounds of one tile of targets as [target][vector], and updates the least.
__attribute__((noinline)) void bound_tile(const QuantisedTargets& targets, i64 top, const QuantisedPoints& points, Floats* bounds, Least& least) {
  const Figures* figures = &targets.figures[top];
  Ints sum[kRows][kVectors];
  GS_UNROLL for (int r = 0; r < kRows; ++r)
    GS_UNROLL for (int v = 0; v < kVectors; ++v) sum[r][v] = Ints{} + figures[r].offset;
  const i32* target = &targets.bytes[top * targets.quads];
  for (const Ints *quad = points.bytes.data(), *end = quad + targets.quads * kVectors; quad != end; quad += 2 * kVectors, target += 2 * kRows) {
    Ints entries[kVectors][2];
    GS_UNROLL for (int v = 0; v < kVectors; ++v) entries[v][0] = quad[v], entries[v][1] = quad[kVectors + v];
    GS_UNROLL for (int r = 0; r < kRows; ++r) {
      const Ints factors[] = {Ints{} + target[r], Ints{} + target[kRows + r]};
      GS_UNROLL for (int v = 0; v < kVectors; ++v) add_byte_products(sum[r][v], entries[v], factors);
    }
  }
  GS_UNROLL for (int v = 0; v < kVectors; ++v) {
    Floats first = least.first[v], second = least.second[v];
    Ints which = least.which[v];
    GS_UNROLL for (int r = 0; r < kRows; ++r) {
      const Figures& own = figures[r];
      const Floats bound = own.norm + points.norm[v] - own.length * points.error[v] - own.error * points.length[v] +
                           __builtin_convertvector(sum[r][v], Floats) * own.scale * points.scale[v];
      bounds[r * kVectors + v] = bound;
      const Floats loser = bound > first ? bound : first, winner = bound < first ? bound : first;
      second = loser < second ? loser : second;
      which = winner != first ? Ints{} + i32(top + r) : which;
      first = winner;
    }
    least.first[v] = first, least.second[v] = second, least.which[v] = which;
  }
}

// The search of one block, a strip at a time.
class Search {
 public:
  Search(const QuantisedTargets& targets, const DenseBlock<float>& block, Ranked<float>& out)
      : targets_(targets), block_(block), out_(out), dims_(targets.exact.dims), k_(targets.exact.count),
        points_(targets.quads), bounds_(kRun * kVectors) {}

  // Ranks `count` points from `first` on, and returns false if that takes too many measurements.
  bool rank_strip(i64 first, i64 count) {
    points_.load_from(block_, first, dims_);
    std::fill_n(out_.distances + first, kStrip, kInfinity);
    std::fill_n(out_.winners + first, kStrip, 0);
    allowed_ += count * (k_ / kTargetsPerMeasure + 2);
    Least least;
    for (i64 top = 0; top < k_; top += kRun) {
      checkpoint();
      const i64 stop = std::min(top + kRun, k_);
      for (i64 j = top; j < stop; j += kRows) {
        prefetch_next_block(first, j / kRows);
        bound_tile(targets_, j, points_, &bounds_[(j - top) * kVectors], least);
      }
      // The target with the least bound goes first, since its distance rules out most of the others.
      for (i64 p = 0; p < count; ++p)
        if (const i32 likeliest = least.which[p / kWidth][p % kWidth]; likeliest >= top) enlist(first + p, likeliest);
      measure_listed();
      for (i64 v = 0; v * kWidth < count; ++v)
        if (!enlist_rivals(first, count, v, top, stop, least.which[v])) return false;
      measure_listed();
    }
    for (i64 p = 0; p < count; ++p) {
      const i64 v = p / kWidth, lane = p % kWidth;
      // This fails for a point whose norm overflows.
      if (!(least.first[v][lane] <= out_.distances[first + p] && out_.distances[first + p] < kInfinity)) return false;
      const float others = out_.winners[first + p] == least.which[v][lane] ? least.second[v][lane] : least.first[v][lane];
      out_.runners_up[first + p] = std::max(others, out_.distances[first + p]);
    }
    return true;
  }

 private:
  // Lists the targets that could still win for the points of one vector, and returns whether they are few.
  bool enlist_rivals(i64 first, i64 count, i64 v, i64 top, i64 stop, Ints measured) {
    Floats best = load(out_.distances + first + v * kWidth);
    for (i64 lane = count - v * kWidth; lane < kWidth; ++lane) best[lane] = -kInfinity;
    for (i64 j = top; j < stop; ++j) {
      const Ints rivals = (bounds_[(j - top) * kVectors + v] <= best) & (measured != i32(j));
      if (!any(rivals)) [[likely]] continue;
      for (i64 lane = 0; lane < kWidth; ++lane) {
        listed_[listed_count_] = {i32(first + v * kWidth + lane), i32(j)};
        listed_count_ -= rivals[lane];
      }
      if (listed_count_ > allowed_) return false;
      if (listed_count_ + kWidth >= kMostListed) measure_listed();
    }
    return true;
  }

  void enlist(i64 point, i32 target) { listed_[listed_count_++] = {i32(point), target}; }

  void measure_listed() {
    for (i64 i = 0; i < listed_count_; ++i) {
      const float* upcoming = targets_.exact.exact + listed_[std::min(i + 1, listed_count_ - 1)].second * dims_;
      for (i64 d = 0; d < dims_; d += kCacheLine / sizeof(float)) prefetch(upcoming + d);
      const auto [p, target] = listed_[i];
      const float distance = block_.exact(p, target);
      if (std::pair(distance, target) < std::pair(out_.distances[p], out_.winners[p])) out_.distances[p] = distance, out_.winners[p] = target;
    }
    allowed_ -= std::exchange(listed_count_, 0);
  }

  // Fetches a tile's share of the rows that will take this strip's place in the next block.
  void prefetch_next_block(i64 first, i64 tile) const {
    constexpr i64 line = kCacheLine / sizeof(float);
    const i64 lines = ceil_div(dims_, line), share = ceil_div(kStrip * lines, targets_.tiles);
    for (i64 at = tile * share; at < std::min((tile + 1) * share, kStrip * lines); ++at)
      prefetch<2>(block_.ahead[first + at % kStrip] + at / kStrip * line);
  }

  static constexpr i64 kMostListed = 4 * kStrip;
  const QuantisedTargets& targets_;
  const DenseBlock<float>& block_;
  Ranked<float>& out_;
  const i64 dims_, k_;
  QuantisedPoints points_;
  Scratch<Floats> bounds_;
  std::pair<i32, i32> listed_[kMostListed];
  i64 listed_count_ = 0, allowed_ = 0;
};

}  // namespace

std::unique_ptr<QuantisedTargets> QuantisedTargets::if_faster(i64 points, const Targets<float>& targets, const float* norms, int threads) {
  const i64 k = targets.count, dims = targets.dims;
  const bool pays = points >= kLeastPoints && k >= kLeastTargets && dims >= kLeastDims && dims <= kMostDims && k * dims >= kLeastEntries;
  return pays && has_byte_products() ? std::make_unique<QuantisedTargets>(targets, norms, threads) : nullptr;
}

QuantisedTargets::QuantisedTargets(const Targets<float>& targets, const float* norms, int threads)
    : exact(targets), quads(2 * ceil_div(targets.dims, 8)), tiles(ceil_div(targets.count, kRows)), bytes(tiles * kRows * quads),
      figures(tiles * kRows) {
  const i64 dims = targets.dims;
  parallel_ranges(threads, tiles * kRows, grain_for(tiles * kRows, 32 * dims, kRows), [&](i64 begin, i64 end) {
    std::vector<signed char> storage(4 * quads);
    signed char* __restrict integers = storage.data();
    for (i64 j = begin; j < end; ++j) {
      // The last tile is filled with targets that never win.
      const float* y = targets.shifted + std::min(j, targets.count - 1) * dims;
      i32 peak = 0;
      for (i64 d = 0; d < dims; ++d) peak = std::max(peak, std::bit_cast<i32>(y[d]) & 0x7FFFFFFF);
      const float step = (std::bit_cast<float>(peak) + std::numeric_limits<float>::min() * 0x1p8f) / kLargestTarget, inverse = 1 / step;
      i32 sum = 0, squares = 0;
      for (i64 d = 0; d < dims; ++d) {
        const signed char rounded = static_cast<signed char>(std::bit_cast<i32>(y[d] * inverse + kRounder));
        integers[d] = rounded, sum += rounded, squares += rounded * rounded;
      }
      const float residuals = sum_of(dims, [=](i64 d) { return (y[d] * inverse - integers[d]) * (y[d] * inverse - integers[d]); });
      const float norm = j < targets.count ? norms[j] * (1 - kSlack) : kInfinity;
      figures[j] = {norm, step, step * std::sqrt(float(squares)), step * std::sqrt(residuals), -kPointShift * sum};
      for (i64 quad = 0; quad < quads; ++quad) std::memcpy(&bytes[(j / kRows * quads + quad) * kRows + j % kRows], integers + 4 * quad, 4);
    }
  });
}

bool rank_quantised(const QuantisedTargets& targets, const DenseBlock<float>& block, i64 count, Ranked<float>& out) {
  Search search(targets, block, out);
  for (i64 first = 0; first < count; first += kStrip)
    if (!search.rank_strip(first, std::min(kStrip, count - first))) return false;
  return true;
}

}  // namespace gs
