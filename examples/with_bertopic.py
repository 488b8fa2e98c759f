"""BERTopic with DPClustering in place of both UMAP and HDBSCAN. It needs ``pip install bertopic``.

python -m examples.with_bertopic TEXTS.txt EMBEDDINGS.npy
"""

import sys
from pathlib import Path

import numpy as np
from bertopic import BERTopic
from bertopic.dimensionality import BaseDimensionalityReduction
from bertopic.vectorizers import OnlineCountVectorizer

from torchbnp.sklearn import DPClustering


def topics_of(texts: list[str], embeddings: np.ndarray) -> BERTopic:
    topics = BERTopic(umap_model=BaseDimensionalityReduction(), hdbscan_model=DPClustering(random_state=0))
    return topics.fit(texts, embeddings)


def online_topics() -> BERTopic:
    """Call its ``partial_fit(texts, embeddings)`` on each batch. Topics keep their numbers, and new ones are added."""
    return BERTopic(
        umap_model=BaseDimensionalityReduction(),
        hdbscan_model=DPClustering(random_state=0),
        vectorizer_model=OnlineCountVectorizer(stop_words="english"),
    )


if __name__ == "__main__":
    print(topics_of(Path(sys.argv[1]).read_text().splitlines(), np.load(sys.argv[2])).get_topic_info())
