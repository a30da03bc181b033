// Gaussian sketches. A thread turns one Philox counter into four adjacent entries.
#include "common/philox.h"
#include "cuda/common.cuh"

template <class T>
__global__ void gaussian(u64 seed, i64 stream, i64 first_row, i64 first_quad, i64 rows, i64 width,
                         T* __restrict__ out) {
  // The numbers pass through shared memory, so that a warp's stores are adjacent at any width.
  __shared__ float normals[4 * kThreads];
  const i64 quads = ceil_div(width, 4), counter = thread_index();
  const auto words = gs::sketch_words(seed, gs::u32(stream), first_row + counter / quads,
                                      gs::u32(first_quad + counter % quads));
  float* mine = normals + 4 * threadIdx.x;
  gs::gaussian_pair(words.x, words.y, mine[0], mine[1]);
  gs::gaussian_pair(words.z, words.w, mine[2], mine[3]);
  __syncthreads();
  const i64 first = counter - threadIdx.x, top = first / quads;
  const unsigned padded = 4 * unsigned(quads), skipped = 4 * unsigned(first % quads);
  for (unsigned e = threadIdx.x; e < 4 * kThreads; e += kThreads) {
    const i64 row = top + (skipped + e) / padded, column = (skipped + e) % padded;
    if (row < rows && column < width) out[row * width + column] = normals[e];
  }
}
