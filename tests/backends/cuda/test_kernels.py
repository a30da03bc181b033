"""What the kernels meet only at a GPU's sizes, and the graph kernels."""

import numpy as np
import pytest
import scipy.sparse as sp

from examples.planted_graph import planted_graph
from gpusketch.backends.cuda import entries, kernels, runtime
from gpusketch.backends.cuda.backend import CudaBackend
from gpusketch.backends.cuda.base import csr_arrays
from gpusketch.backends.cuda.graphs import CudaGraphKernels
from gpusketch.backends.graphs import NumpyGraphKernels, adjacency_of
from gpusketch.backends.reference import NumpyBackend
from gpusketch.backends.structures import Batch, Graph
from gpusketch.graph import metis

from ...checks import assert_close, random_sparse, with_index
from ..test_primitives import normal

WIDTH, ROWS, TAIL = 64, 2**25 + 300, 40
LAST = normal((TAIL, WIDTH), np.float32)


@pytest.fixture
def cuda(machine):
    machine.finds_races = True
    return CudaBackend(0)


@pytest.fixture
def huge(machine, cuda):
    """Past 2^31 entries. Only pages that are touched take memory, and only the last blocks run."""
    machine.only_last_blocks, machine.finds_races = 24, False
    A = cuda.xp.empty((ROWS, WIDTH), np.float32)
    A[-TAIL:].set(LAST)
    return A


def test_distances_past_two_to_the_31(cuda, huge):
    exact = np.square(LAST[:, None].astype(float) - LAST).sum(axis=2)
    centres = cuda.load(LAST[:20])
    assert_close(cuda.squared_distances(huge, centres)[:, -TAIL:].get(), exact[:20], 1e-5)
    many = cuda.load(np.vstack([LAST[:30], LAST]))  # Now the result is that large too.
    assert_close(cuda.squared_distances(huge, many)[-TAIL:, -TAIL:].get(), exact, 1e-5)
    for k in (20, 40):
        labels, costs = (
            part[0, -TAIL:].get() for part in cuda.nearest_centres(huge, cuda.load(LAST[None, :k]))
        )
        np.testing.assert_array_equal(labels, exact[:k].argmin(axis=0))
        np.testing.assert_allclose(costs, exact[:k].min(axis=0), rtol=1e-5)


def test_products_past_two_to_the_31(cuda, huge):
    turn = normal((1, WIDTH, WIDTH))
    assert_close(
        cuda.rotate(Batch([ROWS]), [huge], [cuda.load(turn)])[-TAIL:].get(), LAST @ turn[0], 1e-5
    )
    far = np.arange(ROWS - TAIL, ROWS, dtype=np.int32)
    hub = sp.csr_array(
        (np.ones(20 * TAIL, np.float32), np.tile(far, 20), np.int32([0, 20 * TAIL])), (1, ROWS)
    )
    assert_close(cuda.product(cuda.load(hub), huge).get()[0], 20 * LAST.sum(axis=0), 1e-5)
    chosen = cuda.load(far.astype(np.int64)), cuda.load(np.ones(TAIL, np.float32))
    np.testing.assert_array_equal(cuda.gather(huge, 0, *chosen).get(), LAST)


def test_passes_past_two_to_the_31(machine, cuda, huge):
    assert_close(entries.rescaled(huge, 3, np.float32)[-TAIL:].get(), 8 * LAST, 0)
    expected = NumpyBackend().gaussian(TAIL, WIDTH, np.float32, 7, 1, (ROWS - TAIL, 0))
    assert_close(cuda.gaussian(ROWS, WIDTH, np.float32, 7, 1)[-TAIL:].get(), expected, 1e-6)
    machine.only_last_blocks = 1
    offsets, pieces = cuda.load(np.array([ROWS - TAIL, ROWS])), cuda.load(np.array([0, 1]))
    out, operands = cuda.xp.empty((WIDTH, WIDTH)), (huge, None, WIDTH, huge, WIDTH)
    kernels.launch("gram_pieces", (huge.dtype, 64), 1, offsets, pieces, 1, 128, operands, out)
    assert_close(out.get(), LAST.T.astype(float) @ LAST, 1e-5)
    starts = cuda.load(np.array([ROWS - TAIL, ROWS]) * WIDTH)
    total = cuda.xp.empty(1)
    kernels.launch("row_sums", (huge.dtype, starts.dtype), 1, huge, starts, 1, 0, 1, None, 0, total)
    assert_close(total.get(), [LAST.sum(dtype=float)], 1e-12)


def test_a_range_of_rows_with_hubs(cuda):
    A = random_sparse(40, 900, 0.02).tolil()
    A[[3, 20, 38]] = normal((3, 900))
    A, x = A.tocsr(), normal((900, 5))
    found = cuda._csr_product(csr_arrays(cuda.load(A)), cuda.load(x), rows=range(19, 40))
    assert_close(found.get(), A[19:] @ x, 1e-13)


def test_reductions_in_several_stages(cuda):
    A = normal((9000, 31), np.float32)
    np.testing.assert_array_equal(cuda.column_range(cuda.load(A)).get(), [A.min(0), A.max(0)])
    assert_close(cuda.column_moments(cuda.load(A))[0].get(), A.mean(0, float), 1e-12)
    assert_close(
        cuda.row_sums(cuda.load(A.reshape(2, -1))).get(), A.reshape(2, -1).sum(1, float), 1e-12
    )


@pytest.mark.parametrize(("index", "weighted"), [(np.int32, False), (np.int64, True)])
def test_graph_kernels_equal_the_reference(machine, cuda, index, weighted):
    machine.order, A = "shuffled", planted_graph(600, 3000, community_size=30).tolil()
    A[5, ::3] = 1  # A hub, whose table is in global memory.
    A = with_index((A + A.T if weighted else A.maximum(A.T).sign()).tocsr(), index)
    graph, start = metis.graph_of(NumpyBackend(), A, symmetric=True), np.arange(600, dtype=index)
    there = Graph(*(part if part is None else cuda.load(part) for part in graph))
    ours, reference = CudaGraphKernels(), NumpyGraphKernels()
    labels = ours.propagate_labels(there, cuda.load(start), 250, 2, 77).get()
    np.testing.assert_array_equal(labels, reference.propagate_labels(graph, start, 250, 2, 77))
    labels = np.unique(labels, return_inverse=True)[1].astype(index)
    assert labels.max() < 300
    merged = Graph(*map(runtime.to_host, ours.contract(there, cuda.load(labels))))
    expected = reference.contract(graph, labels)
    np.testing.assert_array_equal(merged.sizes, expected.sizes)
    assert (adjacency_of(merged) != adjacency_of(expected)).nnz == 0
