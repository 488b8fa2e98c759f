"""Loading, serving, compiling, and the wrappers that copy a parent's buffers."""

import copy
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.families.cases import CASES
from tests.helpers import ari, blobs, embeddings, same_state
from tests.models.test_as_a_layer import Network, X, fitted
from torchbnp.sklearn import DPClustering

DAMAGE = {
    "no statistics": lambda state: state.pop("posterior.statistics"),
    "no description": lambda state: state.pop("description"),
    "no clusters": lambda state: state.pop("extras.clusters.cut"),
    "no prior": lambda state: state.pop("posterior.family.prior"),
    "a stranger's key": lambda state: state.update({"posterior.other": torch.zeros(1)}),
    "too few ids": lambda state: state.update({"posterior.ids": state["posterior.ids"][:1]}),
    "too few statistics": lambda state: state.update({"posterior.statistics": state["posterior.statistics"][:, :3]}),
    "a broken description": lambda state: state.update({"description": state["description"][:-5]}),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_failed_load_leaves_the_model_whole(damage):
    network, state = fitted(), bnp.DPMixture(alpha=3.0).fit(blobs(columns=7)[0], seed=0).state_dict()
    before = copy.deepcopy(network.mixture)
    DAMAGE[damage](state)
    with pytest.raises(RuntimeError, match="cannot be loaded"):
        network.mixture.load_state_dict(state)
    with pytest.raises(RuntimeError, match="cannot be loaded"):
        network.load_state_dict({f"mixture.{key}": value for key, value in state.items()}, strict=False)
    assert same_state(network.mixture, before)
    assert torch.equal(network.mixture.log_prob(X), before.log_prob(X))


def test_a_state_without_the_mixture_leaves_it_alone():
    network = fitted()
    missing = network.load_state_dict(nn.ModuleDict({"encoder": nn.Linear(4, 4)}).state_dict(), strict=False)
    assert missing.missing_keys and network.mixture.n_seen == len(X)


@pytest.mark.parametrize("x", [X, torch.tensor(embeddings([5] * 300, 64, 0.7)[0])], ids=["narrow", "wide"])
def test_a_model_loaded_in_inference_mode_gives_gradients(x, tmp_path):
    bnp.DPMixture().fit(x, seed=0).save(tmp_path / "model")
    with torch.inference_mode():
        model = bnp.load(tmp_path / "model")
        model.predict(x)
    rows = x[:3].clone().requires_grad_()
    (model.log_prob(rows).sum() + model.predict_proba(rows)[:, 0].sum()).backward()
    assert rows.grad.isfinite().all() and rows.grad.any()


@pytest.fixture
def float64_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def test_all_works_when_the_default_is_float64(float64_default):
    for x, y in (blobs(), embeddings([8] * 320, 64, 0.7)):
        model = bnp.DPMixture().fit(x, seed=0).partial_fit(x[:50])
        assert ari(y, model.predict(x)) > 0.98 and model.outliers(x).sum() < 30
        assert len(model.describe(x)) == model.n_clusters
    for inference in ("fast_vdp", bnp.HybridGibbs(sweeps=4), bnp.SplitMerge(sweeps=4)):
        assert bnp.DPMixture().fit(X.float(), inference, seed=0).n_clusters == 3
    counts, images = CASES["multinomial"][1](), bnp.datasets.cambridge(200)[0]
    assert bnp.HDP().fit(counts, seed=0).transform(counts).isfinite().all()
    assert bnp.IBP().fit(images, seed=0).reconstruct(images).isfinite().all()


def test_the_estimators_stream_follows_its_random_state():
    seeds = [int(DPClustering(random_state=state).partial_fit(X.numpy()).model_.posterior.seed) for state in (1, 1, 2)]
    assert seeds[0] == seeds[1] != seeds[2]


def assert_frozen_alike(model, x):
    frozen, expected = model.freeze(), (model.predict(x), model.predict_proba(x), model.log_prob(x))
    model.partial_fit(x[:50])
    exported = torch.export.export(frozen, (x[:7],), dynamic_shapes=({0: torch.export.Dim("rows")},)).module()
    for serve in (frozen, exported, torch.vmap(frozen), torch.compile(frozen, fullgraph=True, backend="aot_eager")):
        torch.testing.assert_close(tuple(serve(x)), expected)
    torch.compiler.reset()


@pytest.mark.parametrize("case", [name for name in CASES if "sparse" not in name])
def test_a_frozen_mixture_gives_the_same_answers_when_exported_and_mapped(case):
    make, data = CASES[case]
    x = torch.as_tensor(data()).double()
    assert_frozen_alike(bnp.DPMixture(make()).fit(x, seed=0), x)


@pytest.mark.parametrize("likelihood", ["auto", "diagonal_gaussian", "tied_gaussian"])
def test_a_mixture_with_flags_amounts_and_gaps_can_be_frozen(likelihood):
    generator = torch.Generator().manual_seed(0)
    flags = (torch.rand(len(X), 2, generator=generator) < 0.4).double()
    x = torch.cat([X, flags[:, :1], flags[:, 1:] * torch.randn(len(X), 1, generator=generator).mul(1.5).exp()], 1)
    x = x.masked_fill(torch.rand(x.shape, generator=generator) < 0.1, torch.nan)
    model = bnp.DPMixture(likelihood, missing="marginalize").fit(x, seed=0)
    assert isinstance(model.likelihood, bnp.Mixed) == (likelihood == "auto")
    assert_frozen_alike(model, x)


def test_a_compiled_step_may_update_the_mixture():
    def step(network, batch):
        codes, loss = network(batch)
        network.mixture.partial_fit(codes)
        return loss

    plain = fitted()
    twin, compiled = copy.deepcopy(plain), torch.compile(step, backend="aot_eager")
    for batch in (X.float() + 100 * (torch.arange(len(X)) > 300)[:, None]).split(150):
        for loss in (step(plain, batch), compiled(twin, batch)):
            loss.backward()
    assert same_state(plain.mixture, twin.mixture) and twin.mixture.n_components > 3
    torch.testing.assert_close(plain.encoder.weight.grad, twin.encoder.weight.grad)


def test_an_averaged_model_never_serves_a_stale_mixture():
    network = fitted()
    averaged = torch.optim.swa_utils.AveragedModel(network)
    network.mixture.partial_fit(X + 100)
    averaged.update_parameters(network)
    assert torch.equal(averaged(X.float())[1], network(X.float())[1])


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_average_of_an_unrelated_network_is_refused(use_buffers):
    averaged = torch.optim.swa_utils.AveragedModel(fitted(), use_buffers=use_buffers)
    other = fitted()
    other.mixture.partial_fit(X[:20] + 100)
    averaged.update_parameters(other)
    averaged.update_parameters(other)
    with pytest.raises(bnp.RankError, match="AveragedModel"):
        averaged(X.float())


def test_a_moving_average_may_be_swapped_in_and_stored():
    """The steps of Lightning's EMAWeightAveraging."""
    network = Network()
    decay = torch.optim.swa_utils.get_ema_avg_fn(0.9)
    averaged = torch.optim.swa_utils.AveragedModel(network, avg_fn=decay, use_buffers=True)
    alone = bnp.DPMixture()

    def swap():
        for ours, theirs in zip(network.buffers(), averaged.module.buffers(), strict=True):
            held = ours.data.clone()
            ours.data.copy_(theirs.data)
            theirs.data.copy_(held)

    for batch in X.split(150):
        for half in batch.split(75):
            network.mixture.partial_fit(half)
            alone.partial_fit(half)
            averaged.update_parameters(network)
        swap()
        assert torch.equal(network.mixture.log_prob(X), alone.log_prob(X))
        swap()
        assert same_state(averaged.module.mixture, alone)
    averaged.update_parameters(network)
    swap()
    earlier = copy.deepcopy(network.mixture)
    network.mixture.partial_fit(X[:20] + 100)
    assert same_state(earlier, alone)


def test_the_state_helpers_of_distributed_checkpoints_carry_a_mixture():
    from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

    network = fitted()
    restored = Network()
    set_model_state_dict(restored, get_model_state_dict(network))
    assert same_state(restored, network)


def test_a_report_is_the_same_under_autocast():
    model = fitted().mixture
    with torch.autocast("cpu"):
        table = model.describe(X.float())
        assert "<html" in model.report(X.float()).html
    assert table.equals(model.describe(X.float()))


def test_other_threads_see_the_old_model_until_an_update_ends(monkeypatch):
    model = fitted().mixture
    rows = torch.cat([X[:20], X[:60] + 100])
    calibrate = type(model)._calibrate
    seen = []

    def answers():
        return model.cluster_ids.tolist(), model.predict(rows).tolist(), model.log_prob(rows).tolist()

    def ask_midway(*args, **kwargs):
        with ThreadPoolExecutor(1) as pool:
            seen.append(pool.submit(answers).result(timeout=60))
        calibrate(*args, **kwargs)

    old = answers()
    monkeypatch.setattr(type(model), "_calibrate", ask_midway)
    model.partial_fit(rows)
    assert seen == [old] != [answers()]


def test_an_answer_that_has_begun_is_not_reached_by_an_update(monkeypatch):
    model = fitted().mixture
    old = model.predict_proba(X)
    groups = type(model)._groups

    def update_midway(view, level):
        found = groups(view, level)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(model.partial_fit, X[:60] + 100).result(timeout=60)
        return found

    monkeypatch.setattr(type(model), "_groups", update_midway)
    assert torch.equal(model.predict_proba(X), old)
    assert model.n_seen == len(X) + 60


def _differing(rank, group, cause):
    torch.manual_seed(0)
    network, own, messages = Network(), X[rank::2].float(), []
    network.mixture.fit(X[: 450 - 200 * rank * (cause == "checkpoint")], seed=0)
    parallel = nn.parallel.DistributedDataParallel(network, process_group=dist.new_group(timeout=timedelta(minutes=1)))
    if cause == "no group":
        network.mixture.partial_fit(own + 50 * rank)
    for action in (lambda: parallel(own), lambda: network.mixture.partial_fit(own, process_group=group)):
        try:
            action()
            messages.append("")
        except bnp.RankError as error:
            messages.append(str(error))
    return messages


@pytest.mark.parametrize("cause", ["checkpoint", "no group"])
def test_ranks_whose_mixtures_differ_are_told_why(cause):
    (_, first), (forward, second) = on_ranks(2, _differing, cause)
    assert all("checkpoint on every rank" in text and "process_group" in text for text in (first, second, forward))
