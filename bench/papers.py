"""Reproduces the papers' experiments as tables and plots: python -m bench.papers [FOLDER]."""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import normalized_mutual_info_score

import gpusketch as gs
from gpusketch import bounds, metrics, plot
from tests import datasets

SEEDED = {"random_state": 0}


def table(title: str, header: Iterable, rows: Iterable[Iterable]) -> str:
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    cells = [
        [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in line] for line in lines
    ]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in cells)


def clustered(axes) -> list[str]:
    """Savas and Dhillon: error against memory, block-wise errors and principal angles."""
    rows, ranks = [], (10, 25, 50)
    for ax, load in zip(axes, (datasets.condmat, datasets.actors), strict=False):
        A = load()
        diagonal = [gs.clustered_svd(A, k, **SEEDED) for k in ranks]
        wider = [gs.clustered_svd(A, k, threshold=0.005, **SEEDED) for k in ranks]
        per_rank = 1 + (A.shape[0] if diagonal[0].symmetric else sum(A.shape))
        svd = gs.randomized_svd(A, round(wider[-1].n_floats / per_rank), **SEEDED)
        errors = np.sqrt(1 - np.cumsum(svd.s.astype(float) ** 2) / A.nnz)
        truncated = [(per_rank * (k + 1), error) for k, error in enumerate(errors)]
        plot.error_against_memory(
            {"truncated SVD": truncated[::-10], "diagonal": diagonal, "non-diagonal": wider}, ax
        )
        ax.set_title(load.__name__)
        for name, approx in (("diagonal", diagonal[-1]), ("non-diagonal", wider[-1])):
            equal = float(errors[round(approx.n_floats / per_rank) - 1])
            rows.append(
                [
                    load.__name__,
                    name,
                    approx.dense_blocks.sum(),
                    approx.dense_share,
                    f"{approx.n_floats:,}",
                    approx.relative_error,
                    equal,
                ]
            )
    header = [
        "data",
        "structure",
        "blocks",
        "their share",
        "floats",
        "error",
        "SVD at equal memory",
    ]

    approx, (U, s, Vt) = wider[-1], svd
    block_errors = []
    for i, j in np.argwhere(approx.dense_blocks):
        inside, across = approx.row_labels == i, approx.col_labels == j
        block, left, right = A[inside][:, across], U[inside] * s, Vt[:, across].T
        squared = (
            block.nnz
            - 2 * np.sum(left * (block @ right))
            + np.sum((left.T @ left) * (right.T @ right))
        )
        block_errors.append((np.sqrt(squared / block.nnz), approx.block_errors[i, j]))
    axes[2].plot(block_errors, "o", label=["truncated SVD", "non-diagonal"])
    axes[2].set(title="actors", xlabel="dense block", ylabel="relative error")
    more = [["mean error of a dense block", *map(float, np.mean(block_errors, axis=0))]]
    for name, approx in (("diagonal", diagonal[-1]), ("non-diagonal", wider[-1])):
        cosines = metrics.principal_cosines(approx.factors()[0], U)
        axes[3].plot(cosines, label=name)
    more.append(["mean cosine with the SVD's left vectors", 1.0, float(cosines.mean())])
    axes[3].set(title="actors", xlabel="principal angle", ylabel="cosine with the SVD's space")
    return [
        table("Clustered approximation: 10 clusters, rank 50", header, rows),
        table("Blocks and angles on actors", ["", "truncated SVD", "non-diagonal"], more),
    ]


def spectral(ax) -> list[str]:
    """Gittens, Kambadur and Boutsidis: the clustering rate against the number of iterations."""
    rows, steps = [], [0, 1, 2, 4, 7, 10]
    for name, paper in {
        "satimage": 0.6933,
        "segment": 0.5683,
        "vehicle": 0.4125,
        "vowel": 0.3655,
    }.items():
        X, classes = datasets.labelled_points(name)
        options = {"n_clusters": len(set(classes)), "normalize": None, **SEEDED}
        model = gs.SpectralClustering(affinity="self_tuning", **options).fit(X.astype(np.float32))
        fixed = (gs.SpectralClustering(affinity="precomputed", n_iter=p, **options) for p in steps)
        rates = [
            metrics.clustering_rate(classes, one.fit_predict(model.affinity_matrix_))
            for one in fixed
        ]
        rows.append([name, *rates, metrics.clustering_rate(classes, model.labels_), paper])
        ax.axhline(
            rows[-1][-2],
            linestyle=":",
            color=ax.plot(steps, rates, "o-", label=name)[0].get_color(),
        )
    ax.set(title="dotted: converged", xlabel="iterations p", ylabel="clustering rate")
    return [
        table(
            "Spectral clustering: share correct",
            ["data", *(f"p={p}" for p in steps), "converged", "paper, exact"],
            rows,
        )
    ]


def sparsified(objective_ax, nmi_ax) -> list[str]:
    """Sinha: the k-means objective and NMI against the share of the non-zeros kept."""
    rows, densities = [], [0.05, 0.1, 0.3, 0.5, 0.75]
    for load, classes in (
        (datasets.usps, datasets.usps_digits()),
        (datasets.tdt2_1000, datasets.tdt2_topics()),
    ):
        X, model = load(), gs.KMeans(len(set(classes)), n_init=5, sketch=None, **SEEDED)
        exact = model.fit(X).inertia_
        for scheme in ("magnitude", "uniform"):
            found = [
                model.fit_predict(gs.sparsify(X, d, scheme=scheme, **SEEDED)) for d in densities
            ]
            ratios = [metrics.kmeans_objective(X, labels) / exact for labels in found]
            scores = [normalized_mutual_info_score(classes, labels) for labels in found]
            objective_ax.plot(densities, ratios, "o-", label=f"{load.__name__}, {scheme}")
            nmi_ax.plot(densities, scores, "o-", label=f"{load.__name__}, {scheme}")
            rows.append(
                [
                    load.__name__,
                    scheme,
                    *(f"{r:.3f} / {s:.2f}" for r, s in zip(ratios, scores, strict=True)),
                ]
            )
    objective_ax.set(xlabel="density", ylabel="objective over the exact one")
    nmi_ax.set(xlabel="density", ylabel="NMI with the classes")
    return [
        table(
            "Sparsified k-means: objective ratio / NMI at each density",
            ["data", "scheme", *map(str, densities)],
            rows,
        )
    ]


def sampled(ax) -> list[str]:
    """Drineas et al.: the excess error against Theorem 3, at 90% confidence."""
    A, counts = datasets.tdt2(), [50, 200, 800, 3200]
    optimal = gs.randomized_svd(A, 10, tol=1e-5, **SEEDED).relative_error ** 2
    runs = [
        [gs.sampled_svd(A, 10, n_samples=c, random_state=seed) for seed in range(5)] for c in counts
    ]
    worst = [max(run.relative_error**2 - optimal for run in seeds) for seeds in runs]
    bound = [bounds.sampled_excess(10, c, 0.9) for c in counts]
    ax.loglog(
        counts, np.transpose([worst, bound]), "o-", label=["worst of five seeds", "Theorem 3"]
    )
    ax.set(title="tdt2, k=10", xlabel="sampled columns", ylabel="excess squared error")
    return [
        table(
            "Sampled SVD of tdt2, k=10: excess share of the squared norm",
            ["columns", *counts],
            [["worst of five seeds", *worst], ["Theorem 3", *bound]],
        )
    ]


def main(folder: Path) -> None:
    figure = Figure((11, 15), 70, layout="constrained")
    axes = figure.subplots(4, 2).ravel()
    tables = [*clustered(axes[:4]), *spectral(axes[4]), *sampled(axes[5]), *sparsified(*axes[6:])]
    for ax in axes:
        ax.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "papers.png")
    (folder / "papers.md").write_text("\n".join(tables))
    print(*tables, f"Plots: {folder / 'papers.png'}", sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/papers"))
