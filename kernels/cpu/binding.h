// The array types, argument checks and registration that all kernels share.
//
// nanobind raises TypeError for an array of the wrong dtype or device, for an In or Out that is not
// C-contiguous, and for an Out that is read-only. Each kernel then uses Checks, before it writes
// anything, to raise ValueError unless:
//   - every array has the right number of dimensions, and all lengths that must agree do;
//   - threads and other counts are at least 1, and rounds and first rows or columns are at least 0;
//   - offsets of blocks or tiles start at 0, never decrease, and end at their panel's last row;
//   - an indptr starts at 0, and ends at the length of its indices and of its values;
//   - chosen tiles exist and have their blocks' sizes, and the tiles' cursors lie within the outputs.
//
// Those checks take constant time for each array, block or tile. Whatever would take a pass over rows or
// entries is not checked, and a mistake in it reads or writes out of bounds:
//   - that an indptr never decreases;
//   - that column indices, labels, groups, candidates and row numbers are in range, and so that an
//     array is long enough if only such numbers index it, as with the x of a sparse product;
//   - that the cursors of fill_tiles come from count_tiles;
//   - that outputs overlap neither inputs nor each other.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <cstdint>
#include <initializer_list>
#include <type_traits>
#include <utility>

#include "signals.h"

namespace gs {

namespace nb = nanobind;
using i32 = std::int32_t;
using i64 = std::int64_t;

template <class T> using In = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
template <class T> using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T> using Strided = nb::ndarray<const T, nb::device::cpu>;

// In an expected shape, these stand for a length that is not fixed.
constexpr i64 kAny = INT64_MIN, kPositive = INT64_MIN + 1;

// The shape of an array of any type, so that the checks need not be templates.
struct Shape {
  const i64* lengths;
  std::size_t ndim;

  template <class... Traits> Shape(const nb::ndarray<Traits...>& array) : lengths(array.shape_ptr()), ndim(array.ndim()) {}
};

// Checks one kernel's arguments. A failure raises ValueError as "kernel: argument must ...".
class Checks {
 public:
  explicit Checks(const char* kernel, int threads = 1);

  void require(bool holds, const char* name, const char* requirement) const;
  void at_least(const char* name, i64 value, i64 least) const;
  void shape(const char* name, Shape actual, std::initializer_list<i64> expected) const;
  // Checks an optional argument, which the caller leaves out by passing an array without rows.
  void empty_or_shape(const char* name, Shape actual, std::initializer_list<i64> expected) const;
  // Checks that the first and last entries of some offsets are 0 and `total`.
  void span(const char* name, i64 first, i64 last, i64 total) const;
  // Checks offsets that split `total` rows into blocks, and returns the number of blocks.
  i64 offsets(const char* name, const In<i64>& offsets, i64 total = kAny) const;

  // Checks the pattern of a CSR matrix, and returns its number of rows.
  template <class I> __attribute__((noinline)) i64 pattern(const In<I>& indptr, const In<I>& indices) const {
    shape("indptr", indptr, {kPositive});
    shape("indices", indices, {kAny});
    const i64 rows = indptr.shape(0) - 1;
    span("indptr", indptr.data()[0], indptr.data()[rows], indices.shape(0));
    return rows;
  }

  // Checks a CSR matrix, and returns its number of rows.
  template <class I> i64 csr(const In<I>& indptr, const In<I>& indices, Shape values) const {
    const i64 rows = pattern(indptr, indices);
    shape("values", values, {i64(indices.shape(0))});
    return rows;
  }

 private:
  const char* kernel_;
};

// Returns the length of an axis as a signed number. Check the array's shape first.
inline i64 length(Shape array, int axis = 0) { return array.lengths[axis]; }

// Returns an argument's annotation, which lets nanobind convert only scalars. A converted output array
// would be a temporary copy, and the result would be lost with it.
template <class T> auto argument() {
  if constexpr (std::is_arithmetic_v<T>)
    return nb::arg();
  else
    return nb::arg().noconvert();
}

// Registers a kernel that runs without the GIL.
template <class Result, class... Args>
void def(nb::module_& module, const char* name, Result (*kernel)(Args...)) {
  module.def(name, kernel, argument<Args>()..., nb::call_guard<WithoutGil>());
}

#define GS_DEF_FLOATS(module, kernel)  \
  def(module, #kernel, kernel<float>); \
  def(module, #kernel, kernel<double>)

#define GS_DEF_SPARSE(module, kernel)        \
  def(module, #kernel, kernel<float, i32>);  \
  def(module, #kernel, kernel<float, i64>);  \
  def(module, #kernel, kernel<double, i32>); \
  def(module, #kernel, kernel<double, i64>)

}  // namespace gs
