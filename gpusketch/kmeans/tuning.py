"""The tuning values of k-means."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class KMeansTuning:
    """The values that `plan_kmeans` and the checks decide by.

    A gain is a fall in inertia, as a share of the inertia or, if that is less, of `between_weight`
    times the scatter between the clusters. A sample's noise is the inertia that its means add by
    chance, which is k / size of the inertia. Its drift is defined by `checks.drift`.
    """

    # When Lloyd's iteration stops.
    default_tol: float = 1e-4
    """scikit-learn's default. A smaller `tol` adds exact steps, and a larger ends any run early."""
    search_gain: float = 1.5e-3
    """The search leaves this much to gain, which keeps it well within 1% of the exact inertia."""
    polish_gain: float = 3e-3
    """The steps after a named sketch leave this much, as they are all full passes."""
    between_weight: float = 2
    """In many dimensions the inertia is nearly all noise, so a gain is judged by the clusters."""
    least_rate: float = 0.8
    """Each gain is assumed to be at least this share of the last, as the first fall is quick."""
    most_rate: float = 0.9
    """It is assumed to be at most this share, or one slow step would prolong the run."""
    momentum: float = 0.7
    """A centre that keeps its direction overshoots by this share of its last move."""

    # The other levels of effort.
    low_effort_points_per_centre: int = 32
    """A low effort searches only a sample with this many points for each centre."""
    low_effort_gain: float = 6e-3
    """Its search leaves this much to gain, which is small beside that sample's noise."""
    low_effort_steps: int = 3
    """It ends with at most this many steps on all points, which remove most of that noise."""
    high_effort_gain: float = 1e-4
    """A high effort goes on to regroup all points, until a round gains less than this."""

    # Labelling the points.
    near_centres: int = 18
    """An approximate step compares a point with this many centres around its last one."""
    steps_per_list: int = 3
    """Those lists are renewed after this many steps, since centres change neighbours slowly."""
    longest_list: int = 48
    """The longest list for an exact search. Making a list costs its length squared."""
    sort_work: float = 400
    """Sorting one point by its list takes as long as this many multiply-adds."""
    confirming_steps: float = 3
    """Making approximate labels exact by bounds costs as much as this many approximate steps."""
    doubt_work: float = 2000
    """Its bookkeeping takes as long as this many more multiply-adds for each point."""
    step_operations: int = 20
    """About how many operations an approximate step issues beyond a full pass."""
    least_pass_steps: float = 5
    """A full pass costs as much as this many approximate steps, and at most twice as many."""
    centres_per_pass_step: int = 100
    """Between those limits, it costs one step for every so many centres."""
    widening_centres: int = 300
    """With this many centres, a pass over the costliest points alone is worth trying first."""
    widening_steps: float = 3
    """That pass costs as much as this many approximate steps."""

    # Seeding.
    most_seeds: int = 64
    """k-means++ takes a pass for each centre, so more than this are grown by splitting."""
    points_per_seed: int = 24
    """Seeding looks at this many points for each seed. Regrouping finds what they miss."""
    growth: float = 1.6
    """A round of growth multiplies the centres by this, so that only the best splits are kept."""
    growth_gain: float = 0.05
    """Between rounds, the centres need only be roughly in place."""
    grown_gain: float = 5e-3
    """After the last round they are settled this far. Regrouping, or exact steps, will follow."""

    # Regrouping.
    split_distance: float = 0.1
    """A split puts two centres this share of a costly member's distance from the old one."""
    split_steps: int = 4
    """The halves get this many steps to move apart, before the cheapest pairs are merged."""
    centres_per_newcomer: int = 8
    """For every so many centres, one costly point is also offered a centre of its own."""
    merge_partners: int = 8
    """A cluster's cheapest merge is sought among this many of its nearest others."""

    # Samples, and the checks on them.
    least_work: float = 4e6
    """With fewer multiply-adds in a pass, exact steps on all points cost next to nothing."""
    points_per_centre: int = 64
    """The first sample has this many points for each centre, so its noise is at most 1.6%."""
    least_sample: int = 2500
    """A smaller sample would be no faster, since issuing the operations then sets the time."""
    most_noise: float = 0.04
    """A sample is trusted if its noise, and its drift, is this share of the between scatter."""
    settled_noise: float = 0.02
    """The final centres need a sample whose noise and drift are at most this share."""
    drift_growth: int = 4
    """A sample that has drifted is replaced by one this many times as large, to halve its error."""
    sampling_loss: float = 2e-3
    """The share of the inertia that may be lost to sampling, or to a cluster that was missed."""
    found_cluster_gain: float = 0.02
    """A search for missed clusters is repeated if it has lowered the inertia by this share."""
    noise_margin: float = 1.5
    """A sample with up to this many times the allowed noise is still not worth replacing."""
    sample_margin: float = 1.2
    """A larger sample exceeds its needed size by this factor, since that size is an estimate."""
    low_signal_shortfall: float = 3
    """A sample that is this many times too small shows that the clusters are faint."""

    # Subspaces.
    sparse_entry_work: int = 3
    """A stored entry of a sparse point takes as long as this many dense ones."""
    least_saving: int = 3
    """A subspace must make a distance this many times cheaper, to repay the projection."""
    spare_dims: int = 6
    """k centres span k dimensions, and this many more let two power steps find those."""
    least_dims: int = 32
    """A subspace that is too small to span the centres has at least this many dimensions."""
    least_held: float = 0.7
    """It is used only if it holds this share of the scatter."""
    points_per_dim: int = 64
    """It is found from this many points for each dimension."""
    trial_saving: int = 4
    """With this many times more points than those, a subspace is first tested on those alone."""
    centres_per_dim: int = 4
    """With this many centres for each of its dimensions, the last sample is searched in it too."""
    low_signal_tol: float = 0.01
    """Faint clusters barely stand out of the spectrum, so their subspace is found to this."""

    # Where launches dominate, as on a GPU.
    full_step_operations: int = 4
    """A step with all distances issues this many operations."""
    slow_step_operations: int = 200
    """An approximate step counts as this many, with its share of the waits and of the last check.

    That also allows for a full pass with many centres, which runs faster than the costs say.
    """
    least_to_merge_there: int = 512
    """The host takes longer to find so many centres' partners than to hand them over."""
    ranking_dims: int = 8
    """Ranking a centre for a point costs as much as this many more dimensions."""
    subspace_operations: int = 100
    """A subspace is sought only if a step takes as long as this many operations."""
    most_seed_sample: int = 4096
    """Seeding holds all distances within its sample, which may be twice this size."""
    least_seed_sample: int = 1024
    """The distances within this many points cost next to nothing, however few the seeds."""
    trials_at_once: int = 16
    """A single start tries this many points a seed, which often saves a round of regrouping."""
    most_seeds_at_once: int = 1024
    """That sample is enough for this many seeds, if regrouping follows."""
    most_to_copy: int = 1 << 31
    """The cosine copies a matrix of this many bytes, as passes by chunks take many operations."""

    # A cap on the clusters' sizes.
    bid_candidates: int = 16
    """A point of a crowded cluster bids for this many of its nearest centres."""
    bid_increment: float = 0.01
    """The first increment of a bid, as a share of what a point's second choice usually adds."""
    bids_per_doubling: float = 1
    """The increment doubles after this many bids for each bidder. Fewer cost a tight cap 6%."""
    least_bids: int = 20_000
    """It waits for at least this many bids. With a tenth of them, one small input lost 5%."""
    withdrawal_price: float = 8
    """A point leaves its list when prices reach this many times what its last choice adds."""
    cap_slack: float = 0.25
    """A cluster that is over the cap by this share, or less, sheds points and is not split."""
    capped_points_per_centre: int = 100
    """A cap that costs much is first met on a sample with this many points for each centre."""
    capped_sample_share: float = 0.25
    """With a larger share of the points, the sample would not repay its own first pass."""
    costly_cap: float = 3
    """A cap costs much if it raises the sample's inertia by this many times the sample's noise."""
    capped_steps: int = 4
    """The sample's centres then get at most this many steps on all points."""

    # Batches.
    surge: float = 1.5
    """A batch whose points cost this many times the mean so far may hold new clusters."""
    settled_size: int = 64
    """Once a cluster has this many points, one batch can no longer pay for merging it."""


TUNING = KMeansTuning()
