import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import safetensors.torch
import torch

import torchbnp as bnp
from benchmarks.harness import running
from benchmarks.harness.failures import has_checkpoint, kill_all, pid_of_rank, rows_in, started, wait_until
from benchmarks.harness.running import ROOT, command, here, labels
from tests.helpers import ari, blobs
from tests.models.test_hdp import corpus
from torchbnp.cli.commands import train
from torchbnp.cli.run_folder import RunFolder
from torchbnp.io import file_source, model_file

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds its processes in /proc")

X, Y = blobs(4000)
SLOW = "data.path=x.npy", "run_dir=out", "inference.batch_size=40", "checkpoint_seconds=0.1", "progress=false"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)


def assert_whole():
    assert rows_in("out") == (12_000, 12_000)
    assert ari(Y, labels("out/labels.csv")) > 0.999


def test_a_signal_saves_a_checkpoint_and_other_ranks_resume_it(tmp_path):
    with started(command(*SLOW[:3], "checkpoint_seconds=1000"), tmp_path) as process:
        wait_until(
            lambda: any(path.stat().st_size > 2000 for path in tmp_path.glob("out/tensorboard/events*")), process
        )
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 1
    assert "resume=true" in (tmp_path / "log").read_text()
    seen = bnp.load("out/checkpoint.safetensors").n_seen
    assert 0 < seen < 12_000
    with started(command(*SLOW, "resume=true", ranks=2), tmp_path) as process:
        wait_until(lambda: bnp.load("out/checkpoint.safetensors").n_seen > seen, process)
        kill_all(process)
    assert here(train, *SLOW, "resume=true") == 0
    assert_whole()


@pytest.mark.soak
def test_torchrun_recovers_from_the_death_of_rank_0(tmp_path):
    with started(command(*SLOW, "timeout=5", ranks=2, restarts=1), tmp_path) as process:
        wait_until(has_checkpoint("out"), process)
        os.kill(pid_of_rank(process, 0), signal.SIGKILL)
        assert process.wait(200) == 0, (tmp_path / "log").read_text()
    assert_whole()


@pytest.mark.soak
def test_a_hung_rank_ends_the_job_and_is_named(tmp_path):
    with started(command(*SLOW, "timeout=3", ranks=2), tmp_path) as process:
        wait_until(has_checkpoint("out"), process)
        os.kill(pid_of_rank(process, 1), signal.SIGSTOP)
        wait_until(lambda: "rank 1 is dead or hung" in (tmp_path / "log").read_text(), process, 30)


def test_bad_data_on_one_rank_ends_the_job_and_is_named(tmp_path):
    np.save("part0.npy", X)
    np.save("part1.npy", np.where(np.arange(12_000)[:, None] == 77, np.nan, X))
    result = running.train(tmp_path, "data.path=part{rank}.npy", ranks=2, succeeds=False)
    assert "rank 1: part1.npy: row 77, column 0 is NaN" in result.stderr


@pytest.mark.soak
def test_a_stuck_rank_is_timed_out_on_request_and_a_waiting_one_is_not(tmp_path):
    (tmp_path / "stuck.py").write_text(
        "import os, time\n"
        "from torchbnp.cli.commands import train\n"
        "from torchbnp.engines.top_down.learner import TopDownLearner\n"
        "if os.environ['RANK'] == '1':\n"
        "    TopDownLearner.sweeper = lambda *args: time.sleep(1000)\n"
        "train()\n"
    )
    arguments = command(*SLOW[:2], "stall_timeout=15", ranks=2)
    arguments[arguments.index(str(ROOT / "train.py"))] = "stuck.py"
    with started(arguments, tmp_path) as process:
        assert process.wait(200) == 1
    log = (tmp_path / "log").read_text()
    assert "rank 1 has made no progress" in log
    assert "stuck.py" in log.split("no progress")[1]
    assert "rank 0 has made no progress" not in log


def test_the_files_of_a_killed_run_go_and_those_of_a_living_one_stay(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    np.savetxt("x.csv", X, delimiter=",")
    np.savetxt("small.csv", X[:200], delimiter=",")
    arguments = "data.path=x.csv", *SLOW[1:]
    with started(command(*arguments), tmp_path, TMPDIR=str(scratch)) as process:
        wait_until(has_checkpoint("out"), process)
        process.send_signal(signal.SIGSTOP)
        unpacked = set(scratch.rglob("torchbnp-*"))
        assert max(path.stat().st_size for path in unpacked) > X.nbytes / 4
        assert here(train, "data.path=small.csv", "run_dir=other") == 0
        assert set(scratch.rglob("torchbnp-*")) == unpacked
    assert here(train, "data.path=small.csv", "run_dir=other", "resume=true") == 0
    assert not list(scratch.rglob("torchbnp-*"))


class Killed(BaseException):
    pass


def interrupt(monkeypatch, arguments, checkpoints):
    save, calls = RunFolder.save_checkpoint, []

    def save_and_die(*args):
        calls.append(save(*args))
        if len(calls) == checkpoints:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(RunFolder, "save_checkpoint", save_and_die)
        here(train, *arguments)


SAMPLING = "inference.sweeps=10", "inference.burn_in=4", "inference.keep_draws=true", "inference.alpha_prior=[1,1]"


@pytest.mark.parametrize(
    "arguments",
    [
        ("inference=collapsed", *SAMPLING),
        ("inference=split_merge", "inference.init=one", *SAMPLING),
        ("inference=hybrid", *SAMPLING),
        ("inference=hybrid", "model=ibp", *SAMPLING),
        ("inference=hybrid", "model=hdp", *SAMPLING),
        ("inference.batch_size=20",),
        ("inference.passes=9",),
        ("inference.passes=9", "model=ibp"),
        ("inference.batch_size=10", "inference.passes=2", "model=hdp"),
        ("inference=vdp",),
    ],
)
def test_a_resumed_run_equals_an_undisturbed_one(monkeypatch, arguments):
    np.save(
        "x.npy", corpus(0.1, documents=80).toarray() if "model=hdp" in arguments else blobs(60, gap=3, clusters=6)[0]
    )
    arguments = "data.path=x.npy", "checkpoint_seconds=0", "progress=false", *arguments
    monkeypatch.setattr("torchbnp.cli.outputs.write_figure", lambda figure, path: None)
    assert here(train, *arguments, "run_dir=whole") == 0
    interrupt(monkeypatch, (*arguments, "run_dir=out"), 2 if "inference=vdp" in arguments else 6)
    assert here(train, *arguments, "run_dir=out", "resume=true") == 0
    assert rows_in("out") == rows_in("whole")
    if "inference=vdp" not in arguments:
        for name in ("model", "draws")[: 1 + (SAMPLING[0] in arguments)]:
            whole, resumed = (safetensors.torch.load_file(f"{run}/{name}.safetensors") for run in ("whole", "out"))
            assert all(torch.equal(whole[key], resumed[key]) for key in whole)


def test_a_run_that_format_1_stopped_while_trying_six_parts_resumes(monkeypatch):
    monkeypatch.setattr("torchbnp.cli.outputs.write_figure", lambda figure, path: None)
    arguments = *SLOW[:2], "checkpoint_seconds=0"
    interrupt(monkeypatch, arguments, 4)
    state, contents = model_file.read("out/checkpoint.safetensors")
    assert len(state["checkpoint.bounds"])
    state |= {name: state[name].repeat(1, 3, 1) / 3 for name in ("posterior.parts", "posterior.proposals")}
    model_file.write("out/checkpoint.safetensors", {**state, "checkpoint.search": torch.tensor([1, 1, 0])}, contents)
    assert here(train, *arguments, "resume=true") == 0
    assert_whole()
    assert bnp.load("out/model.safetensors").posterior.parts.shape[1] == 2


def test_a_checkpoint_within_a_batch_counts_each_row_once(monkeypatch):
    monkeypatch.setattr("torchbnp.cli.outputs.write_figure", lambda figure, path: None)
    arguments = *SLOW[:2], "inference.passes=1", "inference.simulated_workers=2", "checkpoint_seconds=0"
    interrupt(monkeypatch, arguments, 2)
    assert len(safetensors.torch.load_file("out/checkpoint.safetensors")["checkpoint.begun"]) == 1
    assert here(train, *arguments, "resume=true") == 0
    assert_whole()


def test_a_full_disk_leaves_the_last_checkpoint_whole(monkeypatch, tmp_path, capsys):
    arguments = *SLOW[:2], "inference.batch_size=1000", "checkpoint_seconds=0"
    interrupt(monkeypatch, arguments, 3)
    before, sync = (tmp_path / "out/checkpoint.safetensors").read_bytes(), os.fsync

    def full(descriptor):
        if "checkpoint" in os.readlink(f"/proc/self/fd/{descriptor}").rsplit("/")[-1]:
            raise OSError(28, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert here(train, *arguments, "resume=true") == 1
    assert "No space left" in capsys.readouterr().err
    assert (tmp_path / "out/checkpoint.safetensors").read_bytes() == before
    assert here(train, *arguments, "resume=true") == 0
    assert_whole()


def test_a_file_larger_than_memory_is_read_in_bounded_blocks(monkeypatch):
    from torchbnp.io import binary

    read, sizes = binary._Npy.__getitem__, []
    monkeypatch.setattr(
        binary._Npy, "__getitem__", lambda self, rows: sizes.append(len(part := read(self, rows))) or part
    )
    monkeypatch.setattr(file_source, "RESIDENT_VALUES", 1000)
    monkeypatch.setattr(file_source, "_BLOCK_VALUES", 2000)
    monkeypatch.setattr("torchbnp.io.tables._DIGEST_BLOCK_VALUES", 100)
    np.save("x.npy", X[Y.argsort()])
    assert here(train, *SLOW[:2], "inference.batch_size=500") == 0
    assert max(sizes) <= 1000
    assert ari(np.sort(Y), labels("out/labels.csv")) > 0.999


@pytest.fixture
def two_hosts():
    """Two network namespaces joined by a cable, at 10.77.0.1 and 10.77.0.2."""
    names = [f"torchbnp{os.getpid()}-{at}" for at in range(2)]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        pytest.skip("needs the right to make network namespaces")
    try:
        steps = [f"netns add {names[1]}", f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}"]
        for at, name in enumerate(names):
            steps += [
                f"-n {name} addr add 10.77.0.{at + 1}/24 dev wire",
                *(f"-n {name} link set {d} up" for d in ("wire", "lo")),
            ]
        for step in steps:
            subprocess.run(["ip", *step.split()], check=True)
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


@pytest.mark.soak
def test_two_machines_with_their_own_shards(two_hosts, tmp_path):
    def agent(node):
        (home := tmp_path / f"machine{node}").mkdir()
        np.save(home / "x.npy", np.split(X, [5000])[node])
        launch = f"--nnodes=2 --node-rank={node} --master-addr=10.77.0.1 --master-port=29500 --nproc-per-node=1".split()
        arguments = [sys.executable, "-m", "torch.distributed.run", *launch, str(ROOT / "train.py"), *SLOW[:2]]
        return started(["ip", "netns", "exec", two_hosts[node], *arguments], home, GLOO_SOCKET_IFNAME="wire")

    with agent(0) as first, agent(1) as second:
        assert (first.wait(200), second.wait(60)) == (0, 0), (tmp_path / "machine0/log").read_text()
    assert not (tmp_path / "machine1/out").exists()
    os.chdir(tmp_path / "machine0")
    assert_whole()


@pytest.mark.soak
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_a_run_inside_one_long_call_into_torch(tmp_path, number):
    (tmp_path / "slow.py").write_text(
        "import pathlib, torch\n"
        "from torchbnp.cli.commands import train\n"
        "from torchbnp.engines.top_down.learner import TopDownLearner\n"
        "def infer(*arguments):\n"
        "    pathlib.Path('begun').touch()\n"
        "    torch.ones(1).expand(10**7, 10**7).sum()\n"
        "TopDownLearner.infer = infer\n"
        "train()\n"
    )
    with started([sys.executable, "slow.py", *SLOW[:2]], tmp_path) as process:
        wait_until((tmp_path / "begun").exists, process)
        process.send_signal(number)
        assert process.wait(20) == 1
    assert "in a long step" in (tmp_path / "log").read_text()
    assert here(train, *SLOW[:2], "resume=true") == 0
    assert_whole()


@pytest.mark.soak
def test_a_job_that_fails_under_joblib_sets_the_exit_status(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    launcher = "-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    result = running.train(tmp_path, *launcher, "data.path=absent.npy,x.npy", "run_dir=sweep", succeeds=False)
    assert "the sweep's job 0" in result.stderr
    assert "Traceback" not in result.stderr
    assert running.summary("sweep/1")["n_seen"] == len(X)
