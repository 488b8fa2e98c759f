"""A chain on new rows, with the earlier ones held, against the predictive distribution."""

import numpy as np
import pytest
import torch

import torchbnp as bnp
from torchbnp._source import Batch, Held
from torchbnp.distributed.group import Group
from torchbnp.engines import engine_for
from torchbnp.inference.job import Job
from torchbnp.inference.mcmc.continued import ContinuedRowChain
from torchbnp.kernels import draws


@pytest.mark.soak
def test_one_new_row_visits_the_components_as_often_as_it_is_predicted_to():
    x = np.random.default_rng(0).normal(size=(60, 1)) + 7 * (np.arange(60) % 2)[:, None]
    settings = bnp.HybridGibbs(sweeps=20, start="cold")
    posterior = bnp.HDP(bnp.Gaussian()).fit(x, settings, group_ids=np.arange(60) % 3, seed=0).posterior
    row = Batch.of(torch.tensor([[3.2]], dtype=torch.float64))
    seating = torch.cat([posterior.tables, posterior.tables.new_tensor([posterior.process.alpha])])
    densities = posterior.family.density(posterior.with_prior()).scores(posterior.family.encode(row.x))[0]
    expected = (seating.log() + densities).softmax(0).numpy()
    assert np.sort(expected)[-2] > 0.1

    chain = ContinuedRowChain(Job(posterior, Held(row), Group(), 0, engine=engine_for(posterior)), settings, row)
    generator = draws.generator(0)
    chain.start(generator)
    labels = []
    for index in range(3000):
        chain.sweep(index, generator)
        labels.append(int(chain.labels))
    batch_means = np.eye(len(expected))[labels].reshape(30, 100, -1).mean(1)
    errors = np.maximum(batch_means.std(0, ddof=1) / 30**0.5, (expected / 3000) ** 0.5)
    assert (np.abs(batch_means.mean(0) - expected) < 4 * errors).all()
