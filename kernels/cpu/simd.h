// SIMD vector types, and the strips of columns that kernels keep in registers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <new>
#include <type_traits>
#include <utility>

namespace gs {

using i64 = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif
constexpr int kCacheLine = 64;

#define GS_UNROLL _Pragma("GCC unroll 16")

// Prefetches an address. GCC drops functions and loops that only prefetch, so the empty asm statement is
// there to count as a side effect.
template <int Locality = 3> void prefetch(const void* address) {
  __builtin_prefetch(address, 0, Locality);
  asm volatile("");
}

template <class T, int Lanes> struct VectorOf {
  typedef T type __attribute__((vector_size(Lanes * sizeof(T))));
};
template <class T> struct VectorOf<T, 1> {
  using type = T;
};

// The widest vector of T, and its number of lanes.
template <class T> constexpr i64 kLanes = kVectorBytes / sizeof(T);
template <class T> using Wide = typename VectorOf<T, kLanes<T>>::type;

// These read and write a widest vector at any address.
template <class T> Wide<T> load(const T* address) {
  Wide<T> value;
  std::memcpy(&value, address, sizeof value);
  return value;
}
template <class T> void store(T* address, Wide<T> value) { std::memcpy(address, &value, sizeof value); }

// Returns the sum of a vector's halves, folded until `Lanes` lanes are left.
template <int Lanes, class Vector> auto folded(Vector vector) {
  using T = std::remove_cvref_t<decltype(vector[0])>;
  constexpr int half = sizeof(vector) / sizeof(T) / 2;
  if constexpr (half < Lanes) {
    return vector;
  } else {
    return [&]<std::size_t... L>(std::index_sequence<L...>) {
      return folded<Lanes>(__builtin_shufflevector(vector, vector, L...) + __builtin_shufflevector(vector, vector, (half + L)...));
    }(std::make_index_sequence<half>());
  }
}

template <class Vector> auto sum_of_lanes(Vector vector) {
  const auto pair = folded<2>(vector);
  return pair[0] + pair[1];
}

// Returns the sum of term(i) over i < size, in the type of the terms. The compiler keeps the independent
// chains in vectors.
template <class Term> auto sum_of(i64 size, Term term) {
  constexpr i64 chains = 16;
  decltype(term(0)) sums[chains] = {}, total = 0;
  i64 i = 0;
  for (; i + chains <= size; i += chains)
    for (i64 c = 0; c < chains; ++c) sums[c] += term(i + c);
  for (i64 c = 0; i && c < chains; ++c) total += sums[c];
  for (; i < size; ++i) total += term(i);
  return total;
}

// Returns the lanes of a and b in alternation, from their first halves if Half is 0, else their second.
template <int Half, class Vector> Vector interleave(Vector a, Vector b) {
  constexpr int lanes = sizeof(a) / sizeof(a[0]);
  return [&]<std::size_t... L>(std::index_sequence<L...>) {
    return __builtin_shufflevector(a, b, (Half * lanes / 2 + L / 2 + L % 2 * lanes)...);
  }(std::make_index_sequence<lanes>());
}

// Returns whether a comparison of vectors holds in any lane.
template <class Mask> bool any(Mask mask) {
  if constexpr (sizeof mask > 16) {
    typename VectorOf<i64, sizeof mask / 16>::type halves[2];
    std::memcpy(halves, &mask, sizeof mask);
    return any(halves[0] | halves[1]);
  } else {
    i64 words[2];
    std::memcpy(words, &mask, sizeof mask);
    return words[0] | words[1];
  }
}

// A strip is `Count` consecutive vectors of a row. The last may overlap the one before it, which serves
// any width without masks or padding. An update must therefore load the whole strip before it stores
// any of it.
template <class T, int Lanes, int Count> struct Strip {
  using Vector = typename VectorOf<T, Lanes>::type;
  static constexpr int count = Count;
  i64 first, last;

  i64 column(int v) const { return v == Count - 1 ? last : first + v * Lanes; }
  Vector load(const T* row, int v) const {
    Vector value;
    std::memcpy(&value, row + column(v), sizeof value);
    return value;
  }
  void store(T* row, int v, Vector value) const { std::memcpy(row + column(v), &value, sizeof value); }
  void prefetch(const T* row) const {
    GS_UNROLL for (int v = 0; v < Count; ++v)
      if (v * sizeof(Vector) % kCacheLine == 0) gs::prefetch(row + column(v));
  }
};

template <class T, int Lanes, int Count, class Body>
void call_with_strip(i64 count, i64 first, i64 last, Body& body) {
  if constexpr (Count > 1)
    if (count < Count) return call_with_strip<T, Lanes, Count - 1>(count, first, last, body);
  body(Strip<T, Lanes, Count>{first, last});
}

template <class T, int Lanes, int Most, class Body>
void cover(i64 begin, i64 end, Body& body) {
  i64 vectors = (end - begin + Lanes - 1) / Lanes;
  // The strips are nearly equal, and the larger ones come last, so that the overlap falls within a strip.
  for (i64 strips = (vectors + Most - 1) / Most; strips > 0; --strips) {
    const i64 count = vectors / strips;
    const i64 last = strips == 1 ? end - Lanes : begin + (count - 1) * Lanes;
    call_with_strip<T, Lanes, Most>(count, begin, last, body);
    begin += count * Lanes;
    vectors -= count;
  }
}

// Covers columns [begin, end) with strips of at most `Most` vectors, and calls body on each.
template <class T, int Most, class Body>
void for_each_strip(i64 begin, i64 end, Body body) {
  constexpr int wide = kVectorBytes / sizeof(T), narrow = 16 / sizeof(T);
  if (end - begin >= wide) return cover<T, wide, Most>(begin, end, body);
  if constexpr (wide > 2 * narrow)
    if (end - begin >= 2 * narrow) return cover<T, 2 * narrow, 2>(begin, end, body);
  if constexpr (wide > narrow)
    if (end - begin >= narrow) return cover<T, narrow, 2>(begin, end, body);
  cover<T, 1, std::min(Most, narrow - 1)>(begin, end, body);
}

// Owns uninitialised working memory that starts on a cache-line boundary. It aligns a plain block, because
// glibc's aligned blocks leave gaps that keep a freed one from being used again.
template <class T> class Scratch {
 public:
  explicit Scratch(i64 size)
      : block_(operator new(size * sizeof(T) + kCacheLine)),
        data_(reinterpret_cast<T*>((reinterpret_cast<std::uintptr_t>(block_) | (kCacheLine - 1)) + 1)) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { operator delete(block_); }
  T* data() const { return data_; }
  T& operator[](i64 index) const { return data_[index]; }

 private:
  void* block_;
  T* data_;
};

}  // namespace gs
