"""A filter on either library's ConvergenceWarning catches every routine's."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import exceptions

import gpusketch as gs

SLOW = sp.diags_array(np.arange(1.0, 401) ** -0.5)
STOPS_SHORT = {
    "randomized_svd": lambda: gs.randomized_svd(SLOW, 5, tol=1e-9, n_iter=3),
    "sampled_svd": lambda: gs.sampled_svd(np.eye(20), 1, tol=0.1),
    "KMeans": lambda: gs.KMeans(3).fit(np.ones((9, 2))),
}


@pytest.mark.parametrize("category", [gs.ConvergenceWarning, exceptions.ConvergenceWarning])
@pytest.mark.parametrize("routine", STOPS_SHORT.values(), ids=STOPS_SHORT)
def test_either_filter_catches_it(routine, category):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", category)
        with pytest.raises(category):
            routine()


def test_a_released_pickle_of_the_class_loads():
    released = b"cgpusketch.inputs.options\nConvergenceWarning\n."
    assert pickle.loads(released) is gs.ConvergenceWarning
