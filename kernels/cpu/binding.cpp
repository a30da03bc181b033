// The argument checks that binding.h declares, compiled once for all kernels.
#include "binding.h"

#include <algorithm>
#include <stdexcept>
#include <string>

namespace gs {
namespace {

// Returns a shape as Python prints it, with words for the lengths that are not fixed.
std::string describe(const i64* lengths, std::size_t ndim) {
  std::string text = "(";
  for (std::size_t axis = 0; axis < ndim; ++axis) {
    const i64 length = lengths[axis];
    if (axis) text += ", ";
    text += length == kAny ? "any" : length == kPositive ? "1 or more" : std::to_string(length);
  }
  return text + (ndim == 1 ? ",)" : ")");
}

[[noreturn]] void reject(const char* kernel, const char* name, const std::string& requirement) {
  throw std::invalid_argument(std::string(kernel) + ": " + name + " must " + requirement + ".");
}

}  // namespace

Checks::Checks(const char* kernel, int threads) : kernel_(kernel) { at_least("threads", threads, 1); }

void Checks::require(bool holds, const char* name, const char* requirement) const {
  if (!holds) reject(kernel_, name, requirement);
}

void Checks::at_least(const char* name, i64 value, i64 least) const {
  if (value < least) reject(kernel_, name, "be at least " + std::to_string(least) + ", not " + std::to_string(value));
}

void Checks::shape(const char* name, Shape actual, std::initializer_list<i64> expected) const {
  const auto fits = [](i64 wanted, i64 length) { return wanted == length || wanted == kAny || (wanted == kPositive && length > 0); };
  if (actual.ndim == expected.size() && std::equal(expected.begin(), expected.end(), actual.lengths, fits)) return;
  reject(kernel_, name, "have shape " + describe(expected.begin(), expected.size()) + ", not " + describe(actual.lengths, actual.ndim));
}

void Checks::empty_or_shape(const char* name, Shape actual, std::initializer_list<i64> expected) const {
  if (actual.ndim == expected.size() && actual.lengths[0] == 0) return;
  shape(name, actual, expected);
}

void Checks::span(const char* name, i64 first, i64 last, i64 total) const {
  if (first == 0 && last == total) return;
  reject(kernel_, name, "run from 0 to " + std::to_string(total) + ", not from " + std::to_string(first) + " to " + std::to_string(last));
}

i64 Checks::offsets(const char* name, const In<i64>& offsets, i64 total) const {
  shape(name, offsets, {kPositive});
  const i64 *first = offsets.data(), blocks = offsets.size() - 1;
  require(std::is_sorted(first, first + blocks + 1), name, "not decrease");
  span(name, first[0], first[blocks], total == kAny ? first[blocks] : total);
  return blocks;
}

}  // namespace gs
