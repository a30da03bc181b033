// Defines the extension module, which is built once for each instruction set.
#include "binding.h"

namespace gs {

void bind_auction(nb::module_&);
void bind_caches(nb::module_&);
void bind_candidates(nb::module_&);
void bind_canonical(nb::module_&);
void bind_cells(nb::module_&);
void bind_centre_sums(nb::module_&);
void bind_cholesky(nb::module_&);
void bind_dense_product(nb::module_&);
void bind_distances(nb::module_&);
void bind_draws(nb::module_&);
void bind_eigen(nb::module_&);
void bind_gram(nb::module_&);
void bind_graph(nb::module_&);
void bind_link_scores(nb::module_&);
void bind_means(nb::module_&);
void bind_narrow_product(nb::module_&);
void bind_neighbours(nb::module_&);
void bind_number_names(nb::module_&);
void bind_parse_cells(nb::module_&);
void bind_qr_pass(nb::module_&);
void bind_recording(nb::module_&);
void bind_reductions(nb::module_&);
void bind_rotate(nb::module_&);
void bind_sampling(nb::module_&);
void bind_seeds(nb::module_&);
void bind_shortlist(nb::module_&);
void bind_signals(nb::module_&);
void bind_sparse_product(nb::module_&);
void bind_sparse_sum(nb::module_&);
void bind_sparsify(nb::module_&);
void bind_tile_products(nb::module_&);
void bind_tiling(nb::module_&);
void bind_transpose(nb::module_&);
void bind_two_hops(nb::module_&);
void bind_widen(nb::module_&);

}  // namespace gs

#define GS_EXPANDED_MODULE(name, variable) NB_MODULE(name, variable)

GS_EXPANDED_MODULE(GS_MODULE, module) {
  using namespace gs;
  bind_auction(module);
  bind_caches(module);
  bind_candidates(module);
  bind_canonical(module);
  bind_cells(module);
  bind_centre_sums(module);
  bind_cholesky(module);
  bind_dense_product(module);
  bind_distances(module);
  bind_draws(module);
  bind_eigen(module);
  bind_gram(module);
  bind_graph(module);
  bind_link_scores(module);
  bind_means(module);
  bind_narrow_product(module);
  bind_neighbours(module);
  bind_number_names(module);
  bind_parse_cells(module);
  bind_qr_pass(module);
  bind_recording(module);
  bind_reductions(module);
  bind_rotate(module);
  bind_sampling(module);
  bind_seeds(module);
  bind_shortlist(module);
  bind_signals(module);
  bind_sparse_product(module);
  bind_sparse_sum(module);
  bind_sparsify(module);
  bind_tile_products(module);
  bind_tiling(module);
  bind_transpose(module);
  bind_two_hops(module);
  bind_widen(module);
}
