"""What weights and copies mean once a model has been fitted with them."""

import numpy as np
import pytest

import torchbnp as bnp
from tests.helpers import ari, blobs, embeddings


@pytest.mark.parametrize("columns", [4, 128])
@pytest.mark.parametrize("later_weight", [None, 50.0])
def test_later_rows_count_as_much_as_the_usual_earlier_one(columns, later_weight):
    x, y = blobs(200, 4, 4) if columns == 4 else embeddings([200] * 4, columns, 0.6)
    old = y < 3
    model = bnp.DPMixture().fit(x[old], sample_weight=np.full(600, 50.0), seed=0)
    model.partial_fit(x[~old], sample_weight=later_weight and np.full(200, later_weight))
    assert float(model.counts.sum()) == pytest.approx(800 * 50)
    assert ari(y, model.predict(x)) == 1
    assert model.outliers(x[~old]).double().mean() < 0.02


def test_copies_in_a_later_batch_are_no_more_evidence_than_the_earlier_ones():
    x = blobs(200, 4)[0]
    model = bnp.DPMixture().fit(np.tile(x[:400], (5, 1)), seed=0).partial_fit(np.tile(x[400:], (5, 1)))
    assert float(model.counts.sum()) == pytest.approx(5 * len(x))


def test_light_weights_keep_their_meaning_with_a_warning():
    x = blobs(200, 4)[0]
    model = bnp.DPMixture().fit(x[:400], sample_weight=np.full(400, 50.0), seed=0)
    with pytest.warns(UserWarning, match="less than half a row"):
        model.partial_fit(x[400:], sample_weight=np.full(200, 2.0))
    assert float(model.counts.sum()) == pytest.approx(400 * 50 + 200 * 2)
