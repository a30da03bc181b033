"""The tuning values of spectral clustering. Those of its graphs are in graph/tuning.py."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SpectralTuning:
    default_tol: float = 1e-2
    """The sine of a vector's angle to the true ones. It keeps the cut within 2% of the exact."""
    aimed_recall: float = 0.99
    """Over seeds, image patches then have the exact graph's cut. At 0.98 it was 1% higher."""
    least_recall: float = 0.96
    """The search for neighbours widens only if its sample does not show this recall."""

    # The Chebyshev filter.
    spare_vectors: int = 6
    """The panel has at least this many more columns than k, to open a gap below the wanted ones."""
    spare_share: float = 0.25
    """For a large k the spare columns are this share of it, in multigrid too."""
    most_degree: int = 80
    """A longer filter may overshoot the tolerance. A slow run may take half its products so far."""
    most_products: int = 40_000
    """After this many products the filter stops, and warns."""
    least_gap: float = 1e-3
    """Values that differ by less than this share of their distance from one count as equal."""
    renumber_nodes: int = 40_000
    """With more nodes a panel outgrows the cache, and the order of the nodes starts to matter."""
    direct_nodes: int = 1000
    """Up to this many nodes, a plateau of equal values is resolved in the whole space."""

    # Long filters, where a Rayleigh-Ritz step costs as much as dozens of products.
    first_cut: float = 0.5
    """The random panel is first filtered below this value, since its Ritz values say nothing."""
    spread: float = 0.75
    """The largest value may outgrow the rest by eps to minus this power. More saved no rounds."""
    spare_operations: int = 6
    """A filter runs on for the time of this many operations, in case its estimate falls short."""

    # LOBPCG with multigrid.
    multigrid_nodes: int = 2000
    """On a smaller graph, the filter is done before the levels are built."""
    nodes_per_vector: int = 20
    """The coarse levels can represent the vectors only if there are this many nodes for each."""
    multigrid_products: int = 330
    """A solve by multigrid took as long as this many products, on sheets, grids and roads."""
    products_per_vector: int = 16
    """Each wanted vector added this many, as multigrid's panel is in float64 and has no spare."""
    most_multigrid_products: int = 1200
    """With many vectors the filter's panel grows too, and the ratio levels off."""
    level_products: int = 100
    """Building its levels on the host took as long as about this many products (40 to 180)."""
    multigrid_operations: int = 2000
    """A solve by multigrid issues about this many operations (900 to 2,700)."""
    smooth_value: float = 0.008
    """Multigrid helps only with smooth vectors, whose values are within this of one."""
    lobpcg_steps: int = 60
    """A digit takes about two steps, so a run that needs more than this has failed."""
    lobpcg_least_gap: float = 0.05
    """LOBPCG counts Laplacian values as equal if they differ by less than this share."""
    lobpcg_margin: float = 0.1
    """It aims at this share of `tol`: along a ring, an error of 1% moves a cut by many links."""
    coarsest_nodes: int = 200
    """A level of at most this many nodes is solved directly."""
    aggregate_nodes: int = 6
    """An aggregate takes at most this many nodes at a time, so that it stays compact."""
    least_shrinking: float = 3.5
    """Each level has at least this many times fewer nodes, so that a cycle's work stays linear."""
    most_fill: int = 5
    """A smoothed prolongator may have this many entries a row. On an expander it would fill in."""
    most_level_work: int = 2
    """All visits to one level may cost this many times the one visit to the finest."""
    repeated_levels: int = 1
    """Where launches dominate, only this many are visited twice. All tripled a ring's launches."""

    # Labels.
    sampled_kmeans_rows: int = 30_000
    """With more rows, k-means searches on a sample and only finishes on all of them."""
    sampled_operations: int = 20
    """Where launches dominate, one step on all rows must also outlast this many operations."""
    kmeans_steps: int = 300
    """The limit on Lloyd's steps, as in scikit-learn."""
    kmeans_gain: float = 1e-4
    """k-means goes on until this little is left to gain, since steps in k dimensions are cheap."""
    cut_steps: int = 4
    """At most this many steps move nodes along the normalised cut's gradient."""
    least_cut_gain: float = 0.01
    """Those steps are undone unless they lower the cut by this share, as less may be noise."""


TUNING = SpectralTuning()
