"""The tuning values of the graphs: finding neighbours, linking them, and partitioning."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GraphTuning:
    # Choosing the search for neighbours.
    pair_work: int = 16
    """Ranking one distance takes as long as this many multiply-adds."""
    sparse_entry_work: int = 6
    """A stored entry of a sparse point takes as long as this many dense ones."""
    tree_dims: int = 6
    """In more dimensions a k-d tree visits most of its leaves."""
    tree_work: float = 2e8
    """Below this many multiply-adds, brute force is done before a tree is built."""
    cells_operations: int = 120_000
    """Cells pay once brute force takes as long as issuing this many operations."""
    queries_per_root: int = 20
    """Cells are built only for this many times sqrt(points) queries, which then repay them."""

    # The same where launches dominate, as on a GPU.
    dense_speedup: float = 4
    """Brute force on dense points is this much faster than the costs say, on a modelled A100."""
    tree_seconds: float = 1e-6
    """The host's tree takes this long a point in a plane, and twice that for each further axis."""
    operations_per_cell: int = 40
    """The search within cells issues this many operations for each cell."""
    large_tile: int = 8
    """Tiles are this many times larger, so that a tile's work outlasts its operations."""
    listed_queries: int = 1000
    """This many queries, at a thread each, can fill their own lists. Fewer select from a tile."""
    usual_pairs: float = 0.25
    """Before the cells are built, they are taken to leave this share of all pairs."""

    # The search within k-means cells.
    cells_per_root: float = 1.5
    """There are this many times sqrt(points) cells, which balances centres against members."""
    points_per_cell: int = 16
    """The cells' centres come from a sample of this many points each, as they need not be good."""
    most_pairs: float = 0.35
    """Past this share of all pairs brute force is cheaper, as it meets each pair once, in order."""

    # Reaching a recall. The shares that may be missed are multiples of one less that recall.
    recall_sample: int = 256
    """The true neighbours of this many queries at a time set the reach."""
    recall_error: float = 0.007
    """More are taken until their recall has this standard error, so that it is right to 0.02."""
    most_recall_samples: int = 4096
    """So many give about that error even for one neighbour and a recall of one half."""
    recall_errors: float = 2.5
    """The sample's recall must exceed the wanted one by this many standard errors."""
    missed_at_first: float = 0.7
    """The first reach misses this share, which usually leaves room for the standard errors."""
    widening: float = 0.85
    """A further reach aims at this share of the misses that would just have sufficed."""
    most_tries: int = 3
    """After so many reaches the search becomes exact, or gives up its subspace."""

    # The step of descent, and the subspace that it allows.
    missed_before_descent: float = 2.4
    """A step of descent finds about two thirds of what the cells missed."""
    descent_list: int = 12
    """Lists are searched at this length at least, since shorter ones lead to few candidates."""
    most_descent_list: int = 100
    """Longer lists are mostly beyond the step's hops, and make judging a subspace expensive."""
    long_list: int = 30
    """Without a subspace the pairs are so expensive that lists of this length repay themselves."""
    descent_pairs: int = 7000
    """Those lists and their step take as long as this many pairs within cells, for each point."""
    most_hop: int = 30
    """The step follows at most this many links at each hop, as its work grows with the square."""
    subspaces: tuple[int, ...] = (16, 32, 48, 64, 96, 128)
    """The widths that are tried, in whole SIMD vectors."""
    least_shrinking: int = 3
    """A subspace repays the projection and the descent if it has so many times fewer dimensions."""
    most_subspace_dims: int = 1536
    """With more dimensions, finding the subspace takes a good part of a second."""
    subspace_sample: int = 2048
    """The subspace is the principal one of this many points."""
    rivals_per_neighbour: int = 3
    """A subspace is judged by how it orders this many times k of a query's nearest points."""
    missed_in_subspace: float = 3.0
    """It may leave this share out of the lists, since descent finds those again."""

    # Linking points.
    crowded_list: float = 0.5
    """Equal rows become one node if they take this share of any list of neighbours."""
    crowded_lists: float = 0.02
    """They also do if they take this share of all lists together."""
    copies_operations: int = 50
    """Equal rows are looked for first, to spare a search, if pairs outlast so many operations."""
    scale_neighbour: int = 7
    """A point's local scale is the distance to this neighbour (Zelnik-Manor and Perona 2004)."""
    stored_bytes: int = 1 << 30
    """A dense affinity matrix larger than this is recomputed, tile by tile, at each use."""
    flood_steps: int = 6
    """A dense graph that is not flooded in this many steps has its edges listed instead."""
    cached_nodes: int = 4096
    """Linked nodes whose numbers differ by less than this are already together in the cache."""

    # Partitioning.
    propagation_rounds: int = 2
    """Label propagation finds most of its moves in the first two rounds."""
    metis_nodes: int = 2000
    """A graph of at most this many nodes goes to METIS as it is."""
    nodes_per_part: int = 20
    """Coarsening leaves each part at least this many nodes, so that METIS can balance them."""
    least_merged: float = 0.2
    """Coarsening ends when a level merges no more than this share of the linked nodes."""
    imbalance: float = 1.3
    """Polishing may grow a part to this many times the mean, so that more edges stay inside."""
    metis_slack: int = 60
    """METIS may unbalance each bisection by this many thousandths, for the same reason."""
    mean_weight: int = 16
    """METIS takes positive integers, so the weights are scaled to this mean and rounded up."""


TUNING = GraphTuning()
