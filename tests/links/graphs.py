"""Small graphs of each kind, and a model's scores written out with dense matrices."""

from functools import cache

import numpy as np
import scipy.sparse as sp

import gpusketch as gs
from examples.planted_graph import planted_graph

KINDS = ["undirected", "directed", "bipartite"]


@cache
def example(kind, nodes=150):
    """A graph with communities and hubs. Its last row and column are empty."""
    A = planted_graph(nodes - 1, 8 * nodes, community_size=25).astype(np.float64).tolil()
    A.setdiag(0)
    A.resize((nodes, nodes))
    A = sp.csr_array(A)
    return {"undirected": A.maximum(A.T), "directed": A, "bipartite": A[nodes // 4 :]}[kind]


def with_every_term(A, **options):
    """A fitted model whose weights are then set so that every term counts."""
    model = gs.LinkPredictor(5, n_clusters=3, random_state=0, **options).fit(A)
    assert model._smoother_ is not None
    model.weights_ = {name: 0.1 + 0.05 * t for t, name in enumerate(model.weights_)}
    for a, first in (0.5, 0.3), (1, 2.0):
        for b, second in (0.5, 0.5), (1, 3.0):
            model.weights_[f"three steps, a={a}, b={b}"] = first * second
    model.weights_ |= {"clustered, p=1": 9.0, "clustered, p=4": -40.0, "popularity": 0.01}
    model.degree_exponent_ = -0.3
    return model


def dense_scores(model, most_links=np.inf):
    """The formula of docs/links.md. Paths of three steps avoid nodes with over `most_links`."""
    A = model.links_.toarray().astype(np.float64)
    A = A / A[A > 0].mean() if model.weighted_ else np.sign(A)
    r, c = np.maximum(A.sum(axis=1), 1), np.maximum(A.sum(axis=0), 1)
    terms = {"popularity": np.broadcast_to(A.sum(axis=0), A.shape)}
    if model.kind_ != "bipartite":
        terms["common neighbours"] = A @ A
        terms["Adamic-Adar"] = A / np.log(np.maximum(r, 2)) @ A
        terms["resource allocation"] = A / r @ A
    if model.kind_ == "directed":
        terms["shared targets"] = A / c @ A.T
        terms["shared sources"] = A.T / r @ A
        terms["reversed paths"] = A.T / (r + c) @ A.T
        terms["reciprocity"] = A.T
    low_r, low_c = ((A > 0).sum(axis=axis) <= most_links for axis in (1, 0))
    for a in 0.5, 1:
        for b in 0.5, 1:
            terms[f"three steps, a={a}, b={b}"] = (A * low_c / c**a) @ A.T * low_r / r**b @ A
    labels, basis, gram, scales = model._smoother_.values()
    V = np.zeros((len(basis), len(gram) // basis.shape[1], basis.shape[1]))
    V[np.arange(len(basis)), labels] = basis
    V = V.reshape(len(basis), -1)
    for p in 1, 4:
        terms[f"clustered, p={p}"] = A * scales @ V @ np.linalg.matrix_power(gram, p) @ V.T / scales
    assert terms.keys() == model.weights_.keys()
    return (
        sum(model.weights_[name] * term for name, term in terms.items()) * c**model.degree_exponent_
    )
