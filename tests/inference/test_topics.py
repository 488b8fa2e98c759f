"""The HDP's bound and the moves that it judges."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.special import digamma, entr, gammaln, logsumexp

import torchbnp as bnp
from benchmarks.harness.exact import log_crp, partitions
from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.running import ROOT
from tests.helpers import ari
from torchbnp._source import Batch
from torchbnp.inference.variational.features.learner import FeatureLearner
from torchbnp.inference.variational.learner import Moves
from torchbnp.inference.variational.topics import learner, moves, sweep, trials
from torchbnp.kernels import draws, topics

ALPHA, GAMMA, ETA = 1.5, 0.8, 0.3


def log_evidence(counts, alpha, gamma):
    """The log probability of the tokens, summed over every seating at tables and every choice of dishes."""
    words, joints = np.concatenate([np.repeat(range(len(row)), row) for row in counts]), []
    width = len(counts[0])
    for seatings in itertools.product(*(partitions(sum(row)) for row in counts)):
        starts = np.cumsum([0, *(max(seating) + 1 for seating in seatings)])
        tables = np.concatenate([start + np.array(seating) for start, seating in zip(starts, seatings, strict=False)])
        for dishes in partitions(starts[-1]):
            n = np.zeros((max(dishes) + 1, width))
            np.add.at(n, (np.array(dishes)[tables], words), 1)
            fit = (gammaln(n + ETA) - gammaln(ETA)).sum() + (
                gammaln(width * ETA) - gammaln(width * ETA + n.sum(1))
            ).sum()
            joints.append(sum(log_crp(seating, alpha) for seating in seatings) + log_crp(dishes, gamma) + fit)
    return logsumexp(joints)


@pytest.mark.parametrize(("alpha", "gamma"), [(ALPHA, GAMMA), (0.05, 30.0), (20.0, 0.1), (None, None)])
@pytest.mark.parametrize("counts", [[[2, 1, 0], [0, 1, 1], [1, 0, 0]], [[3, 0, 0], [0, 0, 3]]])
def test_the_bound_is_below_the_enumerated_evidence(counts, alpha, gamma, monkeypatch):
    monkeypatch.setattr(trials, "DOCUMENTS_PER_SEED", 1)
    model = bnp.HDP(bnp.Multinomial(ETA), alpha, gamma).fit(np.array(counts), seed=0)
    assert 0 < log_evidence(counts, model.alpha, model.gamma) - model.elbo < 4


def planted(size, seed=0, documents=None, alpha=1.0):
    rng, width = np.random.default_rng(seed), max(1000, 15 * size)
    truth = rng.dirichlet([20 / width] * width, size)
    shares = rng.dirichlet([alpha / size] * size, documents or max(1000, 30 * size))
    return scipy.sparse.csr_matrix(rng.multinomial(80, shares @ truth * (1 - 1e-9))), truth


def recovered(model, truth):
    found, truth = (torch.nn.functional.normalize(torch.as_tensor(each), dim=1) for each in (model.topics, truth))
    return float(((truth @ found.T).amax(1) > 0.9).double().mean())


def written_out(shares, weights, prior):
    """The bound for (N, V, K) tokens by topic, with tables seated under the (K,) pseudo-counts ``prior``."""
    by_document, by_word = shares.sum(1), np.einsum("n,nvk->kv", weights, shares)

    def rising(n, a):
        return np.where(n > 1, gammaln(n + a) - gammaln(a), n * np.log(a))

    tables = weights @ np.where(by_document > 1, prior * (digamma(prior + by_document) - digamma(prior)), by_document)
    entropy = weights @ (entr(shares).sum((1, 2)) - entr(shares.sum(2)).sum(1))
    total = ETA * shares.shape[1]
    words = rising(by_word, ETA).sum() + (gammaln(total) - gammaln(total + by_word.sum(1))).sum()
    documents = weights @ (rising(by_document, prior).sum(1) + gammaln(ALPHA) - gammaln(ALPHA + by_document.sum(1)))
    top = (gammaln(tables) + math.log(GAMMA)).sum() + gammaln(GAMMA) - gammaln(GAMMA + tables.sum())
    return entropy + words + documents + tables @ np.log(ALPHA / prior) + top


@pytest.fixture
def swept():
    """A posterior just after a pass with weights, the one before it, and that pass's tokens by topic."""
    x = planted(4, documents=60, alpha=2.0)[0]
    x = x[:, x.getnnz(0) > 0]
    old = bnp.HDP(bnp.Multinomial(ETA), ALPHA, GAMMA).fit(x, bnp.StreamingVI(passes=1), seed=0).posterior
    x, weights = sweep.documents_of(torch.as_tensor(x.toarray())), 1 + torch.arange(60).double() % 3
    sharing, new = sweep.share(old, x), old.fork()
    new.restore({**old.snapshot(), **sweep.sums_of(old, x, weights, sharing)})
    shares = torch.einsum("nv,nk,vk->nvk", sharing.ratios.to_dense(), sharing.documents, sharing.words).double().numpy()
    assert old.size > 2
    return old, new, x, weights, sharing, shares, old.process.pseudo_counts(old.tables).numpy()


def test_the_bound_equals_its_terms_written_out(swept):
    _, new, _, weights, _, shares, prior = swept
    assert new.elbo() == pytest.approx(written_out(shares, weights.numpy(), prior), abs=0.05)


def test_a_merge_gains_what_the_pass_said(swept, monkeypatch):
    old, new, _, weights, sharing, shares, prior = swept
    pairs, before = (torch.tensor([0]), torch.tensor([1])), new.elbo()
    ceiling = moves.merge_sums(old, weights, sharing, pairs)
    monkeypatch.setattr(topics, "_TRACE", 0.0)
    changes = moves.merge_sums(old, weights, sharing, pairs)
    assert ceiling[1] <= changes[1] + 1e-3
    gain = float(moves.merge_gains(new, pairs, changes))
    moves.merge(new, *pairs, changes)
    shares[..., 1], prior[1] = shares[..., :2].sum(2), prior[:2].sum()
    assert new.elbo() == pytest.approx(before + gain)
    assert new.elbo() == pytest.approx(written_out(shares[..., 1:], weights.numpy(), prior[1:]), abs=0.05)


def test_a_split_gains_what_the_pass_said(swept):
    old, new, x, weights, sharing, shares, prior = swept
    contrasts, before, own = moves.first_contrasts(old, draws.generator(0)), new.elbo(), shares[..., 0]
    sums = moves.split_sums(old, x, weights, sharing, contrasts)
    gains, halves, entropy = moves.split_gains(new, sums)
    held, side = own.sum(1) > 1, moves._sides(x, sharing, contrasts, old.family.prior)[:, 0].numpy()
    added = (halves - sums)[:, 0, 1:].numpy() + 1e-300
    first = own * np.where(held[:, None], side[:, None], added[0] / added.sum(0))
    moves.split(new, torch.tensor([0]), halves[:, :1], entropy[:1])
    shares = np.dstack([first, own - first, shares[..., 1:]])
    assert new.elbo() == pytest.approx(before + float(gains[0]))
    assert new.elbo() == pytest.approx(written_out(shares, weights.numpy(), np.r_[prior[0], prior]), abs=0.05)


def test_the_compiled_loops_equal_the_sparse_products(swept, monkeypatch):
    old, new, x, weights, *_ = swept
    monkeypatch.setattr(topics, "_VALUES_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    threaded = sweep.sums_of(old, x, weights, sweep.share(old, x))
    monkeypatch.setattr(topics, "_is_compiled", lambda x: False)
    for sums in (threaded, sweep.sums_of(old, x, weights, sweep.share(old, x))):
        for name, value in sums.items():
            torch.testing.assert_close(value, getattr(new, name), rtol=1e-3, atol=1e-2)


def one_pass(model, x, round_):
    posterior, generator, topic_learner = model.posterior, draws.generator(0), learner.TopicLearner(Moves())
    totals = topic_learner.sweeper(posterior, round_, generator)(
        Batch.of(sweep.documents_of(torch.tensor(x.toarray())))
    )
    topic_learner.replace(posterior, totals, -math.inf, generator)


@pytest.mark.parametrize(
    ("fault", "round_"), [("two in one", 0), ("one in two", 0), ("a blend", 1), ("two in one", 3)], ids=str
)
def test_each_move_mends_its_fault(fault, round_):
    x, truth = planted(6, documents=300)
    model = bnp.HDP().fit(x, seed=0)
    posterior = model.posterior
    assert model.n_components == 6
    if fault == "two in one":
        posterior.fold(torch.tensor([0]), torch.tensor([1]))
    else:
        part = (
            posterior.statistics * torch.tensor([0.5, 0, 0, 0, 0, 0] if fault == "one in two" else [0.2] * 6)[:, None]
        )
        posterior.statistics = posterior.statistics - part
        posterior.append({"statistics": part.sum(0, keepdim=True)})
    one_pass(model, x, round_)
    assert model.n_components >= 6 if round_ == 3 else model.n_components == 6
    assert round_ == 3 or recovered(model, truth) == 1


@pytest.mark.parametrize(
    ("size", "start"),
    [(12, 1), (12, 128), *(pytest.param(k, s, marks=pytest.mark.soak) for k in (40, 220) for s in (4, 128, 512))],
)
def test_the_number_of_topics_comes_from_the_data(size, start, monkeypatch):
    monkeypatch.setattr(learner, "_MOST_SEEDS", start)
    (x, truth), bounds = planted(size), []
    model = bnp.HDP().fit(x, seed=0, callbacks=[lambda m, p: p.stage == "minibatch" or bounds.append(m.elbo)])
    assert recovered(model, truth) >= 0.9
    assert model.n_components <= 1.15 * size
    assert np.diff(bounds).min() >= 0


@pytest.mark.parametrize("model", [bnp.HDP, bnp.IBP])
@pytest.mark.parametrize("round_", range(4))
def test_a_rank_without_rows_sums_zeros_of_the_same_shapes(model, round_):
    x = torch.tensor(planted(3, documents=40)[0][:, :200].toarray()).double()
    posterior = model().fit(x, bnp.StreamingVI(passes=1), seed=0).posterior
    kind = learner.TopicLearner if model is bnp.HDP else FeatureLearner
    some, none, empty = (
        kind(Moves()).sweeper(posterior, round_, draws.generator(len(rows)))(Batch.of(rows))
        for rows in (x, x[:0], 0 * x[:3])
    )
    assert {name: v.shape for name, v in some.items()} == {name: v.shape for name, v in none.items()}
    assert not any(value.any() for value in none.values())
    assert all(value.isfinite().all() for value in empty.values())


def from_one_seed(rank, group):
    x, truth = planted(12)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learner, "_MOST_SEEDS", 1)
        model = bnp.HDP().fit(x[rank::2], seed=0, process_group=group)
    return recovered(model, truth), model.n_components, model.alpha


@pytest.mark.soak
def test_two_ranks_agree_on_their_moves():
    first, second = on_ranks(2, from_one_seed)
    assert first == second
    assert first[:2] == (1, 12)


def test_moves_can_be_switched_off(monkeypatch):
    monkeypatch.setattr(learner, "_MOST_SEEDS", 2)
    x = planted(12, documents=90)[0]
    assert (
        bnp.HDP().fit(x, bnp.StreamingVI(splits=False), seed=0).n_components
        <= 2
        < bnp.HDP().fit(x, seed=0).n_components
    )


def test_concentrations_are_learned_unless_given(tmp_path):
    for alpha in (0.3, 4.0):
        x = planted(6, documents=400, alpha=alpha)[0]
        model = bnp.HDP(gamma=2.5).fit(x, seed=0)
        assert alpha / 2 < model.alpha < 2 * alpha
        assert model.posterior.process.alpha == model.gamma == 2.5
    bnp.HDP(alpha=0.7).fit(x, seed=0).save(tmp_path / "model")
    model = bnp.load(tmp_path / "model").partial_fit(x)
    assert float(model.posterior.process.within) == model.alpha == 0.7
    expected = model.gamma * (digamma(model.gamma + float(model.posterior.tables.sum())) - digamma(model.gamma))
    assert expected == pytest.approx(model.n_components, rel=0.02)


def test_short_texts_each_have_one_topic():
    rng, y, zipf = np.random.default_rng(0), np.arange(2000) % 8, 1 / np.arange(1, 81)
    chances = np.c_[0.7 * np.kron(np.eye(8), zipf), 0.3 * np.tile(zipf, (8, 1))] / zipf.sum()
    x = rng.multinomial(2 + rng.poisson(4, 2000), chances[y])
    assert ari(y, bnp.HDP().fit(x, seed=0).predict(x)) > 0.9


def test_a_file_of_format_1_keeps_its_bound_and_its_concentrations():
    model = bnp.load(ROOT / "tests/saved/v1_hdp_documents.safetensors")
    bound = model.elbo
    model.posterior.reopen()
    assert model.elbo == pytest.approx(bound)
    model.partial_fit(np.ones((5, int(model.posterior.width))))
    assert (float(model.posterior.process.within), model.posterior.process.alpha) == (1, 1)
    assert model.elbo < bound
