"""How many workers one centre can serve: a second rank replays recorded updates to it over loopback."""

import time
from typing import Any

import numpy as np
import torch

import torchbnp as bnp
from benchmarks.common import arguments, header, row, timed
from benchmarks.harness.ranks import on_ranks
from torchbnp._source import Batch
from torchbnp.distributed import group as transport
from torchbnp.distributed.exchange import LINGER_SECONDS, Exchange
from torchbnp.engines import engine_for
from torchbnp.inference.variational.campbell import address
from torchbnp.inference.variational.central import RevisingCentral
from torchbnp.inference.variational.first_pass import CentralService
from torchbnp.inference.variational.learner import Moves
from torchbnp.inference.variational.minibatches import Pace

CASES = {"narrow": (100, 20, 30), "wide": (1000, 384, 4)}  # components, columns, updates
LINK_BYTES, MATURE = 1e9 / 8, 2**40


def _replay(rank: int, process_group: Any, clusters: int, columns: int, count: int) -> list[float]:
    rng, group = np.random.default_rng(0), transport.Group(process_group)
    centers = 3 * rng.standard_normal((clusters, columns), np.float32)

    def rows(size: int) -> torch.Tensor:
        return torch.from_numpy(centers[rng.integers(clusters, size=size)] + rng.standard_normal((size, columns), "f4"))

    start = rows(40_000 if columns > 32 else 400_000)
    posterior = (
        bnp.DPMixture()
        .fit(start[: None if rank else 0], bnp.StreamingVI(passes=1), seed=0, process_group=process_group)
        .posterior
    )
    learner = engine_for(posterior).learner(Moves())
    learner.prepare(posterior)
    size = Pace(learner.batch_size, 128, None, learner.grows, None).rows(MATURE)

    # Each update holds two minibatches. That touches every component and makes moves due, as any larger one would.
    recorded, seconds, own = [], [], RevisingCentral(posterior.fork(), learner, "scipy", None)
    for _ in range(count * rank):
        pair = []
        for batch in (Batch.of(rows(size)) for _ in range(2)):
            update, spent = timed(learner.infer, own.posterior, batch, torch.Generator())
            pair.append(address(update._replace(rows=size), own.posterior).trimmed())
            seconds.append(spent)
        recorded.append(pair[0].then(pair[1]))
        own.absorb(recorded[-1])

    sizes, encode = [], transport._encode
    transport._encode = lambda message: (sizes.append(len(body := encode(message))), body)[1]  # type: ignore[func-returns-value]
    lockstep = Pace(MATURE, 2, None, False, None)  # no room, so that each update travels and is served by itself
    service = CentralService(RevisingCentral(posterior.fork(), learner, "scipy", None), lockstep)
    exchange, began = Exchange(group, service, posterior.snapshot()), time.perf_counter()
    for message in recorded:
        exchange.post(message.pack())
    exchange.close()
    rate = count / (time.perf_counter() - began)
    return [own.posterior.size, size, float(np.median(seconds or [0])), float(np.mean(sizes[:count])), rate]


if __name__ == "__main__":
    measured = "Components", "Columns", "Minibatch", "Worker, ms", "Update, kB", "Reply, kB", "Updates a second"
    header(*measured, "at 1 Gbit/s", "Workers (estimate): nothing combined", "1 a machine", "8 a machine")
    for case in arguments(__doc__, list(CASES)).only:
        (*_, down, _), (components, size, worker, up, rate) = on_ranks(2, _replay, *CASES[case])
        served = min(rate, LINK_BYTES / max(up, down))
        # A machine sends one update for each wait in its outbox, or fewer if its workers make fewer.
        combined = (served * max(worker, ranks * LINGER_SECONDS) for ranks in (1, 8))
        figures = 1e3 * worker, up / 1e3, down / 1e3, rate, served, served * worker, *combined
        row(components, CASES[case][1], size, *figures)
