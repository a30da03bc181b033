// Computes statistics of a matrix in one pass, and adjusts its columns. Sums are accumulated in double precision.
#include <limits>

#include "binding.h"
#include "parallel.h"
#include "simd.h"

namespace gs {
namespace {

constexpr i64 kEntriesPerTask = 1 << 16;
constexpr int kChains = 32;  // The number of independent sums, which the compiler keeps in vectors.

// Returns the sum of term(x[i * stride]) over i < size.
template <class T, class Term>
double sum_terms(const T* x, i64 size, i64 stride, Term term) {
  double chains[kChains] = {}, total = 0;
  i64 i = 0;
  if (stride == 1 && size >= kChains) {
    for (; i + kChains <= size; i += kChains)
      for (int c = 0; c < kChains; ++c) chains[c] += term(double(x[i + c]));
    for (const double chain : chains) total += chain;
  }
  for (; i < size; ++i) total += term(double(x[i * stride]));
  return total;
}

template <class T>
double sum_squares(const Strided<T>& a, int threads) {
  Checks("sum_squares", threads).shape("a", a, {kAny, kAny});
  const i64 width = a.shape(1), offsets[] = {0, i64(a.size())};
  double total;
  sum_blocks(threads, offsets, 1, kEntriesPerTask, 1, &total, [&](Piece piece, double* sum) {
    for (i64 at = piece.begin, size; at < piece.end; at += size) {
      size = std::min(width - at % width, piece.end - at);
      *sum += sum_terms(a.data() + at / width * a.stride(0) + at % width * a.stride(1), size,
                        a.stride(1), [](double x) { return x * x; });
    }
  });
  return total;
}

// Sets out[0, j] to the sum over i of a[i, j] - centres[j], and out[1, j] to the sum of its squares.
template <class T>
void column_sums(const Strided<T>& a, const In<double>& centres, const Out<double>& out, int threads) {
  const Checks check("column_sums", threads);
  check.shape("a", a, {kAny, kAny});
  const i64 rows = a.shape(0), width = a.shape(1), offsets[] = {0, rows}, stride = a.stride(1);
  check.shape("centres", centres, {width});
  check.shape("out", out, {2, width});
  if (!a.size()) return fill_zeros(out.data(), out.size());
  const double* centre = centres.data();
  if (a.stride(0) == 1)
    return parallel_ranges(threads, width, ceil_div(kEntriesPerTask, rows), [&](i64 begin, i64 end) {
      for (i64 c = begin; c < end; ++c) {
        const T* column = a.data() + c * stride;
        out.data()[c] = sum_terms(column, rows, 1, [&](double x) { return x - centre[c]; });
        out.data()[width + c] = sum_terms(column, rows, 1, [&](double x) { return (x - centre[c]) * (x - centre[c]); });
      }
    });
  const i64 grain = std::max<i64>(256, grain_for(rows, 4 * width, 8, 2 * kManyTasks));
  sum_blocks(threads, offsets, 1, grain, 2 * width, out.data(), [&](Piece piece, double* total) {
    const i64 size = width, down = a.stride(0);
    const auto add = [=](double* __restrict sums, double* __restrict squares, const T* row, auto count, i64 across) {
      for (i64 c = 0; c < size; ++c) {
        double sum = sums[c], square = squares[c];
        GS_UNROLL for (int r = 0; r < decltype(count)::value; ++r) {
          const double deviation = row[r * down + c * across] - centre[c];
          sum += deviation, square += deviation * deviation;
        }
        sums[c] = sum, squares[c] = square;
      }
    };
    i64 r = piece.begin;
    WorkCounter work;
    for (; stride == 1 && r + 8 <= piece.end; r += 8, work.add(8 * size))
      add(total, total + size, a.data() + r * down, std::integral_constant<int, 8>(), 1);
    for (; r < piece.end; ++r, work.add(size))
      add(total, total + size, a.data() + r * down, std::integral_constant<int, 1>(), stride);
  });
}

// Sets out[j] to three sums over column j's stored entries: their deviations from centres[j], the squares
// of those, and their count. The fourth value pads the vector.
template <class T, class I>
void sparse_column_sums(const In<I>& indices, const In<T>& values, const In<double>& centres, const Out<double>& out, int threads) {
  using Sums = typename VectorOf<double, 4>::type;
  const Checks check("sparse_column_sums", threads);
  check.shape("indices", indices, {kAny});
  check.shape("values", values, {length(indices)});
  check.shape("centres", centres, {kAny});
  const i64 width = centres.size(), offsets[] = {0, i64(values.size())};
  check.shape("out", out, {width, 4});
  sum_blocks(threads, offsets, 1, std::max<i64>(1 << 18, 64 * width), 4 * width, out.data(), [&](Piece piece, double* total) {
    const I* columns = indices.data();
    const T* entries = values.data();
    const double* centre = centres.data();
    serial_ranges(piece.begin, piece.end, [=](i64 begin, i64 end) {
      for (i64 e = begin; e < end; ++e) {
        const i64 column = columns[e];
        const double deviation = entries[e] - centre[column];
        Sums sums;
        std::memcpy(&sums, total + 4 * column, sizeof sums);
        sums += Sums{deviation, deviation * deviation, 1, 0};
        std::memcpy(total + 4 * column, &sums, sizeof sums);
      }
    });
  });
}

// Sets out[0] to each column's minimum, and out[1] to its maximum.
template <class T>
void column_range(const In<T>& panel, const Out<T>& out, int threads) {
  constexpr T infinity = std::numeric_limits<T>::infinity();
  const Checks check("column_range", threads);
  check.shape("panel", panel, {kAny, kAny});
  const i64 rows = panel.shape(0), width = panel.shape(1), grain = grain_for(rows, 8 * width, 64);
  check.shape("out", out, {2, width});
  if (!width) return;
  const auto widen = [](T* __restrict low, T* __restrict high, const T* __restrict row, i64 size) {
    for (i64 c = 0; c < size; ++c) {
      low[c] = row[c] < low[c] ? row[c] : low[c];
      high[c] = row[c] > high[c] ? row[c] : high[c];
    }
  };
  const auto find_range = [&](const T* first, i64 count, T* range) {
    // Several rows are taken as one, so that a narrow panel fills the vectors too.
    const i64 run = ceil_div(128, width) * width;
    std::vector<T> lows(run, infinity), highs(run, -infinity);
    serial_ranges(0, count * width, [&](i64 begin, i64 end) {
      for (; begin < end; begin += run) widen(lows.data(), highs.data(), first + begin, std::min(run, end - begin));
    }, ceil_div(kCheckpointWork, run) * run);
    for (i64 e = width; e < run; ++e) lows[e % width] = std::min(lows[e % width], lows[e]), highs[e % width] = std::max(highs[e % width], highs[e]);
    std::copy_n(lows.data(), width, range);
    std::copy_n(highs.data(), width, range + width);
  };
  std::vector<T> partial(2 * ceil_div(rows, grain) * width);
  parallel_ranges(threads, rows, grain, [&](i64 begin, i64 end) {
    find_range(panel.data() + begin * width, end - begin, &partial[2 * (begin / grain) * width]);
  });
  find_range(partial.data(), partial.size() / width, out.data());
}

// Multiplies each column of the panel by its factor and adds its shift, in place.
template <class T> void adjust_columns(const Out<T>& panel, const In<T>& factors, const In<T>& shifts, int threads) {
  const Checks check("adjust_columns", threads);
  check.shape("panel", panel, {kAny, kAny});
  const i64 width = length(panel, 1);
  check.shape("factors", factors, {width});
  check.shape("shifts", shifts, {width});
  // The factors and shifts are repeated for a run of rows, so that a narrow panel fills the vectors too.
  const i64 run = width ? ceil_div(256, width) * width : 0;
  std::vector<T> factor(run), shift(run);
  for (i64 e = 0; e < run; ++e) factor[e] = factors.data()[e % width], shift[e] = shifts.data()[e % width];
  parallel_ranges(threads, panel.size(), ceil_div(kEntriesPerTask, run + 1) * std::max<i64>(run, 1), [&](i64 begin, i64 end) {
    for (; begin < end; begin += run) {
      T* __restrict entries = panel.data() + begin;
      for (i64 e = 0, size = std::min(run, end - begin); e < size; ++e) entries[e] = entries[e] * factor[e] + shift[e];
    }
  });
}

}  // namespace

void bind_reductions(nb::module_& module) {
  GS_DEF_FLOATS(module, sum_squares);
  GS_DEF_FLOATS(module, column_sums);
  GS_DEF_SPARSE(module, sparse_column_sums);
  GS_DEF_FLOATS(module, column_range);
  GS_DEF_FLOATS(module, adjust_columns);
}

}  // namespace gs
