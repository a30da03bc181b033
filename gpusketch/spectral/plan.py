"""Choosing how to cluster spectrally, from the shapes, the options and the costs alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from ..backends.costs import Costs, simd_width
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

    def __str__(self) -> str:
        text = f"a Chebyshev filter on {self.width} columns"
        return f"{text}, or multigrid if the gaps are tiny" if self.may_use_multigrid else text


def plan_eigensolver(nodes: int, k: int, known: int, *, sparse: bool) -> EigensolverPlan:
    """Return the plan for k eigenvectors, beside the `known` ones that the components give.

    `eigensolver.py` follows it. That filters a panel until its residuals are small, and turns to
    multigrid if the graph's depth or the panel's gaps foretell more than `multigrid_products`.
    The graph is `sparse` if its edges are in memory, which renumbering and multigrid need.
    """
    spare = max(TUNING.spare_vectors, TUNING.spare_share * k)
    width = simd_width(k + spare)
    worth_levels = nodes > max(TUNING.multigrid_nodes, TUNING.nodes_per_vector * k)
    return EigensolverPlan(
        width=min(width, nodes - known),
        may_renumber=sparse and nodes > TUNING.renumber_nodes,
        may_use_multigrid=sparse and worth_levels,
    )
