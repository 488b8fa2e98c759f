"""How often an update waits for the device, and what it copies."""

import torch

import torchbnp as bnp
from tests.device.emulation import DEVICE, counted
from tests.helpers import embeddings
from torchbnp.engines import forest


def test_an_update_and_its_labels_seldom_wait_and_send_no_means_back():
    x = torch.tensor(embeddings([12] * 500, 384, 0.6)[0])
    model = bnp.DPMixture().fit(x[:3500], seed=0).to(DEVICE)
    batches = x[3500:].to(DEVICE).split(256)[:8]
    model.predict(batches[0])
    with counted() as counts:
        for batch in batches:
            model.partial_fit(batch).predict(batch)
    assert counts["syncs"] / len(batches) <= 60
    assert counts["bytes_up"] / len(batches) < batches[0].nbytes


def test_the_forest_is_the_cpus_and_needs_only_the_means_near_the_rows():
    generator = torch.Generator().manual_seed(0)
    means = torch.randn(2000, 32, generator=generator)
    means[-12:] = 5 + 0.01 * means[-12:]  # they use up their lists on each other, and need a second round
    items = forest.Items(means, torch.ones(2000).double(), torch.zeros(2000).double())
    there = forest.Items(*(part.to(DEVICE) for part in items))
    with counted() as counts:
        found = forest.grow(there, fixed=1980)
    expected = forest.grow(items, fixed=1980)
    assert len(found.joins) == 20
    assert (found.joins == expected.joins).all()
    torch.testing.assert_close(found.nodes, expected.nodes)
    assert counts["bytes_down"] < means.nbytes / 2
