import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

import torchbnp as bnp
from tests.helpers import ari, embeddings
from torchbnp.kernels import threads


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_pieces_run_at_once_on_one_thread_each_and_later_threads_keep_two(two_threads):
    both = threading.Barrier(2, timeout=20)
    assert threads.each(lambda piece: (piece, both.wait() >= 0, torch.get_num_threads()), "ab") == [
        ("a", True, 1),
        ("b", True, 1),
    ]
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert later == [2] == [torch.get_num_threads()]


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_threads_change_no_answer_and_lose_no_gradient(two_threads, mode):
    x = torch.tensor(embeddings([30] * 700, 48, 0.8)[0])
    model = bnp.DPMixture().fit(x, bnp.StreamingVI(9000, passes=2), seed=0)
    assert model.counts.sum() == len(x)
    with mode():
        shared = model.assign(x)
    some = x[-5:].clone().requires_grad_()
    model.log_prob(some).sum().backward()
    model.log_prob(x.requires_grad_()).sum().backward()
    torch.testing.assert_close(x.grad[-5:], some.grad)
    torch.set_num_threads(1)
    torch.testing.assert_close(model.assign(x.detach())[:6], shared[:6])


def test_a_large_later_minibatch_still_finds_the_clusters_that_are_new():
    x, y = embeddings([40] * 500, 48, 0.8)
    order = np.argsort((y >= 450) | (np.arange(len(y)) % 2 == 0), kind="stable")
    model = bnp.DPMixture().fit([x[order]], bnp.StreamingVI(9000, passes=1), seed=0)
    assert ari(y, model.predict(x)) > 0.99


def test_a_forked_process_starts_threads_of_its_own():
    code = """
import os, torch
from torchbnp.kernels import threads
torch.set_num_threads(2)
threads.each(abs, [1, 2])
if not os.fork():
    os._exit(sum(threads.each(abs, [-1, -2])))
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert subprocess.check_output([sys.executable, "-c", code], timeout=60).strip() == b"3"
