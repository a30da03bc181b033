"""The checks of array API dispatch, for any library of tensors."""

import io
import pickle
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import sklearn

import gpusketch as gs

from ..checks import assert_close
from ..datasets import karate

X = (
    np.random.default_rng(0).standard_normal((34, 6), np.float32)
    + np.arange(34, dtype="f4")[:, None]
)
W = karate().toarray().astype(np.float32)
SEEDED = {"random_state": 0}


def _pca(X):
    model = gs.PCA(3, whiten=True, **SEEDED)
    scores = model.fit_transform(X)
    outputs = model.transform(X=X), model.inverse_transform(scores), model.score_samples(X)
    return scores, *outputs, model.get_covariance(), model.components_, model.mean_


def _batches(X):
    model = gs.PCA(3, **SEEDED).partial_fit(X[:2, :]).partial_fit(X[2:9, :])
    early = model.components_
    return early, model.partial_fit(X[9:, :]).transform(X), model.explained_variance_


def _truncated(X):
    model = gs.TruncatedSVD(2, **SEEDED).fit(X)
    return model.inverse_transform(model.transform(X)), model.singular_values_


def _kmeans(X):
    model = gs.KMeans(3, **SEEDED)
    labels = model.fit_predict(X, sample_weight=X[:, 0] * X[:, 0])
    return labels, model.partial_fit(X).predict(X), model.transform(X), model.cluster_centers_


def _spectral(X):
    model = gs.SpectralClustering(2, **SEEDED)
    return model.fit_predict(X), model.predict(X)


def _neighbours(X):
    model = gs.KNeighborsTransformer(**SEEDED).fit(X)
    assert model.transform(X).nnz == 34 * 6
    return *model.kneighbors(), model.kneighbors(X[:3, :], return_distance=False)


def _links(W):
    model = gs.LinkPredictor(2, **SEEDED).fit(W)
    return model.top_links(2)[1], model.recommend(W[:2, :])[1], model.entries([0], [9])


def _functions(X):
    svd = gs.randomized_svd(X, 2, **SEEDED)
    return (
        *svd,
        gs.generalized_clusters(svd, 2).top_members(3),
        gs.sampled_svd(X, 2, **SEEDED).s,
        gs.range_finder(A=X, size=2, **SEEDED),
        gs.random_projection(X, 2, **SEEDED),
        gs.sample_rows(X, 5, **SEEDED).matrix,
        gs.exact_kmeans(X[:8, :], 2, **SEEDED).centers,
    )


JOBS = {
    job.__name__: (job, X)
    for job in (_pca, _batches, _truncated, _kmeans, _spectral, _neighbours, _functions)
}
JOBS |= {
    "_links": (_links, W),
    "_embedding": (lambda W: (gs.spectral_embedding(W, 2, **SEEDED),), W),
}
jobs = pytest.mark.parametrize("job", JOBS)


@contextmanager
def dispatch():
    # scikit-learn asks for this variable. SciPy has read it already, and is not affected.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SCIPY_ARRAY_API", "1")
        with sklearn.config_context(array_api_dispatch=True):
            yield


def check_tensors_out(job, to_tensor):
    run, data = JOBS[job]
    tensor = to_tensor(data)
    with dispatch():
        results, expected = run(tensor), run(data)
    for result, array in zip(results, expected, strict=True):
        assert (type(result), result.device, type(array)) == (
            type(tensor),
            tensor.device,
            np.ndarray,
        )
        assert np.from_dlpack(result).dtype == array.dtype
        assert_close(np.from_dlpack(result), array, 1e-4)


def check_arrays_out_without_dispatch(job, to_tensor):
    run, data = JOBS[job]
    assert {type(result) for result in run(to_tensor(data))} == {np.ndarray}


def check_a_model_outlives_dispatch(to_tensor):
    make = partial(gs.PCA, 2, **SEEDED)
    with dispatch():
        model = make().fit(to_tensor(X))
        assert type(model.transform(X)) is np.ndarray
    model.save(file := io.BytesIO())
    for copy in model, gs.load(file), pickle.loads(pickle.dumps(model)):
        assert_close(copy.transform(X), make().fit(X).transform(X), 1e-5)
    assert type(model.fit(X).components_) is np.ndarray
