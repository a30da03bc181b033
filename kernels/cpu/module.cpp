// The extension module, built once for each instruction set.
#include "binding.h"

namespace gs {

void bind_candidates(nb::module_&);
void bind_centre_sums(nb::module_&);
void bind_cholesky(nb::module_&);
void bind_dense_product(nb::module_&);
void bind_distances(nb::module_&);
void bind_draws(nb::module_&);
void bind_graph(nb::module_&);
void bind_ragged(nb::module_&);
void bind_reductions(nb::module_&);
void bind_sampling(nb::module_&);
void bind_sparse_product(nb::module_&);
void bind_sparsify(nb::module_&);
void bind_tile_products(nb::module_&);
void bind_tiling(nb::module_&);
void bind_transpose(nb::module_&);

// The instruction sets that this processor and its operating system can run, best last.
static nb::list instruction_sets() {
  nb::list names;
  names.append("baseline");
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return names;
  names.append("avx2");
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
    names.append("avx512");
#endif
  return names;
}

}  // namespace gs

#define GS_EXPANDED_MODULE(name, variable) NB_MODULE(name, variable)

GS_EXPANDED_MODULE(GS_MODULE, module) {
  using namespace gs;
  module.def("instruction_sets", instruction_sets);
  bind_candidates(module);
  bind_centre_sums(module);
  bind_cholesky(module);
  bind_dense_product(module);
  bind_distances(module);
  bind_draws(module);
  bind_graph(module);
  bind_ragged(module);
  bind_reductions(module);
  bind_sampling(module);
  bind_sparse_product(module);
  bind_sparsify(module);
  bind_tile_products(module);
  bind_tiling(module);
  bind_transpose(module);
}
