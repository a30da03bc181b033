// Array types and registration shared by the kernels. Shapes are the Python caller's duty.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <cstdint>
#include <type_traits>
#include <utility>

#include "signals.h"

namespace gs {

namespace nb = nanobind;
using i32 = std::int32_t;
using i64 = std::int64_t;

template <class T> using In = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
template <class T> using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T> using Strided = nb::ndarray<const T, nb::ndim<2>, nb::device::cpu>;

// Only scalars may be converted: a converted output array would be a copy, and the result would
// vanish with it.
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
