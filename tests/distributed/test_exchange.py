import os
import time
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.helpers import blobs
from torchbnp.distributed.exchange import Exchange
from torchbnp.distributed.group import Group

POSTS = 50


class Tally:
    """Counts each rank's messages."""

    def __init__(self, room, before_serving=lambda: None):
        self.total, self.served, self._room, self._before = torch.zeros(4, dtype=torch.int64), 0, room, before_serving

    def serve(self, message):
        self._before()
        self.total, self.served = self.total + message["counts"], self.served + 1
        return {"counts": self.total}

    def combine(self, first, second):
        return {"counts": first["counts"] + second["counts"]}

    def load(self, message):
        return int(message["counts"].sum())

    def room(self, state):
        return self._room

    def urgent(self, message):
        return True

    def changes(self, old, new):
        return {"counts": new["counts"] - old["counts"]}

    def with_changes(self, old, reply):
        return {"counts": old["counts"] + reply["counts"]}


def two_machines(rank, process_group, folder):
    os.environ["GROUP_RANK"] = str(rank // 2)
    group, own, senders = Group(process_group), {"counts": torch.eye(4, dtype=torch.int64)[rank]}, set()
    receive = group.receive
    group.receive = lambda source: senders.add(source) or receive(source)

    exchange = Exchange(group, strict := Tally(0), {"counts": strict.total})
    for count in range(1, POSTS + 1):
        exchange.post(own)
        assert exchange.state["counts"][rank] == count, "with no room, an answer holds the message"
    exchange.close()

    def busy():
        deadline = time.monotonic() + 100
        while len(list(Path(folder).iterdir())) < 4:
            assert time.monotonic() < deadline, "a busy service held up the answers"
            time.sleep(0.01)

    exchange = Exchange(group, roomy := Tally(POSTS, busy), {"counts": roomy.total})
    for _ in range(POSTS):
        exchange.post(own)
    Path(folder, str(rank)).touch()
    exchange.close()

    exchange, error = Exchange(group, Tally(0), {"counts": 0 * strict.total}), KeyError("lost")
    try:
        while rank != 3:
            exchange.post(own)
    except bnp.RankError as relayed:
        error = relayed
    with pytest.raises(bnp.RankError, match=r"^rank 3: KeyError"):
        exchange.close(error)
    return strict.total.tolist(), roomy.total.tolist(), roomy.served, senders


def test_messages_go_through_leaders_count_once_and_wait_only_for_room(tmp_path):
    results = on_ranks(4, two_machines, str(tmp_path))
    strict, roomy, served, _ = results[0]
    assert strict == roomy == [POSTS] * 4
    assert served < POSTS
    assert [result[3] for result in results] == [{1, 2}, {0}, {0, 3}, {2}]


def another_backend(rank, _):
    dist.Backend.register_backend("other", lambda *given: dist.ProcessGroupGloo(*given), devices=["cpu"])
    group = dist.new_group(backend="other", timeout=timedelta(seconds=77))
    dist.new_group([0])
    model = bnp.DPMixture().fit(blobs(50 + rank)[0], process_group=group)
    return model.n_seen, Group(group)._gloo.options._timeout.total_seconds()


def test_another_backend_gets_a_gloo_twin_with_its_timeout_whatever_groups_were_made():
    assert on_ranks(2, another_backend, timeout=100) == [(303, 77)] * 2
