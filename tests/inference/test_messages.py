"""Combined updates, replies that hold only changes, and the cutting of minibatches."""

import numpy as np
import pytest
import torch

import torchbnp as bnp
from tests.helpers import batch_of, blobs, mixture_of
from tests.inference.test_matching import update_against
from torchbnp._source import Held
from torchbnp.inference.variational import messages
from torchbnp.inference.variational.campbell import Central
from torchbnp.inference.variational.messages import Message
from torchbnp.inference.variational.minibatches import Cutter, Ledger

X, Y = blobs(100, clusters=6, gap=40)


def posterior_of(*labels):
    return mixture_of([X[label == Y] for label in labels], bnp.Gaussian(0.0, 1e-3, 4.0, 6.0))


def test_an_update_names_only_the_components_that_took_rows():
    update = update_against(posterior_of(0, 1, 2), X[Y == 1][:20]).trimmed()
    assert update.ids.tolist() == [1]
    assert update.known["statistics"][:, 0].tolist() == pytest.approx([20])


@pytest.mark.parametrize("trim", [Message.trimmed, lambda message: Message.unpack(message.pack())])
def test_a_combined_update_does_what_its_parts_do_in_turn(trim):
    posterior, chosen = posterior_of(0, 1, 2), [(0, 1), (1, 4), (4, 5), (2,)]
    updates = [trim(update_against(posterior, X[np.isin(Y, labels)][:60])) for labels in chosen]
    apart, together = Central(posterior.fork(), "scipy"), Central(posterior.fork(), "scipy")
    for update in updates:
        apart.absorb(update)
    together.absorb(updates[0].then(updates[1]).then(updates[2].then(updates[3])))
    assert together.posterior.size == 5
    for name in (*posterior.additive, "proposals", "ids", "constant", "clock", "n_seen"):
        torch.testing.assert_close(getattr(together.posterior, name), getattr(apart.posterior, name))


def test_entries_from_before_and_after_a_split_are_not_combined():
    posterior = posterior_of(0, 1)
    before = update_against(posterior, X[Y < 2][:20])
    posterior.put(torch.tensor([1]), born=5)
    both = before.then(update_against(posterior, X[Y < 2][:20]))
    assert (both.ids.tolist(), both.born.tolist()) == ([0, 1, 1], [0, 0, 5])


def test_a_reply_holds_only_the_components_that_changed():
    posterior = posterior_of(0, 1, 2, 3, 4)
    old, tables = posterior.snapshot(), posterior.additive + posterior.tracked
    assert messages.changes(old, old, tables) == {}
    posterior.fold(torch.tensor([3]), torch.tensor([0]))
    posterior.append({"statistics": old["statistics"][:1]})
    reply = messages.changes(old, new := posterior.snapshot(), tables)
    assert reply["changed.ids"].tolist() == [3, 5]
    assert not any(name in reply for name in (*tables, "family.prior"))
    assert all(torch.equal(value, new[name]) for name, value in messages.with_changes(old, reply).items())


def test_minibatches_of_any_sizes_stopped_anywhere_give_each_row_once():
    source, rng, state, seen = Held(batch_of(np.arange(1000.0)[:, None])), np.random.default_rng(0), {}, []
    while len(seen) < 1000:
        ledger = Ledger(state)
        cutter = Cutter(source.batches(64, 0, frozenset(ledger.done)), ledger.begun)
        for minibatch in filter(None, map(cutter.take, rng.integers(1, 150, 2).tolist())):
            ledger.enter(torch.tensor(minibatch.spans))
            seen += minibatch.batch.x[:, 0].tolist()
        state = ledger.state()
    assert sorted(seen) == list(range(1000))
    assert (sorted(ledger.done), ledger.begun) == (list(range(16)), {})


def test_the_rows_in_flight_follow_the_rows_seen():
    seen = []
    inference = bnp.StreamingVI(passes=1, simulated_workers=3)
    bnp.DPMixture().fit(
        blobs(4000, 32)[0], inference, seed=0, callbacks=[lambda _, progress: seen.append(progress.n_seen)]
    )
    sizes = np.diff(seen)
    assert (seen[0], seen[-1]) == (4096, 12_000)
    assert (sizes / seen[:-1]).max() <= 1 / 32
    assert sizes.max() > 2 * sizes[0]
