"""Latent semantic indexing: a query finds documents with which it shares no word."""

from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

import gpusketch as gs

DOCUMENTS = [
    "the car needs a new engine",
    "an automobile engine burns fuel",
    "fuel for the car and the automobile",
    "bread is baked from flour",
    "a cake needs flour and sugar",
    "sugar on baked bread and cake",
]


def search(query: str, count: int = 3) -> list[str]:
    index = make_pipeline(
        TfidfVectorizer(stop_words="english"), gs.TruncatedSVD(2, random_state=0), Normalizer()
    )
    similarities = index.fit_transform(DOCUMENTS) @ index.transform([query])[0]
    return [DOCUMENTS[place] for place in similarities.argsort()[::-1][:count]]


if __name__ == "__main__":
    print(*search("automobile"), sep="\n")
