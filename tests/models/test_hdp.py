import gzip
import itertools
import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.special
import torch

import torchbnp as bnp
from benchmarks.harness import exact
from benchmarks.harness.exact import log_crp, partitions
from benchmarks.harness.ranks import on_ranks
from tests.helpers import ari, blobs, same_state

ALPHA, GAMMA = 1.5, 0.8
GROUPS = np.array([0, 0, 0, 1, 1, 2])
WORDS = np.array([0, 0, 1, 1, 2, 0])


def log_words(words):
    counts = np.bincount(words, minlength=3)
    return (
        (scipy.special.gammaln(counts + 0.3) - math.lgamma(0.3)).sum()
        + math.lgamma(0.9)
        - math.lgamma(0.9 + len(words))
    )


def exact_franchise(log_marginal):
    """The posterior means of ``exact.summaries``, summed over every seating at tables and every choice of dishes."""
    labels, joints = [], []
    for seatings in itertools.product(*(partitions(size) for size in np.bincount(GROUPS))):
        starts = np.cumsum([0, *(max(seating) + 1 for seating in seatings)])
        tables = np.concatenate([start + np.array(seating) for start, seating in zip(starts, seatings, strict=False)])
        for dishes in partitions(starts[-1]):
            labels.append(z := np.array(dishes)[tables])
            prior = sum(log_crp(seating, ALPHA) for seating in seatings) + log_crp(dishes, GAMMA)
            joints.append(prior + sum(log_marginal(z == k) for k in set(z)))
    return scipy.special.softmax(joints) @ exact.summaries(np.array(labels))


def tiny_chain(rank, group, kind, sweeps):
    own = np.ones(6, bool) if group is None else (GROUPS > 0) == rank
    options = {
        "inference": bnp.HybridGibbs(sweeps=sweeps, burn_in=50, keep_draws=True),
        "seed": 0,
        "process_group": group,
    }
    if kind == "words":
        counts = np.array([np.bincount(WORDS[g == GROUPS], minlength=3) for g in np.unique(GROUPS[own])])
        return bnp.HDP(bnp.Multinomial(0.3), ALPHA, GAMMA).fit(counts, **options).draws.assignments.numpy()
    model = bnp.HDP(bnp.Gaussian(0.0, 0.1, 1.0, 3.0), ALPHA, GAMMA)
    return model.fit(exact.ROWS[own], group_ids=GROUPS[own], **options).draws.assignments.numpy()


@pytest.mark.parametrize(("kind", "ranks"), [("words", 1), ("rows", 1), ("words", 2)])
@pytest.mark.soak
def test_the_sampler_matches_the_enumerated_franchise(kind, ranks):
    truth = exact_franchise(
        lambda own: log_words(WORDS[own]) if kind == "words" else exact.log_marginal(exact.ROWS[own])
    )
    labels = tiny_chain(0, None, kind, 2500) if ranks == 1 else np.hstack(on_ranks(2, tiny_chain, kind, 1000))
    assert np.abs(exact.z_scores(exact.summaries(labels), truth)).max() < exact.LIMIT


def corpus(mixing, common=0, seed=0, documents=200):
    """Five topics of 20 words each. ``mixing`` is the Dirichlet concentration of a document's topics."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet([mixing] * 5, documents) @ np.kron(np.eye(5), np.full(20, 0.05))
    counts = rng.multinomial(60, shares / shares.sum(1, keepdims=True))
    return scipy.sparse.csr_matrix(np.c_[counts, rng.multinomial(common, [0.1] * 10, documents)])


def stray_share(model):
    """The share of tokens outside the five topics and one of common words. All five must be there, and pure."""
    mass = model.topics[:, :100].view(-1, 5, 20).sum(2)
    chosen = (mass * model.counts[:, None]).argmax(0)
    assert (mass[chosen, range(5)] > 0.9 * mass[chosen].sum(1)).all()
    common = int((model.topics[:, 100:].sum(1) * model.counts).argmax())
    allowed = {*chosen.tolist(), *([common] if model.topics[common, 100:].sum() > 0.5 else [])}
    return 1 - float(model.weights[list(allowed)].sum())


@pytest.mark.parametrize("inference", ["streaming", bnp.HybridGibbs(sweeps=40)])
@pytest.mark.parametrize("common", [0, 25])
@pytest.mark.parametrize("mixing", [0.01, 0.3])
def test_five_vocabularies_give_five_topics(inference, common, mixing):
    model = bnp.HDP().fit(x := corpus(mixing, common), inference, seed=0)
    assert stray_share(model) < 0.05
    assert float(model.counts.sum()) == pytest.approx(x.sum(), rel=1e-5)
    torch.testing.assert_close(model.topics.sum(1), torch.ones(model.n_components).double())


def on_shards(rank, group):
    x = corpus(0.1)
    models = [
        bnp.HDP().fit(x[rank::2], i, seed=0, process_group=group) for i in ("streaming", bnp.HybridGibbs(sweeps=16))
    ]
    with pytest.raises(ValueError, match="more than one rank"):
        bnp.HDP().fit(exact.ROWS, group_ids=GROUPS, process_group=group)
    return [(stray_share(model) < 0.05, model.n_seen, model.counts.tolist()) for model in models]


def test_two_ranks_match_their_topics():
    first, second = on_ranks(2, on_shards)
    assert first == second
    assert [result[:2] for result in first] == [(True, 200)] * 2


def test_a_stream_adds_late_topics_under_stable_ids(tmp_path):
    x = corpus(0.01, documents=500)
    x = x[x.toarray().argmax(1).argsort(kind="stable")]
    model = bnp.HDP(vocabulary=[f"w{at}" for at in range(110)]).partial_fit(x[:50])
    first = model.component_ids[model.predict(x[:1])]
    for start in range(50, 500, 50):
        model.partial_fit(scipy.sparse.vstack([x[start : start + 50], 0 * x[:1]]))
    assert stray_share(model) < 0.05
    assert model.component_ids[model.predict(x[:1])] == first
    model.save(tmp_path / "model")
    loaded = bnp.load(tmp_path / "model")
    assert {int(word[1:]) // 20 for word in loaded.top_words(5)[int(model.predict(x[:1]))]} == {0}
    assert same_state(loaded.partial_fit(x[:20]), model.partial_fit(x[:20]))


def test_perplexity_is_document_completion():
    model, observed, scored = bnp.HDP().fit(corpus(0.3), seed=0), corpus(0.3, seed=1)[:30], corpus(0.3, seed=2)[:30]
    topics, sizes = model.topics.numpy(), model.weights.numpy()
    theta = np.tile(sizes, (30, 1))
    for _ in range(200):
        theta = theta * (observed.toarray() / (theta @ topics) @ topics.T) + model.alpha * sizes
        theta /= theta.sum(1, keepdims=True)
    np.testing.assert_allclose(model.transform(observed), theta, atol=1e-4)
    expected = np.exp(-(scored.toarray() * np.log(theta @ topics)).sum() / scored.sum())
    assert model.perplexity(observed, scored) == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(model.transform(0 * observed[:1])[0], sizes, rtol=1e-6)


def test_groups_share_gaussian_clusters(tmp_path):
    x, y = blobs(100)
    sites = np.where(y == 2, "north", np.where(np.arange(300) % 2, "east", "west"))
    bnp.HDP().fit(x, bnp.HybridGibbs(sweeps=20), group_ids=sites, seed=0).save(tmp_path / "model")
    model = bnp.load(tmp_path / "model")
    assert ari(y, model.predict(x, sites)) > 0.97
    np.testing.assert_allclose(model.transform(x, sites).amax(1), [0.5, 1, 0.5], atol=0.1)


def test_count_files_are_read_sparse(tmp_path):
    x = corpus(0.3).tocoo()
    scipy.io.mmwrite(tmp_path / "counts.mtx", x)
    lines = [200, 110, x.nnz, *(f"{d + 1} {w + 1} {n}" for d, w, n in zip(x.row, x.col, x.data, strict=True))]
    (tmp_path / "docword.txt.gz").write_bytes(gzip.compress("\n".join(map(str, lines)).encode()))
    model = bnp.HDP().fit(x, bnp.StreamingVI(passes=1), seed=0)
    for name in ("counts.mtx", "docword.txt.gz"):
        assert model._checked(tmp_path / name).is_sparse_csr
        torch.testing.assert_close(model.transform(tmp_path / name).float(), model.transform(x))


@pytest.mark.parametrize(
    ("model", "x", "cause"),
    [
        (bnp.HDP(), [[1, -1]], "row 0, column 1 is -1.*negative"),
        (bnp.HDP(), [[1, 0], [2.5, 0]], "row 1, column 0 is 2.5.*fractional"),
        (bnp.HDP(vocabulary=["a"]), [[1, 2]], "vocabulary has 1 words"),
        (bnp.HDP(), [[0, 0]], "all empty"),
        (bnp.HDP(bnp.Gaussian()), [[1.0, 2.0]], "needs group_ids"),
    ],
)
def test_bad_counts_are_named(model, x, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(x)
