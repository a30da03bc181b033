// Cholesky factors and their inverses, with one thread block per matrix. cuSOLVER reports failure
// only for a batch as a whole, and only after a synchronisation. Here a matrix that fails comes
// back as NaN.
#include "cuda/common.cuh"

// Write each matrix's upper triangular factor and its inverse. The work is done in shared memory if
// `staged` is set, and otherwise in `factors`, which stays in the L2 cache.
__global__ void cholesky(const double* __restrict__ grams, i64 order, i64 staged, double* factors,
                         double* __restrict__ inverses) {
  extern __shared__ double dynamic_shared[];
  const int n = int(order), size = n * n, warp = threadIdx.x / kWarp;
  const i64 offset = i64(blockIdx.x) * size;
  double *r = staged ? dynamic_shared : factors + offset, *inverse = inverses + offset;
  for (int e = threadIdx.x; e < size; e += kThreads) r[e] = e % n < e / n ? 0 : grams[offset + e];
  __syncthreads();

  // Rows stay unscaled until the end, so that a step needs only one barrier.
  bool definite = true;
  for (int k = 0; k < n && definite; ++k) {
    const double pivot = r[k * n + k];
    definite = pivot > 0;
    for (int i = k + 1 + warp; i < n; i += kWarpsPerBlock) {
      const double factor = r[k * n + i] / pivot;
      for (int j = i + lane_index(); j < n; j += kWarp) r[i * n + j] -= factor * r[k * n + j];
    }
    __syncthreads();
  }
  if (!definite) {
    for (int e = threadIdx.x; e < size; e += kThreads) factors[offset + e] = inverse[e] = not_a_number();
    return;
  }
  for (int i = warp; i < n; i += kWarpsPerBlock) {
    const double scale = 1 / sqrt(r[i * n + i]);
    __syncwarp();
    for (int j = lane_index(); j < n; j += kWarp) factors[offset + i * n + j] = r[i * n + j] *= scale;
  }
  __syncthreads();

  // Invert by back substitution, with one thread per column, so that reads of r are broadcast and
  // accesses to the inverse are coalesced.
  for (int j = threadIdx.x; j < n; j += kThreads)
    for (int i = n - 1; i >= 0; --i) {
      double sum = i == j;
      for (int k = i + 1; k <= j; ++k) sum -= r[i * n + k] * inverse[k * n + j];
      inverse[i * n + j] = sum / r[i * n + i];
    }
}
