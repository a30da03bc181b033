// Compressed sparse rows against dense rows that are held in registers.
#pragma once

#include <algorithm>

#include "simd.h"

namespace gs {

template <class T, class I> struct Csr {
  static constexpr int kStripVectors = kVectorBytes == 64 ? 4 : 8;
  // Entries to prefetch ahead: enough cache lines in flight to hide a miss in the last level.
  template <class S> static constexpr i64 kLookAhead = S::count * sizeof(typename S::Vector) > 128 ? 8 : 24;

  const I* indptr;
  const I* indices;
  const T* values;

  // Row r meets row local_rows[r] of the dense panel or, if that is null, row r - begin.
  static i64 place(i64 r, i64 begin, const I* local_rows) { return local_rows ? local_rows[r] : r - begin; }

  // out[place(r)] = scale * (row r) x, for r in [begin, end).
  __attribute__((noinline)) void gather(i64 begin, i64 end, const T* x, i64 width, T scale,
                                        const I* local_rows, T* out) const {
    const i64 final_entry = i64(indptr[end]) - 1;
    for_each_strip<T, kStripVectors>(0, width, [=, *this]<class S>(S strip) {
      for (i64 r = begin; r < end; ++r) {
        typename S::Vector sum[S::count] = {};
        for (i64 e = indptr[r], stop = indptr[r + 1]; e < stop; ++e) {
          strip.prefetch(x + indices[std::min(e + kLookAhead<S>, final_entry)] * width);
          const T* row = x + indices[e] * width;
          GS_UNROLL for (int v = 0; v < S::count; ++v) sum[v] += values[e] * strip.load(row, v);
        }
        T* result = out + place(r, begin, local_rows) * width;
        GS_UNROLL for (int v = 0; v < S::count; ++v) strip.store(result, v, scale * sum[v]);
      }
    });
  }

  // The same where x is in cache, so that only the latency of the sums is left to hide. Rows of out
  // are `stride` apart.
  __attribute__((noinline)) void gather_cached(i64 begin, i64 end, const T* x, i64 width, T scale, T* out, i64 stride) const {
    for_each_strip<T, kStripVectors>(0, width, [=, *this]<class S>(S strip) {
      constexpr int chains = S::count > 2 ? 1 : 4 / S::count;
      for (i64 r = begin; r < end; ++r) {
        typename S::Vector sum[chains][S::count] = {};
        const auto add = [&](i64 e, int chain) {
          const T* row = x + indices[e] * width;
          GS_UNROLL for (int v = 0; v < S::count; ++v) sum[chain][v] += values[e] * strip.load(row, v);
        };
        i64 e = indptr[r];
        const i64 stop = indptr[r + 1];
        for (; e + chains <= stop; e += chains)
          GS_UNROLL for (int chain = 0; chain < chains; ++chain) add(e + chain, chain);
        for (; e < stop; ++e) add(e, 0);
        GS_UNROLL for (int v = 0; v < S::count; ++v) {
          GS_UNROLL for (int chain = 1; chain < chains; ++chain) sum[0][v] += sum[chain][v];
          strip.store(out + (r - begin) * stride, v, scale * sum[0][v]);
        }
      }
    });
  }

  // As `scatter`, where out is in cache. Rows of x are `stride` apart.
  __attribute__((noinline)) void scatter_cached(i64 begin, i64 end, const T* x, i64 stride, T* out, i64 width) const {
    for_each_strip<T, 4>(0, width, [=, *this]<class S>(S strip) {
      for (i64 r = begin; r < end; ++r) {
        typename S::Vector y[S::count], sum[S::count];
        strip.prefetch(x + (r - begin + 4) * stride);
        GS_UNROLL for (int v = 0; v < S::count; ++v) y[v] = strip.load(x + (r - begin) * stride, v);
        for (i64 e = indptr[r], stop = indptr[r + 1]; e < stop; ++e) {
          T* row = out + indices[e] * width;
          const T value = values[e];
          GS_UNROLL for (int v = 0; v < S::count; ++v) sum[v] = strip.load(row, v) + value * y[v];
          GS_UNROLL for (int v = 0; v < S::count; ++v) strip.store(row, v, sum[v]);
        }
      }
    });
  }

  // out += (row r)' x[place(r)], for r in [begin, end).
  __attribute__((noinline)) void scatter(i64 begin, i64 end, const T* x, i64 width, const I* local_rows,
                                         T* out) const {
    const i64 final_entry = i64(indptr[end]) - 1;
    for_each_strip<T, 4>(0, width, [=, *this]<class S>(S strip) {
      for (i64 r = begin; r < end; ++r) {
        typename S::Vector y[S::count], sum[S::count];
        const T* source = x + place(r, begin, local_rows) * width;
        GS_UNROLL for (int v = 0; v < S::count; ++v) y[v] = strip.load(source, v);
        for (i64 e = indptr[r], stop = indptr[r + 1]; e < stop; ++e) {
          strip.prefetch(out + indices[std::min(e + kLookAhead<S>, final_entry)] * width);
          T* row = out + indices[e] * width;
          GS_UNROLL for (int v = 0; v < S::count; ++v) sum[v] = strip.load(row, v) + values[e] * y[v];
          GS_UNROLL for (int v = 0; v < S::count; ++v) strip.store(row, v, sum[v]);
        }
      }
    });
  }
};

}  // namespace gs
