import copy
import io
import math
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn

import torchbnp as bnp
from tests.helpers import ari, embeddings, same_state
from torchbnp.models.clustering_loss import contrast

WIDTH = 40


def rows_of(sizes=(64, 64, 64, 64), seed=0):
    x, labels = embeddings(sizes, WIDTH, 0.9, seed)
    return torch.tensor(x), torch.tensor(labels)


def view(x, seed):
    return x + 0.03 * torch.randn(x.shape, generator=torch.Generator().manual_seed(seed))


def fitted(x, **options):
    loss = bnp.ClusteringLoss(window=len(x), **options)
    loss(view(x, 0), view(x, 1))
    return loss


def network(window=256):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.ModuleDict({"encoder": nn.Linear(WIDTH, WIDTH), "loss": bnp.ClusteringLoss(window=window)})


def train(model, x, steps):
    values = []
    for step in steps:
        batch = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(step))[:96]]
        value = model.loss(model.encoder(view(batch, 2 * step)), model.encoder(view(batch, 2 * step + 1)))
        model.zero_grad()
        value.backward()
        for parameter in model.parameters():  # torch.optim would take seconds to import the compiler
            parameter.data -= 0.3 * parameter.grad
        values.append(value.item())
    return values


def by_definition(views, labels, temperature):
    """Khosla et al.'s equation 2, a pair at a time."""
    codes = views.flatten(0, 1)
    terms = []
    for level in labels.repeat_interleave(2, 1):
        for anchor in range(len(codes)):
            others = torch.arange(len(codes)) != anchor
            log_shares = (codes[others] @ codes[anchor] / temperature).log_softmax(0)
            terms.append(-log_shares[level[others] == level[anchor]].mean())
    return torch.stack(terms).mean()


def test_the_value_and_the_gradient_are_those_of_the_definition():
    views = torch.randn(7, 2, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    views = nn.functional.normalize(views, dim=2).requires_grad_()
    labels = torch.tensor([[0, 1, 2, 3, 4, 5, 6], [0, 0, 1, 0, 1, 1, 0], [0, 3, 1, 0, 1, 2, 0]])
    ours = contrast(views, labels, 0.3)
    expected = by_definition(views, labels, 0.3)
    torch.testing.assert_close(ours, expected)
    torch.testing.assert_close(torch.autograd.grad(ours, views), torch.autograd.grad(expected, views))


def test_the_positives_are_the_other_view_and_the_mixtures_groups():
    x, truth = rows_of()
    loss = fitted(x).eval()
    assert ari(truth, loss.predict(x)) == 1 and loss.mixture.n_components == 4
    views = nn.functional.normalize(torch.stack([view(x, 2), view(x, 3)], 1), dim=2)[:30]
    labels = torch.stack([torch.arange(30), truth[:30], truth[:30]])
    torch.testing.assert_close(loss(5 * views[:, 0], views[:, 1]), by_definition(views, labels, 0.2))


def test_codes_that_start_almost_collapsed_spread_into_the_clusters():
    x, truth = rows_of()
    model = network()
    with torch.no_grad():
        model.encoder.bias.fill_(0.5)
    assert nn.functional.normalize(model.encoder(x)).mean(0).norm() > 0.98
    values = train(model, x, range(45))
    codes = model.encoder(x)
    assert nn.functional.normalize(codes).mean(0).norm() < 0.3
    assert values[-1] < math.log(2 * 96 - 1) - 1  # which is the loss of codes that coincide
    assert ari(truth, model.loss.predict(codes)) == 1


def test_ids_and_names_follow_codes_that_turn_all_the_way_to_other_directions():
    x, truth = rows_of((100, 80, 60, 40))
    x = nn.functional.pad(x, (0, WIDTH))
    loss = bnp.ClusteringLoss(window=100).refit(x)
    before = loss.predict(x)
    loss.mixture.rename_cluster(int(before[0]), "first")
    for step, angle in enumerate(torch.linspace(0, math.pi / 2, 5)[1:]):
        moved = angle.cos() * x + angle.sin() * x.roll(WIDTH, 1)
        # Fresh ids go by size, so reverse the sizes.
        batch = torch.cat([moved[truth == label][: 20 + 5 * label] for label in range(4)])
        loss(view(batch, 2 * step), view(batch, 2 * step + 1))
    assert ari(truth, before) == 1 and loss.mixture.n_seen == len(batch)
    assert torch.equal(loss.predict(moved), before)
    assert loss.mixture.cluster_names[loss.mixture.predict(moved)[0]] == "first"


def test_an_id_is_never_used_again_and_a_cut_holds():
    x, truth = rows_of((130, 130, 130, 60))
    loss = bnp.ClusteringLoss(window=256)

    def ids_after(kinds):
        batch = x[torch.isin(truth, torch.tensor(kinds))]
        loss(view(batch, 0), view(batch, 1))
        return [int(loss.predict(x[truth == kind]).mode().values) for kind in kinds]

    first = ids_after([0, 1, 2])
    assert ids_after([1, 2]) == first[1:]
    assert ids_after([1, 2, 3]) == [*first[1:], 3]
    loss.mixture.cut(2)
    assert len(set(ids_after([0, 1, 2, 3]))) == 2


def test_refit_learns_the_given_codes_under_the_old_ids():
    x, truth = rows_of((100, 80, 60, 40))
    loss = fitted(x).eval()
    kept = truth > 0
    before = loss.predict(x[kept])
    assert torch.equal(loss.refit(3 * x[kept]).predict(x[kept]), before)
    assert loss.mixture.n_clusters == 3
    with pytest.raises(bnp.DataError, match="5 columns"):
        loss.refit(x[:, :5])


def test_it_learns_only_in_training_mode():
    x, _ = rows_of()
    for loss in (bnp.ClusteringLoss(), fitted(x)):
        before = copy.deepcopy(loss.eval())
        assert loss(view(x, 2), view(x, 3)).isfinite()
        assert same_state(loss, before)
        loss.train()(view(x, 2), view(x, 3))
        assert not same_state(loss, before)
    with pytest.raises(bnp.NotFittedError):
        bnp.ClusteringLoss().predict(x)


@pytest.mark.parametrize("stop", [2, 4], ids=["before a fit", "between fits"])
def test_a_resumed_run_goes_on_as_the_unbroken_one(stop):
    x, _ = embeddings([20] * 30, WIDTH, 0.4)
    x = torch.tensor(x)
    unbroken = network()
    expected = train(unbroken, x, range(7))
    stopped = network()
    train(stopped, x, range(stop))
    resumed = network()
    resumed.load_state_dict(safetensors.torch.load(safetensors.torch.save(stopped.state_dict())))
    assert train(resumed, x, range(stop, 7)) == expected[stop:]
    assert same_state(resumed, unbroken)


def test_it_is_pickled_and_loaded_as_other_modules_are():
    x, _ = rows_of()
    loss = fitted(x)
    loss(x[:9], x[:9])
    assert same_state(pickle.loads(pickle.dumps(loss)), loss)
    file = io.BytesIO()
    torch.save(loss.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    del state["recent"]
    report = bnp.ClusteringLoss().load_state_dict({**state, "other": torch.zeros(1)}, strict=False)
    assert report.missing_keys == ["recent"] and report.unexpected_keys == ["other"]


def test_autocast_and_a_cast_parent_change_nothing():
    x, _ = rows_of()
    plain = bnp.ClusteringLoss(window=256)
    lowered = bnp.ClusteringLoss(window=256).bfloat16()
    for step in range(2):
        codes = [view(x, 2 * step + side).bfloat16().requires_grad_() for side in range(2)]
        with torch.autocast("cpu", torch.bfloat16):
            value = lowered(*codes)
            ids = lowered.predict(codes[0])
        assert value == plain(*(own.float() for own in codes))
        assert torch.equal(ids, plain.predict(codes[0].float()))
        assert torch.autograd.grad(value, codes)[0].abs().sum() > 0
    assert same_state(plain, lowered)


def test_gradients_accumulate_across_a_fit():
    x, _ = rows_of()
    each, summed = network(), network()
    batches = [(view(half, 0), view(half, 1)) for half in x.chunk(2)] * 3
    for first, second in batches:
        each.loss(each.encoder(first), each.encoder(second)).backward()
    sum(summed.loss(summed.encoder(first), summed.encoder(second)) for first, second in batches).backward()
    assert summed.loss.mixture.n_clusters == 4
    torch.testing.assert_close(each.encoder.weight.grad, summed.encoder.weight.grad)


def test_codes_that_overflow_show_in_the_loss_and_stay_out_of_the_mixture():
    x, truth = rows_of()
    loss = fitted(x)
    spoiled = x.clone()
    spoiled[3, 0] = torch.inf
    assert not loss(spoiled, x).isfinite()
    assert loss.mixture.n_seen == len(x) - 1
    assert not loss(x * torch.nan, x).isfinite()
    assert ari(truth, loss.predict(x)) == 1


@pytest.mark.parametrize("width", [2, 8, WIDTH])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_codes_that_coincide_do_not_stop_training(width, value):
    loss = bnp.ClusteringLoss(window=16)
    codes = torch.full((16, width), value)
    for _ in range(3):
        assert loss(codes, codes) == pytest.approx(math.log(31))
    assert loss.mixture.n_clusters == 1
    assert loss(codes[:1], codes[:1]) == pytest.approx(0, abs=1e-5)


def test_bad_codes_are_refused_and_nothing_is_lost():
    x, _ = rows_of()
    loss = bnp.ClusteringLoss()
    loss(x[:9], x[:9])
    before = copy.deepcopy(loss)
    for first, second, cause in [
        (x, x[1:], "same rows"),
        (x[0], x[0], r"\(N, D\)"),
        (x.long(), x.long(), "real numbers"),
        (x.numpy(), x.numpy(), "tensors"),
        (x[:0], x[:0], "no rows"),
        (x[:, :5], x[:, :5], "5 columns, but earlier ones had 40"),
    ]:
        with pytest.raises(bnp.DataError, match=cause):
            loss(first, second)
    assert same_state(loss, before)
    for name in ("temperature", "window"):
        with pytest.raises(ValueError, match=name):
            bnp.ClusteringLoss(**{name: 0})
