import gc
import hashlib
import time
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch.distributed as dist

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.helpers import ari, blobs, embeddings

X, Y = blobs(2000, clusters=4)


def outcome(model):
    digest = hashlib.sha256(b"".join(value.numpy().tobytes() for value in model.state_dict().values())).hexdigest()
    return digest, model.n_seen, round(float(model.counts.sum()), 6), round(ari(Y, model.predict(X)), 2)


def unequal_shards(rank, group):
    results = []
    for shards in ([X[:100], X[100:], X[:0]], [X[:0], X[Y < 2], X[Y >= 2]]):
        for passes in (1, None):
            results.append(
                outcome(bnp.DPMixture().fit(shards[rank], bnp.StreamingVI(500, passes), process_group=group))
            )
    model = bnp.DPMixture()
    for batch in np.split(X, 20):
        model.partial_fit(np.split(batch, [0, 150])[rank], process_group=group)
    return [*results, outcome(model)], bnp.DPMixture().fit(X[: 10 + rank]).n_seen


def test_unequal_and_empty_shards_end_with_one_model():
    results, alone = zip(*on_ranks(3, unequal_shards), strict=True)
    assert results[0] == results[1] == results[2]
    assert {result[1:] for result in results[0]} == {(8000, 8000, 1)}
    assert alone == (10, 11, 12)


def one_stalls(rank, group, stalled, flag):
    def batches():
        for at, batch in enumerate(np.split(X, 80)):
            deadline = time.monotonic() + 100
            # The stalled rank goes on only once the other has learned all of its own minibatches.
            while rank == stalled and at == 50 and not Path(flag).exists():
                assert time.monotonic() < deadline, "the other rank was held up"
                time.sleep(0.01)
            yield batch
        Path(flag).touch()

    return outcome(bnp.DPMixture().fit(batches(), bnp.StreamingVI(100), process_group=group))


@pytest.mark.parametrize("stalled", [0, 1])
def test_a_stalled_rank_holds_up_no_other(stalled, tmp_path):
    first, second = on_ranks(2, one_stalls, stalled, str(tmp_path / "done"))
    assert first == second
    assert first[1:] == (16000, 16000, 1)


def failures(rank, group):
    bad = X.copy()
    bad[7000, 1] = np.nan

    def crash(model, progress):
        if progress.step > 2:
            raise KeyError("in a callback")

    model, messages = bnp.DPMixture().fit(X, process_group=group), []
    before = outcome(model)
    for data, callbacks in [
        (bad if rank == 1 else X, ()),
        (iter(np.split(bad if rank == 1 else X, 16)), ()),
        (iter(np.split(bad if rank == 0 else X, 16)), ()),
        (X[:, : rank + 1], ()),
        (X[:0], ()),
        (X, [crash]),
    ]:
        with pytest.raises((ValueError, bnp.RankError)) as caught:
            model.fit(data, bnp.StreamingVI(500), process_group=group, callbacks=callbacks)
        messages.append(str(caught.value).split(";")[0])
    assert outcome(model) == before
    return messages


def test_a_failure_on_one_rank_is_raised_on_all():
    first, second = on_ranks(2, failures)
    assert (
        first
        == second
        == [
            "rank 1: row 7000, column 1 is NaN",
            "rank 1: row 7000, column 1 is NaN",
            "rank 0: row 7000, column 1 is NaN",
            "rank 0 has 1 columns, but rank 1 has 2",
            "the data has no rows",
            "rank 0: KeyError: 'in a callback'",
        ]
    )


def traffic(rank, group):
    from torchbnp.distributed import group as transport

    encode, sizes = transport._encode, []
    transport._encode = lambda message: sizes.append((len(body := encode(message)), message)) or body
    bnp.DPMixture().fit(np.tile(X, (4, 1)), bnp.StreamingVI(8000), process_group=group)
    # Copies are counted from the hashes of a sample, whose size does not grow with the data.
    assert all(len(message["keys"]) <= 4096 for _, message in sizes if message.keys() == {"keys"})
    return max(size for size, message in sizes if message.keys() != {"keys"})


def test_only_statistics_travel():
    assert max(on_ranks(2, traffic)) < X.nbytes / 10


def leftovers(rank, group):
    gc.disable()
    own, x = dist.new_group(), X.copy()
    models = [bnp.DPMixture().fit(x, method, process_group=own) for method in ("streaming", bnp.HybridGibbs(2))]
    models[0].partial_fit(X[:100], process_group=own)
    references = weakref.ref(own), weakref.ref(x)
    dist.destroy_process_group(own)
    del own, x
    return [reference() is not None for reference in references]


def test_a_fit_keeps_neither_the_process_group_nor_the_rows_alive():
    # A group that outlives destroy_process_group keeps threads that can abort the process as it exits.
    assert on_ranks(2, leftovers) == [[False, False]] * 2


def merged_on_ranks(rank, group):
    from torchbnp.kernels import neighbors

    among, asked = neighbors.among, []
    neighbors.SCANNED = 150
    neighbors.among = lambda points, count, some=slice(None): asked.append(some) or among(points, count, some)
    x, labels = embeddings([6] * 200, 64, 0.9)
    bounds = []
    inference, callbacks = bnp.StreamingVI(300, 4), [lambda _, progress: bounds.append(progress.metrics["elbo"])]
    model = bnp.DPMixture().fit(x[rank::2], inference, seed=0, process_group=group, callbacks=callbacks)
    return slice(rank, None, 2) in asked, ari(labels, model.predict(x)), float(model.counts.sum()), bounds[-3:]


def test_all_ranks_search_for_the_merges_between_passes():
    first, second = on_ranks(2, merged_on_ranks)
    assert first[:3] == second[:3] == (True, 1, pytest.approx(1200))
    assert first[3] == sorted(first[3])


def small_groups(rank, group):
    """Groups of six wide rows, of which each rank has two: too few to show the groups by themselves."""
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(150), 6)
    x = rng.normal(size=(150, 48))[labels] + 0.5 * rng.normal(size=(900, 48))
    models = [bnp.DPMixture().fit(x[rank::3], bnp.StreamingVI(passes=1), seed=0, process_group=group), bnp.DPMixture()]
    for batch in np.split(rng.permutation(x), 6):
        models[1].partial_fit(batch[rank::3], process_group=group)
    alone = bnp.DPMixture().fit(x, bnp.StreamingVI(passes=1), seed=0)
    return [
        (ari(labels, model.predict(x, level="component")), float(model.counts.sum()), float(model.log_prob(x).mean()))
        for model in (*models, alone)
    ]


@pytest.mark.soak
def test_ranks_find_the_fine_components_that_one_process_finds():
    first, *others = on_ranks(3, small_groups)
    assert all(other == first for other in others)
    for found, rows, density in first:
        assert found > 0.97
        assert rows == pytest.approx(900)
        assert density == pytest.approx(first[-1][2], abs=0.3)


def own_start(rank, group):
    from torchbnp.engines.bottom_up import learner

    learner._BATCH_VALUES = 2000 * 64
    infer, known = learner.BottomUpLearner.infer, []

    def watched(self, posterior, batch, generator):
        known.append(posterior.size)
        if len(known) == 1:
            dist.barrier(meeting)  # which a rank that waited for the other's update would never reach
        return infer(self, posterior, batch, generator)

    meeting = dist.new_group()
    learner.BottomUpLearner.infer = watched
    x, y = embeddings([100] * 30, 64, 0.7)
    matchings = []
    callbacks = [lambda _, progress: matchings.append(progress.metrics.get("matchings", 0))]
    model = bnp.DPMixture().fit(x[rank::2], seed=0, process_group=group, callbacks=callbacks)
    return known[0], max(matchings, default=1) > 0, ari(y, model.predict(x)) > 0.99


def test_ranks_with_more_wide_rows_than_a_minibatch_all_begin_at_once():
    assert on_ranks(2, own_start) == [(0, True, True)] * 2
