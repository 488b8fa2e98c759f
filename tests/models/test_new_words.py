import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.helpers import ari, same_state

WORDS = [f"z{a}{b}" for a in "abc" for b in "abcdefghijklmnopqrst"]
LABELS = np.arange(150) % 3
SECOND = np.random.default_rng(0).poisson(3 * np.eye(3)[LABELS].repeat(20, 1))
FIRST = np.random.default_rng(1).poisson(3 * np.eye(2)[np.arange(100) % 2].repeat(20, 1))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, pd.DataFrame])
@pytest.mark.parametrize("make", [bnp.HDP, lambda: bnp.DPMixture("multinomial")])
def test_new_columns_make_a_new_topic_and_the_old_ones_keep_their_ids(make, form, tmp_path):
    model = make().partial_fit(form(FIRST), new_words=True)
    ids = model.component_ids[model.predict(FIRST)[:2]]
    with pytest.raises(bnp.DataError, match="width"):
        model.partial_fit(SECOND)
    labels = model.partial_fit(form(SECOND), new_words=True).predict(SECOND)
    assert (model.n_components, ari(LABELS, labels)) == (3, 1)
    assert torch.equal(model.component_ids[labels[:2]], ids)
    model.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model").partial_fit(SECOND), model.partial_fit(SECOND))


def test_growing_is_the_same_as_having_had_empty_columns():
    grown = bnp.DPMixture(bnp.Multinomial(0.5)).partial_fit(FIRST).partial_fit(SECOND, new_words=True)
    wide = bnp.DPMixture(bnp.Multinomial(0.5)).partial_fit(np.pad(FIRST, [(0, 0), (0, 20)])).partial_fit(SECOND)
    torch.testing.assert_close(grown.log_prob(SECOND), wide.log_prob(SECOND))


def _texts(counts):
    return [" ".join(np.repeat(WORDS[: len(row)], row)) for row in counts]


def _frame(counts):
    return pd.DataFrame(counts, columns=WORDS[: counts.shape[1]]).iloc[:, ::-1]


@pytest.mark.parametrize(
    ("vocabulary", "form", "new_words"),
    [(WORDS[:40], np.asarray, WORDS[40:]), (None, _frame, True), (None, _texts, True), (WORDS[:40], _texts, True)],
)
def test_the_words_come_from_the_call_the_header_or_the_texts(vocabulary, form, new_words):
    model = bnp.HDP(vocabulary=vocabulary).partial_fit(form(FIRST)).partial_fit(form(SECOND), new_words=new_words)
    assert set(model.vocabulary[40:]) == set(WORDS[40:])
    assert set(model.top_words(20)[model.predict(form(SECOND))[2]]) == set(WORDS[40:])


def test_a_refused_batch_leaves_the_vocabulary_as_it_was():
    model, twin = (bnp.HDP(vocabulary=WORDS[:40]).partial_fit(FIRST) for _ in range(2))
    for batch, new_words, cause in [
        (-SECOND, WORDS[40:], "not negative"),
        (SECOND, True, "20 new columns without names"),
        (SECOND, WORDS[39:59], "has already"),
        (SECOND, WORDS[41:], "width is 59"),
        (SECOND, "word", "must be True, False or a list"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(batch, new_words=new_words)
    assert same_state(model, twin)
    with pytest.raises(ValueError, match="new_words is for the HDP"):
        bnp.DPMixture().partial_fit(FIRST, new_words=True)


def _grow(rank, group):
    model = bnp.HDP().partial_fit(FIRST[rank::2], process_group=group)
    return model.partial_fit(SECOND if rank else [], process_group=group, new_words=True).predict(SECOND).tolist()


@pytest.mark.soak
def test_a_rank_with_no_rows_grows_with_the_others():
    first, second = on_ranks(2, _grow)
    assert first == second
    assert ari(LABELS, first) == 1
