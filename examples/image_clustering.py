"""Clusters scikit-learn's 1,797 images of digits by k-means and by spectral clustering."""

from sklearn.datasets import load_digits

import gpusketch as gs

if __name__ == "__main__":
    images, digits = load_digits(return_X_y=True)
    for model in (
        gs.KMeans(10, n_init=10, random_state=0),
        gs.SpectralClustering(10, random_state=0),
    ):
        rate = gs.metrics.clustering_rate(digits, model.fit_predict(images))
        print(f"{type(model).__name__}: {rate:.0%} of the images are with their digit")
