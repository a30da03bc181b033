"""The tests of scikit-learn's that fail on our classes, and why."""

LISTED_FOR = "1.9."
PRIVATE = ["init_auto", "test_sample_weight_init", "test_sample_weight_zero", "svd_solver_auto"]
"""Parts of the names of tests that read private attributes. They are left out."""

WORDING = "The same fault is refused or warned of, in other words."
ACCEPTED = "We accept what scikit-learn's solver of that name cannot do."
DIFFERENCES = {
    "KMeans": {
        "test_kmeans_relocated_clusters": "The same clusters, in one more step.",
        "test_kmeans_warns_less_centers_than_unique_points": WORDING,
        "test_warning_elkan_1_cluster": "Both algorithms are one here, so there is no warning.",
    },
    "SpectralClustering": {
        "test_affinities": "As many components as clusters is an answer, and gets no warning.",
        "test_verbose": "Its components are its clusters, so no k-means runs.",
    },
    "TruncatedSVD": {
        "test_singular_values_expected": "It wants 14 digits of an inexact solver, and gets 10.",
        "test_too_many_components": ACCEPTED,
        "test_truncated_svd_eq_pca": "TruncatedSVD keeps its released signs; PCA has sklearn's.",
    },
    "PCA": {
        "test_n_components_mle_error": ACCEPTED,
        "test_pca_score": "It expects whitening to lower the likelihood, which is the data's own.",
        "test_pca_validation": f"{WORDING} {ACCEPTED}",
        "test_sparse_pca_solver_error": ACCEPTED,
    },
    "randomized_svd": {
        "test_randomized_svd_infinite_rank": "It requires n_iter=0 to be less accurate than it is.",
        "test_randomized_svd_low_rank_all_dtypes": "Its integer matrix is zero: any basis fits.",
        "test_randomized_svd_power_iteration_normalizer": "It requires 'none' to diverge.",
        "test_randomized_svd_sparse_warnings": "Slow sparse formats are converted, not warned of.",
    },
}
