"""Running a function on several real ranks, on loopback."""

import multiprocessing
import os
import queue
import tempfile
import traceback
from datetime import timedelta

import torch
import torch.distributed as dist


def _rank(function, rank, size, store, results, args):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", timedelta(minutes=10), size, rank)
    try:
        results.put((rank, None, function(rank, dist.group.WORLD, *args)))
        dist.barrier()
    except BaseException:
        results.put((rank, traceback.format_exc(), None))


def on_ranks(size, function, *args, timeout=240):
    """``function(rank, group, *args)`` in ``size`` processes. Returns their results, which must not be tensors."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "torchbnp", "scipy.optimize"])
    results, answers = context.Queue(), {}
    with tempfile.TemporaryDirectory() as folder:
        jobs = [(function, rank, size, f"{folder}/store", results, args) for rank in range(size)]
        processes = [context.Process(target=_rank, args=job) for job in jobs]
        for process in processes:
            process.start()
        try:
            while len(answers) < size:
                rank, error, answer = results.get(timeout=timeout)
                assert error is None, f"rank {rank} failed:\n{error}"
                answers[rank] = answer
        except queue.Empty:
            raise AssertionError(f"only ranks {sorted(answers)} of {size} finished") from None
        finally:
            for process in processes:
                process.join(5 if len(answers) == size else 0)
                process.kill()
    return [answers[rank] for rank in range(size)]
