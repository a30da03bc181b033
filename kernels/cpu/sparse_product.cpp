// Multiplies a CSR matrix, or its transpose, by a skinny panel.
//
// The matrix's entries access the rows of one panel at random. If that panel does not fit in L2 but a
// strip of its columns does, the product goes strip by strip, because reading the matrix again costs
// less than the cache misses.
#include "binding.h"
#include "caches.h"
#include "centring.h"
#include "csr.h"
#include "parallel.h"

namespace gs {
namespace {

// Going by strips, or packing the panel, pays only if the matrix has this many entries for each row.
constexpr i64 kEntriesPerRow = 24;

// Returns the width, in whole cache lines, of the fewest equal strips whose `rows` rows stay in cache.
// Returns the whole width if strips would not help.
template <class T> i64 strip_width(i64 rows, i64 width, i64 entries) {
  constexpr i64 line = kCacheLine / sizeof(T);
  const i64 fitting = cached_bytes() / kCacheLine / rows * line;
  if (!fitting || fitting >= width || entries < kEntriesPerRow * rows) return width;
  return ceil_div(ceil_div(width, ceil_div(width, fitting)), line) * line;
}

// Returns the first row that has at least `work` before it, counting both entries and rows. Tasks are
// cut by work and not by rows, because degrees follow power laws.
template <class I> i64 row_at(const I* indptr, i64 rows, i64 work) {
  return std::partition_point(indptr, indptr + rows, [&](const I& start) { return start + (&start - indptr) < work; }) - indptr;
}

template <class T> void copy_rows(const T* from, i64 from_stride, T* to, i64 to_stride, i64 rows, i64 width) {
  for (i64 r = 0; r < rows; ++r)
    for (i64 c = 0; c < width; ++c) to[r * to_stride + c] = from[r * from_stride + c];
}

// Sets out = scale * a x.
template <class T, class I>
void sparse_product(const In<I>& indptr, const In<I>& indices, const In<T>& values, const In<T>& x,
                    double scale, const Out<T>& out, int threads) {
  const Checks check("sparse_product", threads);
  check.shape("x", x, {kAny, kAny});
  check.shape("out", out, {check.csr(indptr, indices, values), length(x, 1)});
  if (!out.size()) return;
  const Csr<T, I> a{indptr.data(), indices.data(), values.data()};
  const i64 rows = out.shape(0), width = out.shape(1), depth = x.shape(0), work = a.indptr[rows] + rows;
  const i64 strip = a.indptr[rows] < kEntriesPerRow * rows ? width : strip_width<T>(depth, width, a.indptr[rows]);
  // Rows that straddle cache lines would cost two loads each.
  const bool packs = strip < width || (std::uintptr_t(x.data()) % kCacheLine && a.indptr[rows] >= kEntriesPerRow * depth);
  const Scratch<T> packed(packs ? depth * strip : 0);
  for (i64 left = 0; left < width; left += strip) {
    const i64 own = std::min(strip, width - left);
    if (packs)
      parallel_ranges(threads, depth, 1024, [&](i64 begin, i64 end) {
        copy_rows(x.data() + begin * width + left, width, &packed[begin * own], own, end - begin, own);
      });
    const T* source = packs ? packed.data() : x.data();
    parallel_ranges(threads, work, 16384, [&](i64 begin, i64 end) {
      const i64 first = row_at(a.indptr, rows, begin), last = row_at(a.indptr, rows, end);
      T* result = out.data() + first * width + left;
      if (depth * own * i64(sizeof(T)) <= cached_bytes())
        a.gather_cached(first, last, source, own, T(scale), result, width);
      else
        a.gather(first, last, source, width, T(scale), nullptr, result);
    });
  }
}

// Sets previous = (scale * a + shift) x - previous.
template <class T, class I>
void recurrence(const In<I>& indptr, const In<I>& indices, const In<T>& values, const In<T>& x, double scale,
                double shift, const Out<T>& previous, int threads) {
  constexpr i64 run = 64;
  const Checks check("recurrence", threads);
  check.shape("x", x, {check.csr(indptr, indices, values), kAny});
  check.shape("previous", previous, {length(x), length(x, 1)});
  const Csr<T, I> a{indptr.data(), indices.data(), values.data()};
  const i64 rows = x.shape(0), width = x.shape(1);
  parallel_ranges(threads, a.indptr[rows] + rows, 16384, [&](i64 begin, i64 end) {
    const Scratch<T> products(run * width);
    for (i64 first = row_at(a.indptr, rows, begin), last = row_at(a.indptr, rows, end); first < last; first += run) {
      const i64 size = std::min(run, last - first) * width;
      const T *__restrict product = products.data(), *__restrict own = x.data() + first * width, factor = T(shift);
      T* __restrict result = previous.data() + first * width;
      for (i64 e = 0; e < size; e += kCacheLine / sizeof(T)) prefetch<2>(result + e);
      a.gather(first, std::min(first + run, last), x.data(), width, T(scale), nullptr, products.data());
      for (i64 e = 0; e < size; ++e) result[e] = product[e] + factor * own[e] - result[e];
    }
  });
}

// Sets out = scale * a' x, for an out with few rows. The rows of `a` are cut into pieces, and each task
// scatters one piece into its own strip of `partial`. The pieces' results are then summed.
template <class T, class I>
void transposed_product(const In<I>& indptr, const In<I>& indices, const In<T>& values, const In<T>& x,
                        double scale, const Out<T>& out, const Out<T>& partial, int threads) {
  const Checks check("transposed_product", threads);
  check.shape("x", x, {check.csr(indptr, indices, values), kAny});
  check.shape("out", out, {kAny, length(x, 1)});
  check.shape("partial", partial, {kPositive, length(out), length(out, 1)});
  if (!out.size()) return;
  const Csr<T, I> a{indptr.data(), indices.data(), values.data()};
  const i64 rows = x.shape(0), width = out.shape(1), height = out.shape(0), work = a.indptr[rows] + rows;
  const i64 strip = strip_width<T>(height, width, a.indptr[rows]), strips = ceil_div(width, strip), pieces = partial.shape(0);
  parallel_for(threads, pieces * strips, [&](i64 task, int) {
    const i64 piece = task / strips, left = task % strips * strip, own = std::min(strip, width - left);
    const i64 first = row_at(a.indptr, rows, work * piece / pieces), last = row_at(a.indptr, rows, work * (piece + 1) / pieces);
    T* sums = partial.data() + (piece * width + left) * height;
    fill_zeros(sums, height * own);
    a.row_ranges(first, last, own, [&](i64 begin, i64 end) {
      a.scatter_cached(begin, end, x.data() + begin * width + left, width, sums, own);
    });
  });
  parallel_ranges(threads, height, 256, [&](i64 begin, i64 end) {
    for (i64 left = 0; left < width; left += strip)
      for (i64 r = begin, own = std::min(strip, width - left); r < end; ++r) {
        T* __restrict result = out.data() + r * width + left;
        for (i64 piece = 0; piece < pieces; ++piece) {
          const T* sums = partial.data() + (piece * width + left) * height + r * own;
          for (i64 c = 0; c < own; ++c) result[c] = (piece ? result[c] : 0) + T(scale) * sums[c];
        }
      }
  });
}

// Sets out = b' b x, where b is scale * (a less `mean` in every row). The mean may be empty. Each piece of
// the rows scatters into its own part of `partial`.
template <class T, class I>
void sparse_normal_product(const In<I>& indptr, const In<I>& indices, const In<T>& values, const In<T>& mean, const In<T>& x,
                           double scale, const Out<T>& out, const Out<T>& partial, int threads) {
  const Checks check("sparse_normal_product", threads);
  const i64 rows = check.csr(indptr, indices, values);
  check.shape("x", x, {kAny, kPositive});
  const i64 height = length(x), width = length(x, 1), size = height * width;
  check.shape("out", out, {height, width});
  check.shape("partial", partial, {kPositive, height, width});
  const Centring<T> centring(check, mean, x);
  const Csr<T, I> a{indptr.data(), indices.data(), values.data()};
  const i64 pieces = length(partial), work = a.indptr[rows] + rows;
  const Scratch<T> packed(size);  // Rows that straddle cache lines would cost two loads each.
  std::copy_n(x.data(), size, packed.data());
  std::vector<i64> offsets{0, pieces};
  std::vector<double> totals(width);
  sum_blocks(threads, offsets.data(), 1, 1, width, totals.data(), [&](Piece piece, double* own) {
    T* sums = partial.data() + piece.begin * size;
    fill_zeros(sums, size);
    a.row_ranges(row_at(a.indptr, rows, work * piece.begin / pieces), row_at(a.indptr, rows, work * piece.end / pieces), width,
                 [&](i64 begin, i64 end) {
      a.gather_and_scatter(begin, end, packed.data(), width, T(scale), centring.shifts.data(), sums, own);
    });
  });
  parallel_ranges(threads, height, grain_for(height, 16 * pieces * width), [&](i64 begin, i64 end) {
    T* __restrict result = out.data();
    for (i64 r = begin; r < end; ++r)
      for (i64 c = 0; c < width; ++c) result[r * width + c] = T(-scale * centring.weight(r) * totals[c]);
    for (const T* sums = partial.data(); sums < partial.data() + pieces * size; sums += size)
      for (i64 e = begin * width; e < end * width; ++e) result[e] += T(scale) * sums[e];
  });
}

}  // namespace

void bind_sparse_product(nb::module_& module) {
  GS_DEF_SPARSE(module, sparse_product);
  GS_DEF_SPARSE(module, recurrence);
  GS_DEF_SPARSE(module, transposed_product);
  GS_DEF_SPARSE(module, sparse_normal_product);
}

}  // namespace gs
