// The two steps of squared-norm sampling on a dense matrix: computing exact norms, and gathering the
// scaled rows or columns.
#include <mutex>

#include "binding.h"
#include "common/sampling.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

// Sets out[j] to the sum over i of square_in_units(a[i, j]), and returns the plain sum of all squares.
template <class T>
double column_weights(const Strided<T>& a, double unit, const Out<i64>& out, int threads) {
  const Checks check("column_weights", threads);
  check.shape("a", a, {kAny, kAny});
  const i64 rows = a.shape(0), width = a.shape(1), down = a.stride(0), across = a.stride(1);
  check.shape("out", out, {width});
  u64* weights = reinterpret_cast<u64*>(out.data());  // With too large a unit, these wrap around.
  fill_zeros(weights, width);
  if (!a.size()) return 0;
  double total;
  const i64 offsets[] = {0, down == 1 ? width : rows};
  if (down == 1) {
    sum_blocks(threads, offsets, 1, ceil_div(1 << 16, rows), 1, &total, [&](Piece piece, double* squares) {
      for (i64 c = piece.begin; c < piece.end; ++c) {
        const T* x = a.data() + c * across;
        u64 sum = 0;
        for (i64 r = 0; r < rows; ++r) sum += square_in_units(x[r], unit);
        weights[c] = sum;
        *squares += sum_of(rows, [=](i64 r) { return double(x[r]) * x[r]; });
      }
    });
    return total;
  }
  std::mutex merging;
  sum_blocks(threads, offsets, 1, std::max<i64>(256, (1 << 18) / width), 1, &total, [&](Piece piece, double* squares) {
    std::vector<u64> sums(width);
    std::vector<double> plain(width);
    const auto add = [=, size = width](u64* __restrict sum, double* __restrict square, const T* x, auto count, i64 step) {
      for (i64 c = 0; c < size; ++c)
        GS_UNROLL for (int r = 0; r < decltype(count)::value; ++r) {
          const double entry = x[r * down + c * step];
          sum[c] += square_in_units(entry, unit), square[c] += entry * entry;
        }
    };
    i64 r = piece.begin;
    WorkCounter work;
    // Taking several rows at once gives the prefetcher more streams, and makes fewer passes over the sums.
    for (; across == 1 && r + 8 <= piece.end; r += 8, work.add(8 * width))
      add(sums.data(), plain.data(), a.data() + r * down, std::integral_constant<int, 8>(), 1);
    for (; r < piece.end; ++r, work.add(width))
      add(sums.data(), plain.data(), a.data() + r * down, std::integral_constant<int, 1>(), across);
    *squares = sum_of(width, [&](i64 c) { return plain[c]; });
    const std::lock_guard lock(merging);
    for (i64 c = 0; c < width; ++c) weights[c] += sums[c];
  });
  return total;
}

// Sets out[i, t] = a[i, chosen[t]] * scales[t] or, if by_rows is set, out[t, j] = a[chosen[t], j] * scales[t].
template <class T>
void gather(const Strided<T>& a, bool by_rows, const In<i64>& chosen, const In<T>& scales,
            const Out<T>& out, int threads) {
  const Checks check("gather", threads);
  check.shape("a", a, {kAny, kAny});
  check.shape("chosen", chosen, {kAny});
  check.shape("scales", scales, {length(chosen)});
  check.shape("out", out, {by_rows ? length(chosen) : length(a), by_rows ? length(a, 1) : length(chosen)});
  if (!out.size()) return;
  const i64 width = out.shape(1), across = a.stride(1), *pick = chosen.data();
  const T* scale = scales.data();
  parallel_ranges(threads, out.shape(0), ceil_div(1 << 13, width + 16), [&](i64 begin, i64 end) {
    for (i64 r = begin; r < end; ++r) {
      const T* x = a.data() + (by_rows ? pick[r] : r) * a.stride(0);
      T* __restrict row = out.data() + r * width;
      if (!by_rows)
        for (i64 c = 0; c < width; ++c) row[c] = x[pick[c] * across] * scale[c];
      else if (across == 1)
        for (i64 c = 0; c < width; ++c) row[c] = x[c] * scale[r];
      else
        for (i64 c = 0; c < width; ++c) row[c] = x[c * across] * scale[r];
    }
  });
}

}  // namespace

void bind_sampling(nb::module_& module) {
  GS_DEF_FLOATS(module, column_weights);
  GS_DEF_FLOATS(module, gather);
}

}  // namespace gs
