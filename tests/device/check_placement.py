"""Where tensors end up, and what a device's settings may not change."""

import gc
import io
import types

import pytest
import torch

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.device import cases
from tests.device.emulation import DEVICE, Dense, modes
from tests.helpers import ari, same_state
from torchbnp.kernels import blocks, neighbors


def _streams_with_the_others(rank, group):
    x = cases.few_wide().to(DEVICE)
    model = bnp.DPMixture().to(DEVICE)
    for batch in x[rank::2].split(45)[:2]:
        model.partial_fit(batch, process_group=group)
    ids = model.cluster_ids[model.predict(x)]
    return ids.tolist(), {name: value.tolist() for name, value in model.state_dict().items()}


def test_all_ranks_answer_alike_after_an_update():
    first, second = on_ranks(2, _streams_with_the_others)
    assert first == second
    assert len(set(first[0])) > 1


@pytest.fixture
def tf32():
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = "none"


def test_tf32_does_not_change_the_nearest_neighbours(tf32):
    points = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
    points[100:] += 100
    expected = torch.cdist(points.double(), points.double()).topk(2, largest=False).indices[:, 1]
    assert torch.equal(neighbors.among(points.to(DEVICE), 1)[:, 0].cpu(), expected)


def test_tf32_does_not_lose_close_clusters(tf32, monkeypatch):
    monkeypatch.setattr(blocks, "_SMALL_PRODUCT", 0)  # as for many rows
    labels = torch.arange(400) % 4
    x = torch.randn(400, 2, generator=torch.Generator().manual_seed(0))
    x[:, 0] += torch.tensor([0.0, 10.0, 100.0, 110.0])[labels]
    model = bnp.DPMixture().fit(x.to(DEVICE), seed=0)
    expected = bnp.DPMixture().fit(x, seed=0)
    assert ari(labels, model.predict(x, level="component")) > 0.99
    assert model.elbo == pytest.approx(expected.elbo, abs=0.1)


def test_a_model_on_the_cpu_serves_a_device_without_float64():
    x = cases.few_wide()
    expected = bnp.DPMixture().fit(x, seed=0).partial_fit(x[:20], sample_weight=torch.ones(20))
    with modes(no_float64=True):
        there = x.to(DEVICE)
        model = bnp.DPMixture().fit(there, seed=0).partial_fit(there[:20], sample_weight=torch.ones(20).to(DEVICE))
        assert same_state(model, expected)
        ids = model.cluster_ids[model.predict(there)]
        assert ids.device == model.assign(there).probability.device == DEVICE
        rows = there[:5].clone().requires_grad_()
        model.clustering_loss(rows).backward()
    assert torch.equal(ids.cpu(), expected.cluster_ids[expected.predict(x)])
    assert rows.grad.any()


def test_the_ids_of_a_cpu_model_take_labels_from_a_device_and_are_stored_plainly():
    x = cases.narrow()
    model = bnp.DPMixture().fit(x, seed=0)
    ids = model.cluster_ids[model.predict(x.to(DEVICE))]
    assert ids.device == DEVICE
    assert torch.equal(ids.cpu(), model.cluster_ids[model.predict(x)])
    file = io.BytesIO()
    torch.save(model.cluster_ids, file)
    assert type(torch.load(io.BytesIO(file.getvalue()))) is torch.Tensor


def device_tensors(model):
    """How many the model holds, however indirectly."""
    seen = {}
    waiting = [model]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | types.ModuleType | types.FunctionType):
            seen[id(item)] = item
            waiting.extend(gc.get_referents(item))
    return sum(isinstance(item, Dense) for item in seen.values())


def test_draws_and_caches_follow_the_model():
    x = cases.narrow()[:60]
    model = bnp.DPMixture().fit(x, bnp.CollapsedGibbs(sweeps=4, keep_draws=True), seed=0)
    density = model.draws.log_prob(x)
    together = model.draws.co_clustering([0, 1, 2])
    model.to(DEVICE)
    torch.testing.assert_close(model.draws.log_prob(x.to(DEVICE)).cpu(), density)
    assert torch.equal(model.draws.co_clustering([0, 1, 2]).cpu(), together)
    model.novelty(x)
    assert device_tensors(model)
    assert not device_tensors(model.cpu())
    model.to(DEVICE).partial_fit(x[:20].to(DEVICE)).predict(x)
    assert not device_tensors(model.cpu())
