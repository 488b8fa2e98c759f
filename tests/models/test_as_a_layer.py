import copy

import pytest
import safetensors.torch
import torch
from torch import nn

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from examples import autoencoder, frozen_encoder, novelty
from tests.helpers import blobs, same_state

X = torch.as_tensor(blobs(columns=4)[0])


class Network(nn.Module):
    def __init__(self, width=4):
        super().__init__()
        self.encoder, self.mixture = nn.Linear(4, width), bnp.DPMixture()

    def forward(self, x):
        codes = self.encoder(x)
        return codes, self.mixture.clustering_loss(codes)


def fitted(width=4):
    network = Network(width)
    network.mixture.fit(network.encoder(X.float()), seed=0)
    return network


@pytest.mark.parametrize(
    "family", [bnp.Gaussian(), bnp.DiagonalGaussian(), bnp.IsotropicGaussian(), bnp.ProjectedGaussian(2)]
)
def test_gradients_match_finite_differences(family):
    model, x = bnp.DPMixture(family).fit(X, seed=0), X[:6].clone().requires_grad_()
    assert torch.autograd.gradcheck(model.log_prob, x)
    assert torch.autograd.gradcheck(model, x)


def test_the_loss_pulls_rows_in_and_survives_an_update_that_changes_k():
    model, x = bnp.DPMixture().fit(X, seed=0), X[:50].clone().requires_grad_()
    expected = torch.autograd.grad(model.clustering_loss(x), x)[0]
    loss, nearest = model.clustering_loss(x), model.means[model.predict(x, "component")]
    model.partial_fit(x + 100)
    loss.backward()
    assert model.n_components > 3
    assert torch.equal(x.grad, expected)
    assert ((x.grad * (x - nearest)).sum(1) > 0).all()
    assert not any(buffer.requires_grad for buffer in model.buffers())


@pytest.mark.parametrize("width", [4, 100])
def test_a_child_survives_state_dict_copies_and_casts(width):
    network, fresh = fitted(width), Network(width)
    codes = network.encoder(X.float()).detach()
    fresh.load_state_dict(safetensors.torch.load(safetensors.torch.save(network.state_dict())))
    for twin in (
        fresh,
        copy.deepcopy(network),
        copy.deepcopy(network).half(),
        copy.deepcopy(network).to("cpu", torch.bfloat16),
    ):
        assert same_state(twin.mixture, network.mixture)
        assert torch.equal(twin.mixture.log_prob(codes), network.mixture.log_prob(codes))
    with torch.autocast("cpu"):
        inside = fresh.mixture.partial_fit(codes).log_prob(codes)
        fresh(X.float())[1].backward()
    assert torch.equal(inside, network.mixture.partial_fit(codes).log_prob(codes))
    assert fresh.encoder.weight.grad.isfinite().all()


def test_a_model_fitted_in_inference_mode_is_differentiable_later():
    with torch.inference_mode():
        model = bnp.DPMixture().fit(X.clone(), seed=0)
        model.predict(X)
    x = X[:3].clone().requires_grad_()
    model.predict_proba(x)[:, 0].sum().backward()
    assert x.grad.isfinite().all()


def in_ddp(rank, group):
    torch.manual_seed(0)
    network, own = Network(), X[rank::2].float()
    parallel = nn.parallel.DistributedDataParallel(network)
    network.mixture.partial_fit(network.encoder(own[:20]), process_group=group)
    optimizer, sizes = torch.optim.SGD(network.parameters(), 1e-5), []
    for step, batch in enumerate(own.split(40)):
        codes, loss = parallel(batch + 100 * (step > 3))
        network.mixture.partial_fit(codes, process_group=group)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        sizes.append(network.mixture.n_components)
    return sizes, {name: value.tolist() for name, value in network.state_dict().items()}


def test_ranks_of_a_ddp_parent_stay_equal():
    first, second = on_ranks(2, in_ddp)
    assert first == second
    assert first[0][-1] > first[0][0]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("inference", ["streaming", "fast_vdp", "split_merge", "hybrid"])
def test_tensors_stay_on_a_cuda_device(inference):
    model = bnp.DPMixture().fit(X.cuda(), inference, seed=0).partial_fit(X.cuda())
    assert model.means.is_cuda
    assert model.predict(X.cuda()).is_cuda
    assert not model.predict(X).is_cuda
    torch.testing.assert_close(model.log_prob(X.cuda()).cpu(), model.cpu().log_prob(X))


def test_the_examples_do_what_they_say():
    with torch.random.fork_rng():
        assert frozen_encoder.main() > 0.55
        assert min(autoencoder.main()) > 0.5
    familiar, novel = novelty.main()
    assert familiar < 0.1 < 0.5 < novel
