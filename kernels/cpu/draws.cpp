// Draws Gaussian sketches and weighted samples from the counter-based Philox generator.
#include <bit>

#include "binding.h"
#include "parallel.h"
#include "philox_simd.h"

namespace gs {
namespace {

// Fills out with the part of a Gaussian sketch that starts at row first_row and column 4 * first_quad.
template <class T>
void gaussian(u64 seed, u32 stream, i64 first_row, i64 first_quad, const Out<T>& out, int threads) {
  constexpr int run = 256;  // A run of counters crosses rows, so that narrow panels vectorise too.
  const Checks check("gaussian", threads);
  check.at_least("first_row", first_row, 0);
  check.at_least("first_quad", first_quad, 0);
  check.shape("out", out, {kAny, kAny});
  const i64 width = out.shape(1), quads = ceil_div(width, 4);
  parallel_ranges(threads, out.shape(0) * quads, 32 * run, [&](i64 begin, i64 end) {
    u64 rows[run], columns[run];
    u32 words[4 * run];
    float normals[4 * run];
    i64 row = begin / quads, quad = begin % quads;
    for (; begin < end; begin += run) {
      for (int i = 0; i < run; ++i) {
        rows[i] = first_row + row;
        columns[i] = first_quad + quad;
        if (++quad == quads) quad = 0, ++row;
      }
      many_sketch_words(seed, stream, rows, columns, run, words);
      for (int i = 0; i < 4 * run; i += 2) gaussian_pair(words[i], words[i + 1], normals[i], normals[i + 1]);
      const i64 count = std::min<i64>(run, end - begin);
      if (width % 4 == 0)
        std::copy_n(normals, 4 * count, out.data() + 4 * begin);
      else
        for (i64 i = 0; i < count; ++i)
          for (i64 c = 4 * (i64(columns[i]) - first_quad), lane = 0; lane < 4 && c < width; ++c, ++lane)
            out.data()[(rows[i] - first_row) * width + c] = normals[4 * i + lane];
    }
  });
}

// Sets out[t] to the item whose interval of the cumulative weights, `running`, contains draw t.
void weighted_draws(const In<i64>& running, u64 seed, u32 stream, const Out<i64>& out) {
  const Checks check("weighted_draws");
  check.shape("running", running, {kPositive});
  check.shape("out", out, {kAny});
  const i64 *first = running.data(), *end = first + running.size();
  const i64 search_steps = std::bit_width(running.size());
  WorkCounter work;
  for (u64 t = 0; t < out.size(); ++t) {
    work.add(search_steps);
    const auto words = sketch_words(seed, stream, t, 0);
    const i64 point = i64(__uint128_t(u64(words.y) << 32 | words.x) * u64(end[-1]) >> 64);
    out.data()[t] = std::upper_bound(first, end, point) - first;
  }
}

// Replaces four counter words by their Philox output. Tests compare it with the published answers.
void philox_words(const Out<u32>& words, u64 key) {
  Checks("philox_words").shape("words", words, {4});
  u32* w = words.data();
  const auto result = philox<ScalarLanes>({w[0], w[1], w[2], w[3]}, key);
  w[0] = u32(result.x), w[1] = u32(result.y), w[2] = u32(result.z), w[3] = u32(result.w);
}

}  // namespace

void bind_draws(nb::module_& module) {
  GS_DEF_FLOATS(module, gaussian);
  def(module, "weighted_draws", weighted_draws);
  def(module, "philox_words", philox_words);
}

}  // namespace gs
