// Computes the Gram matrices of a ragged batch, whose blocks of rows are stacked in one tall panel.
//
// A narrow result is summed over pieces of the rows. A wide one is also cut into tiles, which gives many
// tasks without a copy of the whole result for each, and its operands are packed as BLAS packs them.
#include "binding.h"
#include "caches.h"
#include "multiply.h"
#include "parallel.h"

namespace gs {
namespace {

// Up to this many columns the unpacked kernel is the faster. It needs many registers to stay so for long.
constexpr i64 kMostUnpackedColumns = kRegisters == 32 ? 320 : 80;
// This many rows are packed at a time, and summed in T before their total is added in double.
template <class T> constexpr i64 kSlab = 768 / sizeof(T);
constexpr i64 kLeastTileColumns = 264;
// A piece has at least this many slabs, so that clearing and adding its sums costs little.
constexpr i64 kLeastSlabs = 8;
// The columns are packed in strips of this many vectors. A register tile is a strip by kStripRows.
constexpr int kStripVectors = 3, kStripRows = kRegisters / 4;
template <class T> constexpr i64 kStrip = kStripVectors * kLanes<T>;
// Each vector's columns lie together in a band, so a register tile's operands take little of L1. The spare
// line keeps the bands from sharing cache sets.
template <class T> constexpr i64 kBand = kSlab<T> * kLanes<T> + kCacheLine / sizeof(T);

// Some columns of a panel.
template <class T> struct Side {
  const T* data;
  i64 stride, columns;

  i64 strips() const { return ceil_div(columns, kStrip<T>); }
  Side part(i64 first, i64 most) const { return {data + first, stride, std::min(most, columns - first)}; }

  // Copies rows into bands, and fills the last strip with zeros.
  void pack(i64 top, i64 rows, T* out) const {
    const i64 whole = columns / kLanes<T>, vectors = strips() * kStripVectors;
    for (i64 r = 0; r < rows; ++r) {
      const T* row = data + (top + r) * stride;
      const auto place = [&](i64 v) { return out + v * kBand<T> + r * kLanes<T>; };
      for (i64 v = 0; v < whole; ++v) store(place(v), load(row + v * kLanes<T>));
      for (i64 v = whole; v < vectors; ++v) store(place(v), Wide<T>{});
      for (i64 c = whole * kLanes<T>; c < columns; ++c) place(whole)[c - whole * kLanes<T>] = row[c];
    }
  }
};

// The rows of the next slab, which the register tiles prefetch between their multiplications.
template <class T> struct NextSlab {
  Side<T> sides[2];
  i64 top, count, runs;
  i64 share, pace;  // A run is fetched during so many steps, and so many bytes at each.
  i64 done = 0;

  // Returns the next row of either side, or the last one again.
  const char* next_run() {
    const i64 run = std::min(done++, runs - 1);
    const Side<T>& side = sides[run >= count];
    return reinterpret_cast<const char*>(side.data + (top + (run < count ? run : run - count)) * side.stride);
  }
};

// Adds left' right to a register tile of the totals, whose rows are `pitch` apart.
template <int Vectors, class T>
__attribute__((noinline)) void add_tile(i64 vectors, const T* left, const T* right, i64 depth, double* totals, i64 pitch, NextSlab<T>& next) {
  if constexpr (Vectors > 1)
    if (vectors < Vectors) return add_tile<Vectors - 1>(vectors, left, right, depth, totals, pitch, next);
  Wide<T> sum[kStripRows][Vectors] = {};
  const i64 share = next.share, pace = next.pace;
  for (; depth > 0; depth -= share) {
    const char* ahead = next.next_run();
    const i64 steps = std::min(share, depth);
    for (const T* end = right + steps * kLanes<T>; right != end; left += kLanes<T>, right += kLanes<T>, ahead += pace) {
      __builtin_prefetch(ahead, 0, 2);
      Wide<T> entries[Vectors];
      GS_UNROLL for (int v = 0; v < Vectors; ++v) entries[v] = load(right + v * kBand<T>);
      GS_UNROLL for (int r = 0; r < kStripRows; ++r)
        GS_UNROLL for (int v = 0; v < Vectors; ++v) sum[r][v] += left[r / kLanes<T> * kBand<T> + r % kLanes<T>] * entries[v];
    }
  }
  constexpr i64 doubles = kLanes<double>;
  GS_UNROLL for (int r = 0; r < kStripRows; ++r)
    GS_UNROLL for (int v = 0; v < Vectors; ++v) {
      const auto wide = __builtin_convertvector(sum[r][v], typename VectorOf<double, kLanes<T>>::type);
      double* total = totals + r * pitch + v * kLanes<T>;
      [&]<std::size_t... L>(std::index_sequence<L...>) {
        store(total, load(total) + __builtin_shufflevector(wide, wide, L...));
        if constexpr (sizeof(T) == 4) store(total + doubles, load(total + doubles) + __builtin_shufflevector(wide, wide, (doubles + L)...));
      }(std::make_index_sequence<doubles>());
    }
}

// Adds x'y over rows [begin, end) to the totals. If the tile is on the `diagonal`, x is y, and entries
// well below the diagonal are left out.
template <class T> void add_packed(Side<T> x, Side<T> y, bool diagonal, i64 begin, i64 end, double* totals, i64 pitch) {
  constexpr i64 strip_size = kStripVectors * kBand<T>;
  const Scratch<T> packed((y.strips() + (diagonal ? 0 : x.strips())) * strip_size);
  T *right = packed.data(), *left = diagonal ? right : right + y.strips() * strip_size;
  const auto rows_for = [&](i64 column) { return diagonal ? std::min(column + kStrip<T>, x.columns) : x.columns; };
  i64 tiles = 0;
  for (i64 column = 0; column < y.columns; column += kStrip<T>) tiles += ceil_div(rows_for(column), kStripRows);
  const i64 share = ceil_div(kSlab<T>, ceil_div(diagonal ? kSlab<T> : 2 * kSlab<T>, tiles));
  const i64 pace = std::min<i64>((std::max(x.columns, y.columns) * sizeof(T) + kCacheLine) / share + 1, kCacheLine);
  for (i64 top = begin; top < end; top += kSlab<T>) {
    checkpoint();
    const i64 depth = std::min(kSlab<T>, end - top);
    y.pack(top, depth, right);
    if (!diagonal) x.pack(top, depth, left);
    const i64 following = std::clamp<i64>(end - top - depth, 1, kSlab<T>);
    NextSlab<T> next{{y, x}, std::min(top + depth, end - 1), following, diagonal ? following : 2 * following, share, pace};
    for (i64 column = 0; column < y.columns; column += kStrip<T>) {
      const i64 vectors = ceil_div(std::min(kStrip<T>, y.columns - column), kLanes<T>);
      for (i64 row = 0; row < rows_for(column); row += kStripRows) {
        const i64 skipped = diagonal ? std::max<i64>(row - column, 0) / kLanes<T> * kLanes<T> : 0;
        add_tile<kStripVectors>(vectors - skipped / kLanes<T>, left + row / kLanes<T> * kBand<T> + row % kLanes<T>,
                                right + (column + skipped) / kLanes<T> * kBand<T>, depth,
                                totals + row * pitch + column + skipped, pitch, next);
      }
    }
  }
}

// Sets out = x'y over rows [begin, end). Of a `symmetric` result only the upper triangle is set.
template <class T> void tiled_gram(Side<T> x, Side<T> y, bool symmetric, i64 begin, i64 end, double* out, int threads) {
  // Two packed sides and the next rows of both stay in cache, unless the tiles would then be so small that
  // packing costs more than the misses. The tiles' size has no effect on the sums.
  const i64 most_strips = std::max<i64>(cached_bytes() / (4 * kSlab<T> * sizeof(T)), kLeastTileColumns) / kStrip<T>;
  const auto size_of = [&](Side<T> side) { return ceil_div(side.strips(), ceil_div(side.strips(), most_strips)) * kStrip<T>; };
  const i64 height = size_of(x), width = size_of(y), across = ceil_div(y.columns, width), pitch = width + 8;
  // The tiles on the diagonal take half as long, so they go last.
  std::vector<std::pair<i64, i64>> tiles;
  for (const bool diagonal : {false, true})
    for (i64 i = 0; i * height < x.columns; ++i)
      for (i64 j = symmetric ? i : 0; j < across; ++j)
        if ((symmetric && i == j) == diagonal) tiles.emplace_back(i, j);
  const i64 result_bytes = x.columns * y.columns * (symmetric ? 5 : 8);
  const i64 most_pieces = std::clamp<i64>(ceil_div(kPartialBytes, result_bytes), 1, kManyTasks);
  const i64 grain = std::max(ceil_div(end - begin, most_pieces * kSlab<T>), kLeastSlabs) * kSlab<T>, pieces = ceil_div(end - begin, grain);
  const i64 tile_size = height * pitch;
  const Scratch<double> partial(tiles.size() * pieces * tile_size);
  // Tasks that run together read the same rows, which then come from memory only once.
  parallel_for(threads, tiles.size() * pieces, [&](i64 task, int) {
    const i64 tile = task % tiles.size(), piece = task / tiles.size(), top = begin + piece * grain;
    const auto [i, j] = tiles[tile];
    double* sums = &partial[(tile * pieces + piece) * tile_size];
    fill_zeros(sums, tile_size);
    add_packed(x.part(i * height, height), y.part(j * width, width), symmetric && i == j, top, std::min(top + grain, end), sums, pitch);
  });
  parallel_ranges(threads, tiles.size() * height, grain_for(tiles.size() * height, 16 * pieces * width), [&](i64 first, i64 stop) {
    for (i64 line = first; line < stop; ++line) {
      const auto [i, j] = tiles[line / height];
      const i64 row = i * height + line % height, count = std::min(width, y.columns - j * width);
      if (row >= x.columns) continue;
      const double* sums = &partial[line / height * pieces * tile_size + line % height * pitch];
      double* __restrict total = out + row * y.columns + j * width;
      std::copy_n(sums, count, total);
      for (i64 piece = 1; piece < pieces; ++piece)
        for (i64 c = 0; c < count; ++c) total[c] += sums[piece * tile_size + c];
    }
  });
}

// Copies the upper triangle of each matrix in a stack to the lower.
void mirror(double* matrices, i64 count, i64 n, int threads) {
  constexpr i64 band = 8;
  const i64 bands = ceil_div(n, band);
  parallel_ranges(threads, count * bands, grain_for(count * bands, 16 * band * n), [&](i64 begin, i64 end) {
    for (i64 number = begin; number < end; ++number) {
      double* g = matrices + number / bands * n * n;
      const i64 top = number % bands * band, bottom = std::min(top + band, n);
      for (i64 c = 0; c < bottom; ++c)
        for (i64 r = std::max(top, c + 1); r < bottom; ++r) g[r * n + c] = g[c * n + r];
    }
  });
}

// Sets out[b] = x_b' y_b for each block b.
template <class T>
void gram(const In<i64>& offsets, const In<T>& x, const In<T>& y, const Out<double>& out, int threads) {
  const Checks check("gram", threads);
  check.shape("x", x, {kAny, kAny});
  check.shape("y", y, {length(x), kAny});
  const i64 blocks = check.offsets("offsets", offsets, length(x)), height = x.shape(1), width = y.shape(1);
  check.shape("out", out, {blocks, height, width});
  const bool symmetric = x.data() == y.data() && height == width;
  // A strip must hold whole register tiles.
  if (blocks == 1 && length(x) && kStrip<T> % kStripRows == 0 && std::min(height, width) > kMostUnpackedColumns) {
    tiled_gram<T>({x.data(), height, height}, {y.data(), width, width}, symmetric, 0, length(x), out.data(), threads);
  } else {
    const i64 most_pieces = std::clamp<i64>(kPartialBytes / (8 * height * width + 1), 1, kManyTasks);
    const i64 grain = std::max<i64>(grain_for(length(x), height * width, 512, most_pieces), 8 * std::min(height, width));
    sum_blocks(threads, offsets.data(), blocks, grain, height * width, out.data(), [&](Piece piece, double* total) {
      OuterSum<T> sum(height, width, symmetric, total);
      for (i64 row = piece.begin; row < piece.end; row += sum.kRun) {
        const i64 rows = std::min(sum.kRun, piece.end - row);
        const T* left = x.data() + row * height;
        sum.add({left, 1, height}, y.data() + row * width, rows, {left + rows * height, sum.kRun});
      }
    });
  }
  if (symmetric) mirror(out.data(), blocks, width, threads);
}

}  // namespace

void bind_gram(nb::module_& module) { GS_DEF_FLOATS(module, gram); }

}  // namespace gs
