"""A codebook of 512 words for 4 x 4 squares of a photograph, tried on the other half of it."""

import numpy as np
from sklearn.datasets import load_sample_image

import gpusketch as gs

WORDS, SIDE = 512, 4

if __name__ == "__main__":
    image = load_sample_image("china.jpg")[:424].astype(np.float32)
    squares = image.reshape(-1, SIDE, image.shape[1] // SIDE, SIDE * 3).swapaxes(1, 2)
    vectors = squares.reshape(-1, SIDE * SIDE * 3)
    known, new = vectors[::2], vectors[1::2]
    codebook = gs.KMeans(WORDS, random_state=0).fit(known)
    decoded = codebook.cluster_centers_[codebook.predict(new)]
    decibels = 10 * np.log10(255**2 / np.mean((decoded - new) ** 2))
    print(f"{np.log2(WORDS) / SIDE**2:.2f} bits a pixel, in place of 24, give {decibels:.1f} dB")
