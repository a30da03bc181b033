// Products of compressed sparse rows with a dense panel, whose rows are held in registers.
#pragma once

#include <algorithm>

#include "checkpoint.h"
#include "simd.h"

namespace gs {

template <class T, class I> struct Csr {
  static constexpr int kStripVectors = kVectorBytes == 64 ? 4 : 8;
  // Prefetching leads by this many entries, which keeps enough cache lines in flight to hide a miss in
  // the last-level cache.
  template <class S> static constexpr i64 kLookAhead = S::count * sizeof(typename S::Vector) > 128 ? 8 : 24;

  const I* indptr;
  const I* indices;
  const T* values;

  // Returns the panel's row that belongs to sparse row r: local_rows[r], or r - begin if that is null.
  static i64 place(i64 r, i64 begin, const I* local_rows) { return local_rows ? local_rows[r] : r - begin; }

  // Runs body(first, stop) on consecutive ranges that cover rows [begin, end), with a checkpoint between
  // them. The ranges are cut by their work against a panel of this width, since rows differ in length.
  template <class Body> void row_ranges(i64 begin, i64 end, i64 width, Body body) const {
    constexpr i64 columns_per_miss = 16;  // An entry costs about one cache miss for so many columns.
    const auto work_before = [&](const I& start) { return (start + (&start - indptr)) * (1 + width / columns_per_miss); };
    while (begin < end) {
      const i64 limit = work_before(indptr[begin]) + kCheckpointWork;
      const auto fits = [&](const I& start) { return work_before(start) < limit; };
      const i64 stop = fits(indptr[end]) ? end : std::partition_point(indptr + begin, indptr + end, fits) - indptr;
      body(begin, stop);
      if ((begin = stop) < end) checkpoint();
    }
  }

  // Sets out[place(r)] = scale * (row r) x, for r in [begin, end).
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

  // Does what `gather` does, for an x that fits in cache, where only the latency of the additions is
  // left to hide. The rows of out are `stride` apart.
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
        for (; e + 4 <= stop; e += 4) {
          prefetch_entries(e);
          GS_UNROLL for (int i = 0; i < 4; ++i) add(e + i, i % chains);
        }
        for (; e < stop; ++e) add(e, 0);
        GS_UNROLL for (int v = 0; v < S::count; ++v) {
          GS_UNROLL for (int chain = 1; chain < chains; ++chain) sum[0][v] += sum[chain][v];
          strip.store(out + (r - begin) * stride, v, scale * sum[0][v]);
        }
      }
    });
  }

  // Does what `scatter` does, for an out that fits in cache. The rows of x are `stride` apart.
  __attribute__((noinline)) void scatter_cached(i64 begin, i64 end, const T* x, i64 stride, T* out, i64 width) const {
    for_each_strip<T, 4>(0, width, [=, *this]<class S>(S strip) {
      for (i64 r = begin; r < end; ++r) {
        strip.prefetch(x + (r - begin + 4) * stride);
        scatter_row(strip, r, x + (r - begin) * stride, out, width, [](i64) {});
      }
    });
  }

  // Adds (row r)' y_r to out, where y_r = scale * ((row r) x - shifts), and adds y_r to `totals`. The rows
  // are then read from memory only once. Both x and out should fit in cache.
  __attribute__((noinline)) void gather_and_scatter(i64 begin, i64 end, const T* x, i64 width, T scale, const T* shifts,
                                                    T* out, double* totals) const {
    constexpr i64 run = 16;  // Rows are gathered in runs, so that one's latency hides behind the others.
    const Scratch<T> y(run * width);
    for (i64 first = begin; first < end; first += run) {
      const i64 stop = std::min(first + run, end);
      gather_cached(first, stop, x, width, T(1), y.data(), width);
      for (T* __restrict row = y.data(); row < &y[(stop - first) * width]; row += width)
        for (i64 c = 0; c < width; ++c) totals[c] += row[c] = scale * (row[c] - shifts[c]);
      scatter_cached(first, stop, y.data(), width, out, width);
    }
  }

  // Adds (row r)' x[place(r)] to columns [left, right) of out, for r in [begin, end). It has checkpoints of
  // its own, because row_ranges would alternate between the strips of out, which then would not stay in cache.
  __attribute__((noinline)) void scatter(i64 begin, i64 end, const T* x, i64 width, const I* local_rows,
                                         T* out, i64 left, i64 right) const {
    const i64 final_entry = i64(indptr[end]) - 1;
    for_each_strip<T, 4>(left, right, [=, *this]<class S>(S strip) {
      WorkCounter work;
      for (i64 r = begin; r < end; ++r) {
        work.add(i64(indptr[r + 1] - indptr[r]) * S::count);
        scatter_row(strip, r, x + place(r, begin, local_rows) * width, out, width, [&](i64 e) {
          strip.prefetch(out + indices[std::min(e + kLookAhead<S>, final_entry)] * width);
        });
      }
    });
  }

 private:
  // Prefetches later entries, because the hardware's prefetcher stops at every page boundary.
  void prefetch_entries(i64 e) const { prefetch(indices + e + 256), prefetch(values + e + 256); }

  // Adds (row r)' source to one strip of out. It reads several indices before it stores any sum. On many
  // virtual machines a load may not pass a store whose address is unknown, so each entry would otherwise
  // wait for the one before it.
  template <class S, class Ahead>
  __attribute__((always_inline)) void scatter_row(S strip, i64 r, const T* source, T* out, i64 width, Ahead ahead) const {
    constexpr int batch = S::count > 2 ? 1 : 4;
    typename S::Vector y[S::count], sum[S::count];
    GS_UNROLL for (int v = 0; v < S::count; ++v) y[v] = strip.load(source, v);
    const auto add = [&](T* row, T value) {
      GS_UNROLL for (int v = 0; v < S::count; ++v) sum[v] = strip.load(row, v) + value * y[v];
      GS_UNROLL for (int v = 0; v < S::count; ++v) strip.store(row, v, sum[v]);
    };
    const I* columns = indices;
    const T* entries = values;
    i64 e = indptr[r];
    const i64 stop = indptr[r + 1];
    for (; batch > 1 && e + batch <= stop; e += batch) {
      T* rows[batch];
      prefetch_entries(e);
      GS_UNROLL for (int i = 0; i < batch; ++i) rows[i] = out + columns[e + i] * width, ahead(e + i);
      GS_UNROLL for (int i = 0; i < batch; ++i) add(rows[i], entries[e + i]);
    }
    for (; e < stop; ++e) ahead(e), add(out + columns[e] * width, entries[e]);
  }
};

// These are compiled once, in csr.cpp.
extern template struct Csr<float, i32>;
extern template struct Csr<float, i64>;
extern template struct Csr<double, i32>;
extern template struct Csr<double, i64>;

}  // namespace gs
