// The two steps of squared-norm sampling on a dense matrix: computing exact norms, and gathering the
// scaled rows or columns.
#include <mutex>

#include "binding.h"
#include "common/sampling.h"
#include "parallel.h"

namespace gs {
namespace {

// Sets out[j] to the sum over i of square_in_units(a[i, j]).
template <class T>
void column_weights(const Strided<T>& a, double unit, const Out<i64>& out, int threads) {
  const Checks check("column_weights", threads);
  check.shape("a", a, {kAny, kAny});
  const i64 rows = a.shape(0), width = a.shape(1), down = a.stride(0), across = a.stride(1);
  check.shape("out", out, {width});
  if (!a.size()) return fill_zeros(out.data(), width);
  if (down == 1)
    return parallel_ranges(threads, width, ceil_div(1 << 16, rows), [&](i64 begin, i64 end) {
      for (i64 c = begin; c < end; ++c) {
        const T* x = a.data() + c * across;
        i64 sum = 0;
        for (i64 r = 0; r < rows; ++r) sum += square_in_units(x[r], unit);
        out.data()[c] = sum;
      }
    });
  std::mutex merging;
  std::fill_n(out.data(), width, 0);
  parallel_ranges(threads, rows, std::max<i64>(256, (1 << 18) / width), [&](i64 first, i64 last) {
    std::vector<i64> sums(width);
    i64* __restrict sum = sums.data();
    const i64 size = width, next = down;  // The sums cannot alias these copies.
    const T* data = a.data();
    serial_ranges(first, last, [=](i64 r, i64 end) {
      // Taking four rows at once gives the prefetcher more streams, and makes fewer passes over the sums.
      for (; across == 1 && r + 4 <= end; r += 4) {
        const T* x = data + r * next;
        for (i64 c = 0; c < size; ++c)
          sum[c] += square_in_units(x[c], unit) + square_in_units(x[next + c], unit) +
                    square_in_units(x[2 * next + c], unit) + square_in_units(x[3 * next + c], unit);
      }
      for (; r < end; ++r)
        for (i64 c = 0; c < size; ++c) sum[c] += square_in_units(data[r * next + c * across], unit);
    }, 4 * ceil_div(kCheckpointWork, 4 * size));
    const std::lock_guard lock(merging);
    for (i64 c = 0; c < width; ++c) out.data()[c] += sum[c];
  });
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
