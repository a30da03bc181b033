"""Choosing how to cluster spectrally, from the shapes, the options and the costs alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from ..backends.costs import CPU_COSTS, SIMD_COLUMNS, Costs, simd_width
from ..core.options import check_choice, check_int, check_real
from ..data.points import PointsShape
from ..graph.neighbours import Search, plan_search
from .tuning import TUNING

DISTANCES = "precomputed_nearest_neighbors"
NORMALIZATIONS = (None, "degree", "rows")


@dataclass(frozen=True)
class EmbeddingOptions:
    """What the caller asks of the embedding. `spectral_embedding` describes each option."""

    dims: int
    tol: float
    n_iter: int | None
    normalize: str | None

    @classmethod
    def checked(
        cls, name: str, dims: Any, tol: Any, n_iter: Any, normalize: Any
    ) -> EmbeddingOptions:
        """Return a caller's options as plain values, or raise an error that names the bad one.

        `name` is the caller's word for `dims`.
        """
        return cls(
            check_int(name, dims, 1),
            check_real("tol", tol, 0),
            None if n_iter is None else check_int("n_iter", n_iter, 0),
            check_choice("normalize", normalize, NORMALIZATIONS),
        )


@dataclass(frozen=True)
class SpectralOptions:
    """The checked options of `SpectralClustering`, which describes each."""

    n_clusters: int
    affinity: Any
    n_neighbors: int
    exact_neighbors: bool
    gamma: float | None
    embedding: EmbeddingOptions
    assign_labels: str
    n_init: int
    kernel_params: dict[str, Any] = field(default_factory=dict)
    """All arguments of a kernel that scikit-learn computes."""


@dataclass(frozen=True)
class SpectralPlan:
    """The plan up to the graph, and for the labels. The eigensolver's must wait for the graph."""

    graph: Literal["given affinities", "given distances", "neighbours", "heat kernel", "kernel"]
    search: Search | None
    """How the neighbours are found, if the graph links neighbours."""
    adapts: bool
    """Whether equal rows may be merged and long links weakened."""
    labels: str
    """The value of `assign_labels`."""
    lowers_cut: bool
    """Whether steps on the graph itself follow k-means."""

    def __str__(self) -> str:
        graph = f"{self.graph} by {self.search}" if self.search else self.graph
        labels = f"{self.labels}, then steps on the cut" if self.lowers_cut else self.labels
        return f"a graph from {graph}; labels by {labels}"


def plan_spectral(shape: PointsShape, options: SpectralOptions, costs: Costs) -> SpectralPlan:
    """Return the plan for clustering points, or nodes, of this shape.

    The default graph links each point to its nine nearest others, and adapts to the data. A
    `gamma` asks for the heat kernel instead. Neighbours come from a k-d tree in up to six
    dimensions, approximately from k-means cells among many points, and otherwise by brute force.
    """
    affinity = options.affinity
    adapts = affinity == "auto" and options.gamma is None
    # Only with this normalisation does k-means stand in for the normalised cut.
    lowers_cut = options.assign_labels == "kmeans" and options.embedding.normalize == "degree"
    rest = adapts, options.assign_labels, lowers_cut
    if affinity == "precomputed":
        return SpectralPlan("given affinities", None, *rest)
    if affinity == DISTANCES:
        return SpectralPlan("given distances", None, *rest)
    if adapts or affinity == "nearest_neighbors":
        return SpectralPlan("neighbours", plan_search(shape, shape.rows, costs), *rest)
    if affinity in ("auto", "rbf", "self_tuning"):
        return SpectralPlan("heat kernel", None, *rest)
    return SpectralPlan("kernel", None, *rest)


@dataclass(frozen=True)
class EigensolverPlan:
    width: int
    """The number of columns of the Chebyshev filter's panel."""
    may_renumber: bool
    """Whether the nodes may be put in an order that suits the cache."""
    may_use_multigrid: bool
    """Whether LOBPCG with multigrid may take over, if the gaps prove tiny."""
    multigrid_products: float
    """The number of the filter's products that take as long as a solve by multigrid."""
    depth_first: bool
    """Whether the graph's depth is searched at once, and not only if its vectors prove smooth."""
    long_filters: bool
    """Whether the filters are made longer, so that fewer Rayleigh-Ritz steps come between them."""
    spare_degree: int
    """The products added to each filter, as they cost less than the risk of another round."""

    def __str__(self) -> str:
        text = f"a {'long ' * self.long_filters}Chebyshev filter on {self.width} columns"
        return f"{text}, or multigrid if the gaps are tiny" if self.may_use_multigrid else text


def plan_eigensolver(
    nodes: int, entries: int | None, k: int, known: int, costs: Costs
) -> EigensolverPlan:
    """Return the plan for k eigenvectors, beside the `known` ones that the components give.

    `eigensolver.py` follows it. That filters a panel until its residuals are small, and turns to
    multigrid if the graph's depth or the panel's gaps foretell more than `multigrid_products`.
    The graph has a number of `entries` if it is sparse and in memory. Renumbering, the search for
    its depth and multigrid's levels need that, and all three run at the host's speed.
    """
    spare = max(TUNING.spare_vectors, TUNING.spare_share * k)
    width = simd_width(k + spare)
    long_filters = costs.launches_dominate
    added_bytes = _product_bytes(nodes, entries, SIMD_COLUMNS) - _product_bytes(nodes, entries, 0)
    if long_filters and added_bytes * costs.byte < costs.operation:
        width += SIMD_COLUMNS  # The wider gap saves a fifth of the products.
    product_bytes = _product_bytes(nodes, entries, width)
    product = costs.operation + product_bytes * costs.byte
    host_product = CPU_COSTS.operation + product_bytes * CPU_COSTS.byte
    # Multigrid was timed on the host. Elsewhere, its levels and its many operations take longer.
    delay = TUNING.level_products * max(host_product - product, 0)
    delay += TUNING.multigrid_operations * (costs.operation - CPU_COSTS.operation)
    on_host = min(
        TUNING.multigrid_products + TUNING.products_per_vector * k, TUNING.most_multigrid_products
    )
    host_keeps_up = costs.byte >= CPU_COSTS.byte
    worth_levels = nodes > max(TUNING.multigrid_nodes, TUNING.nodes_per_vector * k)
    return EigensolverPlan(
        width=min(width, nodes - known),
        may_renumber=entries is not None and host_keeps_up and nodes > TUNING.renumber_nodes,
        may_use_multigrid=entries is not None and worth_levels,
        multigrid_products=on_host + delay / product,
        depth_first=host_keeps_up,
        long_filters=long_filters,
        spare_degree=round(long_filters * TUNING.spare_operations * costs.operation / product),
    )


def _product_bytes(nodes: int, entries: int | None, width: int) -> int:
    """Return about how many bytes one step of the filter moves, in float32."""
    matrix = 4 * nodes**2 if entries is None else entries * (8 + 4 * width)
    return matrix + 3 * 4 * nodes * width
