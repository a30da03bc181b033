// Multiplies a narrow panel by a column-major dense matrix, or by a dense matrix and its transpose in one
// pass over it.
#include "binding.h"
#include "caches.h"
#include "centring.h"
#include "multiply.h"
#include "narrow.h"
#include "parallel.h"

namespace gs {
namespace {

// Sums of this many terms are kept in T, and their totals in double.
constexpr i64 kTermsPerFlush = 1024;
// The matrix is read in parts of a multiple of this many rows, or of vectors along the rows.
constexpr i64 kUnit = 6;

// Returns the matrix's rows as they lie in memory, which are its columns if it is column-major.
template <class T> Rows<T> in_memory(const Checks& check, const Strided<T>& a, bool column_major) {
  const int along = column_major ? 0 : 1;
  check.require(length(a, along) >= kLanes<T> && a.stride(along) == 1, "a", "be contiguous along an axis of at least one vector");
  return {a.data(), a.stride(1 - along), length(a, 1 - along), length(a, along)};
}

// Copies so many rows of a panel, with zeros up to `pitch` entries in each.
template <class T> void pad_rows(const T* panel, i64 rows, i64 width, i64 pitch, T* out) {
  for (i64 r = 0; r < rows; ++r)
    for (i64 c = 0; c < pitch; ++c) out[r * pitch + c] = c < width ? panel[r * width + c] : 0;
}

// Adds a' y over a piece of the rows to `total`, a panel as high as the rows are long. The function
// factors(rows, the number of their first, y, ahead) supplies those rows of y. It may take one more
// narrow product, and then `calls` is 2.
template <class T, class Factors> void sum_rows(Rows<T> a, Piece piece, i64 width, i64 calls, double* total, Factors factors) {
  // These rows and the next as many stay in cache, beside the panels.
  const i64 run = std::clamp<i64>(cached_bytes() / 4 / (kUnit * a.length * sizeof(T)), 1, 4) * kUnit;
  Columns<T> sums(a.length, width);
  const Scratch<T> y(run * sums.pitch());
  WorkCounter work;
  for (i64 top = piece.begin; top < piece.end; top += kTermsPerFlush) {
    sums.clear();
    for (i64 first = top, stop = std::min(top + kTermsPerFlush, piece.end); first < stop; first += run) {
      const Rows<T> rows{a.data + first * a.stride, a.stride, std::min(run, stop - first), a.length};
      Ahead ahead = ahead_of(rows, sums.groups, calls);
      factors(rows, first, y.data(), ahead);
      add_multiples(rows, y.data(), sums, ahead);
      work.add(run * a.length * width);
    }
    sums.for_each([&](i64 row, i64 column, i64 at) { total[row * width + column] += sums.data()[at]; });
  }
}

// Returns the terms in a piece of a sum whose result is `length` x `width`. A piece's own sums cost as much
// as a few terms, and take as much memory as twice `width` of them.
inline i64 terms_per_piece(i64 terms, i64 length, i64 width, i64 unit) {
  const i64 most_pieces = std::clamp<i64>(kPartialBytes / (8 * length * width + 1), 1, kManyTasks);
  return std::max(grain_for(terms, length * width, unit, most_pieces), ceil_div(24 * std::max<i64>(width, 6), unit) * unit);
}

// Sets out = scale * a x, for a column-major `a`.
template <class T> void narrow_product(const Strided<T>& matrix, const In<T>& x, double scale, const Out<T>& out, int threads) {
  const Checks check("narrow_product", threads);
  check.shape("a", matrix, {kAny, kAny});
  check.shape("x", x, {length(matrix, 1), kPositive});
  const i64 width = length(x, 1);
  check.shape("out", out, {length(matrix), width});
  const Rows<T> a = in_memory(check, matrix, true);
  const i64 offsets[] = {0, a.count};
  const Scratch<double> totals(out.size());
  sum_blocks(threads, offsets, 1, terms_per_piece(a.count, a.length, width, 4 * kUnit), out.size(), totals.data(), [&](Piece piece, double* total) {
    sum_rows(a, piece, width, 1, total, [&](Rows<T> rows, i64 first, T* y, Ahead&) {
      pad_rows(x.data() + first * width, rows.count, width, ceil_div(width, kGroup) * kGroup, y);
    });
  });
  for (std::size_t e = 0; e < out.size(); ++e) out.data()[e] = T(scale * totals[e]);
}

// Sets `totals` to a' y and then the sums of y, where y = scale * (a x - shifts) and `a` is row-major.
template <class T> void normal_by_rows(Rows<T> a, const T* x, i64 width, T scale, const T* shifts, double* totals, int threads) {
  const i64 offsets[] = {0, a.count}, size = a.length * width;
  Columns<T> columns(a.length, width);
  columns.load(x);
  sum_blocks(threads, offsets, 1, terms_per_piece(a.count, a.length, width, 4 * kUnit), size + width, totals, [&](Piece piece, double* total) {
    sum_rows(a, piece, width, 2, total, [&](Rows<T> rows, i64, T* y, Ahead& ahead) {
      std::fill_n(y, rows.count * columns.pitch(), T(0));
      add_dots(rows, columns, y, ahead);
      for (i64 r = 0; r < rows.count; ++r, y += columns.pitch())
        for (i64 c = 0; c < width; ++c) total[size + c] += y[c] = scale * (y[c] - shifts[c]);
    });
  });
}

// Does the same for a column-major matrix, whose columns are the rows of `a`. It takes a band of them at a
// time, which stays in cache beside the next.
template <class T> void normal_by_bands(Rows<T> a, const T* x, i64 width, T scale, const T* shifts, double* totals, int threads) {
  constexpr i64 lanes = kLanes<T>, unit = kUnit * lanes;
  const i64 size = a.count * width, pitch = ceil_div(width, kGroup) * kGroup;
  const i64 band = std::clamp<i64>(cached_bytes() / 3 / (a.count * unit * sizeof(T)), 1, 4) * unit;
  const Scratch<T> padded(a.count * pitch);
  pad_rows(x, a.count, width, pitch, padded.data());
  // Part of a vector at the end goes with the last band.
  const i64 whole = a.length / lanes * lanes, offsets[] = {0, whole};
  sum_blocks(threads, offsets, 1, terms_per_piece(whole, a.count, width, band), size + width, totals, [&](Piece piece, double* total) {
    const Scratch<T> y((band + lanes) * width), sums(size);
    for (i64 left = piece.begin; left < piece.end; left += band) {
      checkpoint();
      const Rows<T> part{a.data + left, a.stride, a.count, left + band < whole ? band : a.length - left};
      Columns<T> image(part.length, width);
      image.clear();
      Ahead nothing{reinterpret_cast<const char*>(part.data), 0};
      add_multiples(part, padded.data(), image, nothing);
      image.for_each([&](i64 row, i64 c, i64 at) { y[row * width + c] = scale * (image.data()[at] - shifts[c]); });
      for (i64 row = 0; row < part.length; ++row)
        for (i64 c = 0; c < width; ++c) total[size + c] += y[row * width + c];
      multiply<T>({{part.data, a.stride, 1}, y.data(), sums.data(), a.count, part.length, width, 1, false, false, {part.data + band, a.stride}});
      for (i64 e = 0; e < size; ++e) total[e] += sums[e];
    }
  });
}

// Sets out = b' b x, where b is scale * (a less `mean` in every row). The mean may be empty.
template <class T>
void dense_normal_product(const Strided<T>& matrix, const In<T>& mean, const In<T>& x, double scale, const Out<T>& out,
                          int threads) {
  const Checks check("dense_normal_product", threads);
  check.shape("a", matrix, {kAny, kPositive});
  check.shape("x", x, {length(matrix, 1), kPositive});
  const i64 height = length(x), width = length(x, 1), size = height * width;
  check.shape("out", out, {height, width});
  const Centring<T> centring(check, mean, x);
  const bool column_major = matrix.stride(1) != 1;
  const Scratch<double> totals(size + width);
  (column_major ? normal_by_bands<T> : normal_by_rows<T>)(in_memory(check, matrix, column_major), x.data(), width, T(scale),
                                                          centring.shifts.data(), totals.data(), threads);
  for (i64 row = 0; row < height; ++row)
    for (i64 c = 0; c < width; ++c)
      out.data()[row * width + c] = T(scale * (totals[row * width + c] - centring.weight(row) * totals[size + c]));
}

}  // namespace

void bind_narrow_product(nb::module_& module) {
  GS_DEF_FLOATS(module, narrow_product);
  GS_DEF_FLOATS(module, dense_normal_product);
}

}  // namespace gs
