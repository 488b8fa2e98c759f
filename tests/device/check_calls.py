"""Every call works with the model and its rows on a device, under deterministic algorithms."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchbnp as bnp
from tests.device import cases
from tests.device.emulation import DEVICE
from tests.helpers import ari, embeddings
from torchbnp.kernels import sparse


@pytest.fixture(autouse=True)
def deterministic():
    torch._C._set_deterministic_algorithms(True)  # the public call also imports the compiler, which is slow
    yield
    torch._C._set_deterministic_algorithms(False)


def assert_alike(model, twin, calls, x):
    for call in calls:
        found = getattr(model, call)(x.to(DEVICE))
        assert found.device == DEVICE
        torch.testing.assert_close(found.cpu(), getattr(twin, call)(x), atol=2e-3, rtol=1e-3, msg=call)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there, here: there + here,
        lambda there, here: there @ here,
        lambda there, here: here[there[0].long()],
        lambda there, here: torch.cat([there, here]),
        lambda there, here: np.asarray(there),
        lambda there, here: there.median(0),
        lambda there, here: torch.rand(2, device=DEVICE, generator=torch.Generator()),
    ],
)
def test_the_device_refuses_what_cuda_refuses(mistake):
    here = torch.rand(4, 4)
    with pytest.raises((RuntimeError, TypeError)):
        mistake(here.to(DEVICE), here)


@pytest.mark.parametrize("case", cases.MIXTURES)
def test_a_mixture_learns_and_answers_as_on_the_cpu(case):
    make, settings = cases.MIXTURES[case]
    x = make()
    some = sparse.take(x, slice(40))
    settings = {**settings, "inference": bnp.StreamingVI(passes=2)}
    model = bnp.DPMixture(**settings).to(DEVICE).fit(x.to(DEVICE), seed=0)
    expected = bnp.DPMixture(**settings).fit(x, seed=0).predict(x)
    assert ari(expected, model.predict(x)) > 0.95
    model.partial_fit(some.to(DEVICE), sample_weight=torch.full((40,), 0.5, device=DEVICE))
    twin = copy.deepcopy(model).cpu()
    assert_alike(model, twin, ["predict", "predict_proba", "log_prob", "novelty", "outliers"], some)
    if "missing" in settings:
        assert_alike(model, twin, ["impute"], some)
    assert torch.equal(model.assign(some.to(DEVICE)).cluster_id.cpu(), twin.cluster_ids[twin.predict(some)])
    torch.testing.assert_close(model.means.cpu(), twin.means)
    assert model.sample(3, seed=0).device == DEVICE
    if not sparse.is_sparse(x):
        torch.testing.assert_close(model.freeze()(some.to(DEVICE))[2].cpu(), twin.freeze()(some)[2])


@pytest.mark.parametrize("make", [cases.narrow, cases.few_wide])
def test_a_stream_can_be_edited_merged_stored_and_described(make, tmp_path):
    x = make().to(DEVICE)
    model = bnp.DPMixture(inference=bnp.StreamingVI(half_life=1000)).to(DEVICE)
    model.partial_fit(x[:60])
    earlier = copy.deepcopy(model)
    model.partial_fit(x[60:])
    count = model.n_clusters
    first, second = model.cluster_ids.tolist()[:2]
    model.merge_clusters([first, second]).rename_cluster(first, "both").split_cluster(first, 2)
    assert model.n_clusters == count == len(model.describe(x))
    assert "both" in model.changes(earlier)["name"].to_pylist()
    assert model.cut(2).n_clusters == 2 == len(model.component_clusters_at(2).unique())
    assert bnp.merge([model, earlier]).n_seen == len(x) + 60

    model.save(tmp_path / "model")
    loaded = bnp.DPMixture().to(DEVICE)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, bnp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert torch.equal(other.predict(x), model.predict(x))
    rows = x[:5].clone().requires_grad_()
    model.clustering_loss(rows).backward()
    assert rows.grad.any()
    assert "<html" in model.report(x).html


def test_known_labels_give_the_clusters():
    x, labels = embeddings([15] * 4, 64, 0.8)
    model = bnp.DPMixture().fit(torch.tensor(x).to(DEVICE), known_labels=torch.tensor(labels).to(DEVICE), seed=0)
    assert ari(labels, model.predict(x)) == 1


@pytest.mark.soak
def test_the_other_algorithms_find_the_clusters():
    x = cases.narrow()[:60].to(DEVICE)
    for inference in ("fast_vdp", bnp.HybridGibbs(sweeps=2), bnp.SplitMerge(sweeps=2), bnp.CollapsedGibbs(sweeps=2)):
        assert bnp.DPMixture().to(DEVICE).fit(x, inference, seed=0).n_clusters == 3


@pytest.mark.soak
def test_topics_and_features_answer_as_on_the_cpu():
    images = torch.as_tensor(bnp.datasets.cambridge(20)[0])
    quick = bnp.StreamingVI(passes=1)
    for model, x, call in ((bnp.HDP(), cases.words(), "transform"), (bnp.IBP(), images, "reconstruct")):
        model.to(DEVICE).fit(x.to(DEVICE), quick, seed=0)
        assert_alike(model, copy.deepcopy(model).cpu(), [call], x[:10])


def test_topics_are_learned_on_the_cpu_too():
    assert bnp.HDP().fit(cases.words(), seed=0).n_components >= 3
