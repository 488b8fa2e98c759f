import subprocess

import numpy as np
import pytest
import safetensors.torch
import torch
import torch.distributed as dist
from torch import nn

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.running import ENVIRONMENT, command
from tests.helpers import ari, embeddings

pytestmark = pytest.mark.soak


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Linear(40, 40)
        self.loss = bnp.ClusteringLoss(window=256)

    def forward(self, first, second):
        return self.loss(self.encoder(first), self.encoder(second))


def train(rank, group, resume_at=None):
    """Two batches a step, which ranks share unevenly. In the third step rank 0 has no rows."""
    x, truth = embeddings([64] * 4, 40, 0.9)
    x = torch.tensor(x)
    torch.manual_seed(0)
    model = Network()
    wrapped = model if group is None else nn.parallel.DistributedDataParallel(model)
    for step in range(7):
        if step == resume_at:
            state = model.loss.state_dict()
            model.loss.load_state_dict(bnp.ClusteringLoss().state_dict())
            model.loss.load_state_dict(state)
        views = x[torch.randperm(256)[:200]] + 0.03 * torch.randn(2, 200, 40)
        batches = views.chunk(2, 1)
        model.zero_grad()
        if group is None:
            wrapped(*batches[0]).backward()
        else:
            batches = [batch.tensor_split([0 if step == 2 else 30], 1)[rank] for batch in batches]
            with wrapped.no_sync():
                wrapped(*batches[0]).backward()
        wrapped(*batches[1]).backward()
        for parameter in model.parameters():
            parameter.data -= 0.1 * parameter.grad
    if rank == 0:
        assert model.eval()(x, x).isfinite()  # without the other rank
    assert ari(truth, model.loss.predict(model.encoder(x))) == 1
    return safetensors.torch.save(model.state_dict())


def unbroken_and_resumed(rank, group):
    states = [train(rank, group), train(rank, group, resume_at=4)]
    dist.barrier()
    with pytest.raises(bnp.DataError, match="differ in width"):
        bnp.ClusteringLoss()(torch.ones(3, 4 + rank), torch.ones(3, 4 + rank))
    return states


def test_two_ranks_train_as_one_does_and_end_equal():
    states = [safetensors.torch.load(state) for own in on_ranks(2, unbroken_and_resumed) for state in own]
    for state in states[1:]:
        torch.testing.assert_close(state, states[0], rtol=0, atol=0)
    with torch.random.fork_rng():
        alone = safetensors.torch.load(train(0, None))
    # Rounding may change the order of the components, so ``train`` compares the clusters by their rows.
    for name in ("encoder.weight", "loss.recent", "loss.n_fitted"):
        torch.testing.assert_close(states[0][name], alone[name])


def test_the_image_example_runs_under_torchrun_and_logs_its_clusters(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    example = ["-m", "examples.deep_images", "--steps=20", f"--out={tmp_path}"]
    subprocess.run([*command(ranks=2)[:-1], *example], env=ENVIRONMENT, timeout=300, check=True)
    ids = np.load(tmp_path / "cluster_ids.npy")
    events = EventAccumulator(str(tmp_path)).Reload()
    assert len(ids) == 1797
    assert 1 <= len(events.Tags()["images"]) <= events.Scalars("clusters/count")[-1].value
