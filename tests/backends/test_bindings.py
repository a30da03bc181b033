"""The C++ kernels reject arguments whose shapes disagree.

The tests record a valid call of every kernel, and replay it with one argument spoiled at a time.
"""

import re
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

from gpusketch.backends.cpu import CpuBackend
from gpusketch.backends.cpu.native import instruction_sets, load_kernels
from gpusketch.backends.graphs import CpuGraphKernels
from gpusketch.backends.structures import Graph
from gpusketch.doctor.cases import CASES, Sample

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="needs the C++ kernels")

CSR = "indptr indices values"
LIMITS = "shift trusted most_final"
TILES = f"{CSR} segment_rows tile_starts row_offsets column_offsets"
SUMS = "weights labels previous sums masses threads"
SPARSIFY = "rule seed stream first_row out_indptr out_indices out_values threads"
LAYOUT = "row_order row_offsets column_labels"
PATHS = " ".join(
    [f"{matrix}_{part}" for matrix in ("second", "last", "near", "far") for part in CSR.split()]
    + ["second_weights scales shifts basis labels coordinates indptr indices"]
)

# Each kernel's arguments, with tuples and lists flattened, as its errors name them.
ARGUMENTS = {
    "adjust_columns": "panel factors shifts threads",
    "auction": "candidates costs limits room increment patience choices",
    "best_scores": f"{PATHS} cluster_offsets order position traits largest columns out threads",
    "cholesky": "grams factors inverses threads",
    "column_range": "panel out threads",
    "column_sums": "a centres out threads",
    "column_weights": "a unit out threads",
    "contract": "indptr indices weights node_labels out_indptr out_indices out_weights threads",
    "core": f"{TILES} u v out threads",
    "count_tiles": f"indptr indices {LAYOUT} counts threads",
    "dense_centre_sums": f"points {SUMS}",
    "dense_nearest_centres": "points targets labels distances threads",
    "dense_normal_product": "a mean x scale out threads",
    "dense_product": "a x scale out threads",
    "draw_points": "costs weights uniforms out threads",
    "eigenpairs": "matrices values vectors threads",
    "fill_tiles": f"{CSR} {LAYOUT} local_columns scale cursors "
    "out_indptr out_indices out_values out_rows threads",
    "gather": "a by_rows chosen scales out threads",
    "gaussian": "seed stream first_row first_quad out threads",
    "gram": "offsets x y out threads",
    "greedy_seeds": "points weights uniforms seeds threads",
    "is_canonical": f"{CSR} columns threads",
    "lanczos_step": f"panel *against coupling {LIMITS} corner triangle inverse threads",
    "list_marks": "marks offsets out threads",
    "magnitude_histogram": "a out threads",
    "mark_cells": "points targets first_cell gaps homes own reaches searched marks threads",
    "move_means": "sums masses last_sums last_masses centres last_means momentum spherical "
    "means ahead figures threads",
    "narrow_product": "a x scale out threads",
    "nearest_among": "points centres candidates groups rows "
    "labels distances runners_up workspace threads",
    "nearest_in_two_hops": "points rows links hop indices squares threads",
    "nearest_neighbours": "points targets indices distances threads",
    "number_names": "offsets characters count known_ends known_characters slots numbers",
    "parse_cells": "text width delimiter point comma longest_cell columns flags "
    "numbers integers bounds characters",
    "philox_words": "words key",
    "propagate_labels": "indptr indices weights node_sizes node_labels label_loads "
    "capacity rounds groups salt threads",
    "qr_pass": f"panel *against {LIMITS} triangle inverse threads",
    "recurrence": f"{CSR} x scale shift previous threads",
    "rotate": "offsets *panels *matrices accumulate out threads",
    "scores_at": f"{PATHS} out threads",
    "shortlist": "points targets rows numbers skip_own indices squares threads",
    "sparse_centre_sums": f"{CSR} {SUMS}",
    "sparse_column_sums": "indices values centres out threads",
    "sparse_nearest_centres": f"{CSR} targets labels distances threads",
    "sparse_normal_product": f"{CSR} mean x scale out partial threads",
    "sparse_product": f"{CSR} x scale out threads",
    "sparse_sum": f"{CSR} other_indptr other_indices other_values "
    "out_indptr out_indices out_values threads",
    "sparsify_csr": f"{CSR} {SPARSIFY}",
    "sparsify_dense": f"a {SPARSIFY}",
    "squared_distances": "points targets out threads",
    "sum_squares": "a threads",
    "tile_product": f"{TILES} transposed chosen x_offsets x out_offsets out threads",
    "transpose": f"{CSR} new_indptr new_indices new_values threads",
    "transposed_product": f"{CSR} x scale out partial threads",
    "weighted_draws": "running seed stream out",
    "weighted_tile_sum": f"{TILES} transposed x weights out threads",
    "weighted_totals": "costs weights out threads",
    "widen": "a packing out threads",
}

# No other argument repeats the lengths of these axes. Either any length is valid, or only a pass
# over the entries could tell, which binding.h rules out.
FREE_AXES = {
    "adjust_columns": {"panel": [0]},
    "auction": {"room": [0]},
    "column_range": {"panel": [0]},
    "column_sums": {"a": [0]},
    "column_weights": {"a": [0]},
    "contract": {"out_indptr": [0]},
    "count_tiles": {"column_labels": [0], "counts": [1]},
    "dense_normal_product": {"a": [0]},
    "fill_tiles": {"cursors": [1]},
    "gaussian": {"out": [0, 1]},
    "greedy_seeds": {"points": [1], "uniforms": [2]},
    "is_canonical": {"indptr": [0]},
    "list_marks": {"marks": [1]},
    "magnitude_histogram": {"a": [0, 1]},
    "mark_cells": {"gaps": [1]},
    "nearest_among": {"centres": [0], "candidates": [0, 1]},
    "nearest_in_two_hops": {"points": [1], "links": [1]},
    "number_names": {"known_ends": [0], "known_characters": [0]},
    "propagate_labels": {"label_loads": [0]},
    "qr_pass": {"against": [1]},
    "shortlist": {"rows": [0]},
    "sparse_centre_sums": {"sums": [2]},
    "sparse_normal_product": {"indptr": [0], "partial": [0]},
    "sparse_product": {"x": [0]},
    "sparsify_dense": {"a": [1]},
    "sum_squares": {"a": [0, 1]},
    "transpose": {"indptr": [0], "new_indptr": [0]},
    "transposed_product": {"partial": [0]},
    "weighted_draws": {"running": [0], "out": [0]},
}

# Only the weights, which may be left out, repeat the lengths of these axes.
ONLY_BY_WEIGHTS = {
    ("draw_points", "costs"): [1],
    ("greedy_seeds", "points"): [0, 1],
    ("weighted_totals", "costs"): [1],
}

# The second argument of these is a list, and a starred name stands for so many arrays.
WITH_LISTS = "lanczos_step", "qr_pass", "rotate"

each_kernel = pytest.mark.parametrize("kernel", ARGUMENTS)


def leaves(value):
    """Return the arrays and scalars in nested tuples and lists, in order."""
    if isinstance(value, tuple | list):
        return [leaf for part in value for leaf in leaves(part)]
    return [value]


def rebuilt(template, values):
    """Return the template with its leaves replaced by copies of what an iterator yields."""
    if isinstance(template, tuple | list):
        return type(template)(rebuilt(part, values) for part in template)
    value = next(values)
    return value.copy("K") if isinstance(value, np.ndarray) else value


class Call(NamedTuple):
    """A valid call of a kernel, with its arguments as they were before it ran."""

    kernel: str
    arguments: tuple

    @property
    def function(self):
        return getattr(load_kernels(instruction_sets()[-1]), self.kernel)

    def named(self):
        """Return the position, name and value of each flattened argument."""
        names = ARGUMENTS[self.kernel]
        if isinstance(self.arguments[0], tuple):  # One kernel takes sparse points as well.
            names = names.replace("points", CSR)
        for listed in ("against", "panels", "matrices") if self.kernel in WITH_LISTS else ():
            names = names.replace(f"*{listed}", f"{listed} " * len(self.arguments[1]))
        pairs = zip(names.split(), leaves(self.arguments), strict=True)
        return [(place, name, value) for place, (name, value) in enumerate(pairs)]

    def arrays(self):
        return [entry for entry in self.named() if isinstance(entry[2], np.ndarray)]

    def free_axes(self, name):
        """Return the axes of an array that may have any length in this call."""
        values = {name: value for _, name, value in self.named()}
        if (self.kernel, name) == ("gather", "a"):
            return [0] if values["by_rows"] else [1]
        if (self.kernel, name) == ("nearest_among", "points") and len(values["rows"]):
            return [0]
        if (self.kernel, name) == ("qr_pass", "panel") and "against" not in values:
            return [0]
        if (self.kernel, name) == ("dense_nearest_centres", "targets"):
            return [0] if len(values["labels"]) == 1 else []
        if not len(values.get("weights", [0])) and (self.kernel, name) in ONLY_BY_WEIGHTS:
            return ONLY_BY_WEIGHTS[self.kernel, name]
        if (self.kernel, name) == ("scores_at", "coordinates"):
            return [1]
        if isinstance(self.arguments[0], tuple) and name == "targets":
            return [1]
        return FREE_AXES.get(self.kernel, {}).get(name, [])

    def copied_arguments(self):
        return rebuilt(self.arguments, iter(leaves(self.arguments)))

    def assert_rejects(self, place, value, blamed=r"\w+"):
        """Assert that the call raises ValueError if one flattened argument is replaced."""
        values = leaves(self.arguments)
        values[place] = value
        with pytest.raises(ValueError, match=rf"^{self.kernel}: {blamed} must "):
            self.function(*rebuilt(self.arguments, iter(values)))


def bound_kernels():
    return [name for name in dir(load_kernels(instruction_sets()[-1])) if name[0] != "_"]


@cache
def recorded_calls():
    """Return the kernel calls of the doctor's cases, and calls of the kernels that those miss."""
    calls = []

    def recorder(kernel):
        def record(*arguments):
            call = Call(kernel, arguments)
            calls.append(Call(kernel, call.copied_arguments()))
            return call.function(*arguments)

        return record

    kernels = SimpleNamespace(**{kernel: recorder(kernel) for kernel in bound_kernels()})
    backend = CpuBackend()
    backend._kernels = kernels
    for sample in (Sample(np.float32, np.int32), Sample(np.float64, np.int64)):
        for case in CASES.values():
            case(backend, sample)
        A = sample.sparse()
        backend.product(A.T, sample.panel(backend, sample.m))
        backend.product(sample.normal(sample.m, sample.n).T, sample.normal(sample.m, 3))
        kernels.is_canonical(A.indptr, A.indices, A.data, sample.n, 1)
        backend.plus_transpose(A[:, : sample.m])
        links = A[:, : sample.m] != 0
        links = sp.csr_array(links + links.T, dtype=np.int64)
        pattern = links.indptr.astype(sample.index), links.indices.astype(sample.index)
        for weights in (None, links.data):
            graph = Graph(*pattern, weights, np.ones(sample.m, np.int64))
            CpuGraphKernels(kernels).propagate_labels(graph, np.arange(sample.m), 9, 2, 0)
            CpuGraphKernels(kernels).contract(graph, np.arange(sample.m) // 2)
    backend.nearest_neighbours(Sample(np.float32, np.int32).normal(100, 5000), 4)
    lists = np.zeros((3, 2), np.int32)
    kernels.auction(
        lists, np.float32(lists), np.ones(3), np.ones(4, int), 0.1, 9, lists[:, 0].copy()
    )
    line = np.frombuffer(b"1.5,7,ab\n", np.uint8)
    outputs = np.empty((1, 1)), np.empty((1, 1), np.int64), np.empty(2, np.int32), line.copy()
    kernels.parse_cells(
        line, 3, ord(","), True, False, 9, np.arange(3), np.zeros(1, bool), *outputs
    )
    table = np.zeros(9, np.int64), np.empty(20, np.uint8), np.zeros(8, np.uint64)
    kernels.number_names(np.array([0, 4, 9]), line, 0, *table, np.empty(2, np.int32))
    kernels.philox_words(np.zeros(4, np.uint32), 0)
    return calls


def calls_of(kernel):
    return [call for call in recorded_calls() if call.kernel == kernel]


def test_every_bound_kernel_is_covered():
    assert {call.kernel for call in recorded_calls()} == set(bound_kernels()) == set(ARGUMENTS)


@each_kernel
def test_a_wrong_number_of_dimensions_is_rejected(kernel):
    for call in calls_of(kernel):
        call.function(*call.copied_arguments())
        for place, name, array in call.arrays():
            fewer = np.zeros(array.shape[1:], array.dtype)
            for wrong in (array[None], array[..., None], fewer):
                call.assert_rejects(place, wrong, name)


@each_kernel
def test_a_wrong_length_is_rejected(kernel):
    for call in calls_of(kernel):
        for place, name, array in call.arrays():
            for axis, length in enumerate(array.shape):
                if not array.size or axis in call.free_axes(name):
                    continue
                for wrong in (length - 1, length + 1):
                    call.assert_rejects(place, array.take(range(wrong), axis, mode="clip"))


@each_kernel
def test_scalars_and_offsets_out_of_range_are_rejected(kernel):
    for call in calls_of(kernel):
        for place, name, value in call.named():
            for wrong, blamed in out_of_range(call, name, value):
                call.assert_rejects(place, wrong, blamed)


def out_of_range(call, name, value):
    """Yield invalid values of the right shape, each with a pattern for the argument to blame."""

    def changed(position, entry):
        copy = value.copy()
        copy.flat[position] = entry
        return copy

    if name in ("threads", "groups") and isinstance(value, int):
        yield 0, name
    if name in ("threads", "rounds", "first_row", "first_quad", "hop"):
        yield -1, name
    if name == "indptr" or name.endswith(("offsets", "starts")):
        yield changed(0, -1), name
        # The tiles' own offsets say how long the panels must be, so a panel may be blamed.
        yield changed(-1, value[-1] + 1), r"\w+" if name.endswith("_offsets") else name
    if name.endswith(("offsets", "starts", "cursors")):
        yield changed(1, 2**40), name
    if (call.kernel, name) == ("tile_product", "chosen"):
        for tile in (-1, 6, 1):  # There are six tiles, and tile 1 is narrower than tile 0.
            yield changed(0, tile), name


def test_the_error_shows_both_shapes():
    message = "dense_product: x must have shape (3, any), not (4, 5)."
    with pytest.raises(ValueError, match=re.escape(message)):
        CpuBackend().product(np.ones((2, 3)), np.ones((4, 5)))


def test_rotate_checks_its_lists_and_what_it_overwrites():
    rotate = calls_of("rotate")[0].function
    offsets = np.array([0, 4])
    panel = np.ones((4, 3))
    stack = np.ones((1, 3, 2))
    for panels, matrices, out, blamed in [
        ([], [], np.empty((4, 2)), "panels"),
        ([panel, panel], [stack], np.empty((4, 2)), "matrices"),
        ([panel], [stack], panel.ravel()[:8].reshape(4, 2), "out"),
    ]:
        with pytest.raises(ValueError, match=f"^rotate: {blamed} must "):
            rotate(offsets, panels, matrices, False, out, 1)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize(("m", "n", "width"), [(0, 3, 2), (4, 0, 2), (4, 3, 0), (0, 0, 2)])
def test_products_with_empty_operands_are_zero(form, m, n, width):
    product = CpuBackend().product(form(np.ones((m, n))), np.ones((n, width)))
    np.testing.assert_array_equal(product, np.zeros((m, width)), strict=True)
