import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.metrics import silhouette_score
from torch.utils.data import DataLoader

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.helpers import blobs, same_state
from tests.report.cases import WORDS, table
from torchbnp.report import drawable, projection, words

FRAME, Y, TEXTS = table()


@pytest.fixture(scope="module")
def model():
    return bnp.DPMixture().fit(FRAME, seed=0)


def test_a_description_agrees_with_pandas(model):
    labels, density = model.predict(FRAME).numpy(), model.log_prob(FRAME).numpy()
    found, means = model.describe(FRAME, TEXTS).to_pylist(), FRAME.groupby(labels).mean()
    assert [own["size"] for own in found] == np.bincount(labels).tolist()
    spreads = FRAME.std(ddof=0)
    points = FRAME / spreads.clip(lower=spreads.median())
    centers = points.groupby(labels).mean()
    assert len(found) == 4
    for own in found:
        at = np.flatnonzero(labels == own["cluster"])
        assert own["keywords"][0] == WORDS[Y[at[0]]]
        assert not {"the", "and", "a"} & set(own["keywords"])
        assert own["example_rows"] == at[np.argsort(-density[at])[:5]].tolist()
        assert own["examples"] == [TEXTS[row] for row in own["example_rows"]]
        assert own["columns"][-1]["name"] == "noise"
        for column in own["columns"]:
            assert column["mean"] == pytest.approx(means[column["name"]][own["cluster"]], rel=1e-9)
            assert column["overall"] == pytest.approx(FRAME[column["name"]].mean(), rel=1e-9)
        near = ((centers - centers.loc[own["cluster"]]) ** 2).sum(axis=1).argsort().tolist()
        assert own["neighbors"] == near[1:]
        inner, outer = (((points.iloc[at] - centers.loc[c]) ** 2).sum(axis=1).mean() ** 0.5 for c in near[:2])
        assert own["separation"] == pytest.approx(1 - inner / outer, rel=1e-4)


def test_levels_are_read_without_a_cut_and_parents_hold_their_children():
    x = blobs(40, clusters=3)[0]
    x = np.concatenate([x, x + np.array([0, 300]), x + np.array([300, 0])])
    model, twin = (bnp.DPMixture().fit(x, seed=0) for _ in range(2))
    coarser = max(level for level in model.levels if level < model.n_clusters)
    parents, groups = model.describe(x)["parent"].to_numpy(), model.component_clusters_at(coarser)
    assert "<html" in model.report(x).html
    assert same_state(model, twin)
    assert groups.tolist() == twin.cut(coarser).component_clusters.tolist()
    assert parents[model.predict(x)].tolist() == twin.predict(x).tolist()


def _of_a_shard(rank, group):
    model, rows = bnp.DPMixture().fit(FRAME, seed=0), slice(*[(0, 100), (100, 100), (100, None)][rank])
    return model.describe(FRAME[rows], TEXTS[rows], process_group=group).to_pylist()


def test_streams_and_ranks_describe_as_one_block_does(model, monkeypatch):
    whole = model.describe(FRAME, TEXTS).to_pylist()
    monkeypatch.setattr("torchbnp.report.asking.BLOCK_ROWS", 32)
    stream = model.describe((FRAME[at : at + 7] for at in range(0, len(FRAME), 7)), TEXTS).to_pylist()
    for other in (stream, *on_ranks(3, _of_a_shard)):
        for ours, theirs in zip(whole, other, strict=True):
            assert all(ours[key] == theirs[key] for key in ("size", "keywords", "examples", "example_rows"))
            assert theirs["separation"] == pytest.approx(ours["separation"], rel=1e-5)
            assert theirs["columns"][0] == pytest.approx(ours["columns"][0])


def test_gaps_and_categories_are_described_and_drawn():
    frame = FRAME.assign(site=pd.Categorical(np.array(["north", "south"])[Y // 2]))
    frame.loc[::5, "size"], frame.loc[::7, "site"] = np.nan, None
    model = bnp.DPMixture(missing="marginalize").fit(frame, seed=0)
    usual = ~model.outliers(frame).numpy()
    for own in model.describe(frame).to_pylist():
        rows, means = frame[(model.predict(frame).numpy() == own["cluster"]) & usual], own["columns"]
        means = {column["name"]: column["mean"] for column in means}
        assert means["size"] == pytest.approx(rows["size"].mean())
        assert means["site = north"] == pytest.approx((rows.site.dropna() == "north").mean())
        assert not frame.loc[own["example_rows"]].isna().any(axis=None)
    assert drawable.labelled_points(model, frame)[0].isfinite().all()
    assert "site = north" in model.report(frame).html


def test_outliers_are_counted_and_move_no_mean(model):
    wild = pd.concat([FRAME, FRAME[:1] + 1e9])
    before, after = model.describe(FRAME), model.describe(wild)
    assert sum(after["outliers"].to_pylist()) == sum(before["outliers"].to_pylist()) + 1
    assert after["columns"].to_pylist() == before["columns"].to_pylist()
    alone = model.describe(wild[-1:])
    assert sorted(alone["size"].to_pylist()) == [0, 0, 0, 1]
    assert model.report(wild[-1:]).html


@pytest.mark.parametrize("likelihood", [bnp.Multinomial(), bnp.SparseGaussian()], ids=["counts", "reals"])
def test_sparse_rows_get_their_columns_as_keywords(likelihood):
    x = scipy.sparse.csr_array(np.random.default_rng(0).poisson(0.02 + 4 * np.eye(4).repeat(10, 1)[Y]).astype(float))
    model = bnp.DPMixture(likelihood).fit(x, seed=0)
    for own in model.describe(x).sort_by([("size", "descending")]).to_pylist()[:4]:
        assert {int(word.split()[1]) // 10 for word in own["keywords"][:5]} == {Y[own["example_rows"][0]]}
    assert bnp.plots.scatter(model, x).collections[0].get_offsets().shape == (len(Y), 2)
    assert model.report(x).html


def test_topics_get_their_own_words_and_documents():
    texts = ["parcel late courier thing thing thing " * 3, "password locked login thing thing thing " * 3] * 30
    model = bnp.HDP().fit(texts, seed=0)
    found = model.describe(texts).sort_by([("size", "descending")]).to_pylist()[:2]
    assert {frozenset(own["keywords"][:3]) for own in found} == {frozenset(text.split()[:3]) for text in texts}
    assert all(own["keywords"][0] in own["examples"][0] for own in found)


def test_features_get_their_named_columns():
    rng = np.random.default_rng(0)
    uses = rng.random((300, 2)) < 0.4
    frame = pd.DataFrame(3 * uses.repeat(2, 1) + 0.2 * rng.normal(size=(300, 4)), columns=list("abcd"))
    model = bnp.IBP().fit(frame, seed=0)
    found = model.describe(frame).to_pylist()
    assert [own["size"] for own in found] == model.predict(frame).sum(0).tolist()
    assert {"".join(sorted(column["name"] for column in own["columns"][:2])) for own in found} == {"ab", "cd"}
    assert found[0]["columns"][0]["mean"] == pytest.approx(3, abs=0.1)
    assert '"noun":"feature"' in model.report(frame).html


def test_texts_that_do_not_fit_the_rows_are_refused(model):
    shuffled = DataLoader(torch.tensor(FRAME.to_numpy()), 50, shuffle=True)
    cases = (FRAME, TEXTS[1:], "more rows"), (FRAME[1:], TEXTS, "texts for"), (FRAME, "body", "a list")
    for x, texts, cause in (*cases, (shuffled, TEXTS, "shuffles")):
        with pytest.raises(bnp.DataError, match=cause):
            model.describe(x, texts)
    with pytest.raises(bnp.NotFittedError):
        bnp.DPMixture().describe(FRAME)
    assert model.describe(FRAME, [None, float("nan"), "\ud800", *TEXTS[3:]]).num_rows == 4


def test_word_counts_stay_within_their_budget_and_keep_the_common_words():
    counts = words.Counts(1, budget=200)
    for block in range(30):
        held, terms = words.words_in([f"Größe rare{block}x{at}" for at in range(40)])
        counts.add(scipy.sparse.csr_array(held.sum(0)[None]), terms)
        assert len(counts.terms) <= 200
    assert counts.totals[counts.terms.to_pylist().index("größe")] == 1200


def test_the_map_parts_clusters_that_two_directions_overlap():
    labels = np.arange(600) % 20
    points = torch.tensor(6 * np.eye(20)[labels] + np.random.default_rng(0).normal(size=(600, 20)))
    assert silhouette_score(projection.project(points, labels, points[:0])[0], labels) > 0.5


def test_fit_predict_labels_what_it_fits(model):
    assert bnp.DPMixture().fit_predict(FRAME, seed=0).tolist() == model.predict(FRAME).tolist()
    with pytest.raises(bnp.DataError, match="again"):
        bnp.DPMixture().fit_predict(iter([FRAME]))


def test_the_page_says_whether_the_fit_converged(model):
    assert "The fit converged" in model.report(FRAME).html
    for inference, said in (bnp.StreamingVI(passes=1), "read once"), (bnp.StreamingVI(passes=3), "the 3 passes"):
        assert said in bnp.DPMixture().fit(FRAME, inference, seed=0).report(FRAME).html
    wide = blobs(50, 64)[0]
    assert "is complete" in bnp.DPMixture(bnp.TiedGaussian()).fit(wide, seed=0).report(wide).html
    assert "read once" in bnp.DPMixture(bnp.TiedGaussian()).fit(iter([wide]), seed=0).report(wide).html
    assert "no record" in bnp.DPMixture().partial_fit(FRAME).report(FRAME).html
    assert "more sweeps" in bnp.DPMixture().fit(FRAME, bnp.SplitMerge(sweeps=12), seed=0).report(FRAME).html


@pytest.mark.soak
def test_bertopic_runs_with_our_clusters():
    pytest.importorskip("bertopic", reason="BERTopic is no dependency, since it brings a language model's libraries")
    from examples.with_bertopic import topics_of

    found = topics_of(TEXTS, FRAME.to_numpy()).get_topics()
    assert sorted(own[0][0] for own in found.values()) == WORDS
