// Gram matrices and rotations of a ragged batch. The blocks of rows are cut into pieces of a fixed
// height, and block b's pieces are numbered from first_pieces[b]; a thread block takes one tile
// of one piece, so that large and small blocks share the device evenly in a single launch.
#include "cuda/tile.cuh"

struct Piece {
  i64 block, begin, end;
};

__device__ __forceinline__ Piece piece_of(i64 piece, const i64* offsets, const i64* first_pieces,
                                          i64 blocks, i64 height) {
  const i64 block = run_of(first_pieces, blocks, piece);
  const i64 begin = offsets[block] + (piece - first_pieces[block]) * height;
  return {block, begin, least(begin + height, offsets[block + 1])};
}

// partial[piece] = x' y over the piece. With `x_rows`, row r of x is x[x_rows[r]].
template <class T>
__global__ void gram_pieces(const i64* __restrict__ offsets, const i64* __restrict__ first_pieces,
                            i64 blocks, i64 piece_rows, const T* __restrict__ x,
                            const i64* __restrict__ x_rows, i64 height, const T* __restrict__ y,
                            i64 width, double* __restrict__ partial) {
  constexpr int kRun = 8 * kDepth;  // Rows summed in T before the sum moves to double.
  __shared__ Stage<T> left, right;
  const i64 across = ceil_div(width, kTile), tiles = across * ceil_div(height, kTile);
  const i64 number = blockIdx.x / tiles, top = blockIdx.x % tiles / across * kTile;
  const i64 first = blockIdx.x % across * kTile;
  const Piece piece = piece_of(number, offsets, first_pieces, blocks, piece_rows);
  double total[kOwn][kOwn] = {};
  for (i64 run = piece.begin; run < piece.end; run += kRun) {
    T sum[kOwn][kOwn] = {};
    for (i64 row = run; row < least(run + kRun, piece.end); row += kDepth) {
      stage_across(left, [&](int k, int i) {
        if (row + k >= piece.end || top + i >= height) return T(0);
        return x[(x_rows ? x_rows[row + k] : row + k) * height + top + i];
      });
      stage_across(right, [&](int k, int i) {
        return row + k < piece.end && first + i < width ? y[(row + k) * width + first + i] : T(0);
      });
      accumulate(left, right, sum);
    }
    for_each_own([&](int r, int c) { total[r][c] += sum[r][c]; });
  }
  for_each_own([&](int r, int c) {
    const i64 row = top + own_row(r), column = first + own_column(c);
    if (row < height && column < width) partial[(number * height + row) * width + column] = total[r][c];
  });
}

// out[b] += the sum of block b's partial results, each of `size` entries, in order.
__global__ void sum_pieces(const i64* __restrict__ first_pieces, i64 blocks, i64 size,
                           const double* __restrict__ partial, double* __restrict__ out) {
  const i64 block = thread_index() / size, entry = thread_index() % size;
  if (block >= blocks) return;
  double sum = out[thread_index()];
  for (i64 piece = first_pieces[block]; piece < first_pieces[block + 1]; ++piece)
    sum += partial[piece * size + entry];
  out[thread_index()] = sum;
}

// out_b = x_b matrices[b], or out_b += that. Pieces are kTile rows high.
template <class T>
__global__ void rotate(const i64* __restrict__ offsets, const i64* __restrict__ first_pieces,
                       i64 blocks, const T* __restrict__ x, i64 depth,
                       const T* __restrict__ matrices, i64 width, i64 adds, T* __restrict__ out) {
  __shared__ Stage<T> left, right;
  const i64 across = ceil_div(width, kTile), first = blockIdx.x % across * kTile;
  const Piece piece = piece_of(blockIdx.x / across, offsets, first_pieces, blocks, kTile);
  const T* matrix = matrices + piece.block * depth * width;
  T sum[kOwn][kOwn] = {};
  for (i64 at = 0; at < depth; at += kDepth) {
    stage_along(left, [&](int k, int i) {
      return at + k < depth && piece.begin + i < piece.end ? x[(piece.begin + i) * depth + at + k] : T(0);
    });
    stage_across(right, [&](int k, int i) {
      return at + k < depth && first + i < width ? matrix[(at + k) * width + first + i] : T(0);
    });
    accumulate(left, right, sum);
  }
  for_each_own([&](int r, int c) {
    const i64 row = piece.begin + own_row(r), column = first + own_column(c);
    if (row >= piece.end || column >= width) return;
    T& entry = out[row * width + column];
    entry = adds ? entry + sum[r][c] : sum[r][c];
  });
}
