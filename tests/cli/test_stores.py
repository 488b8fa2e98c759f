import io
import json
import os
import sys
import uuid

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import torchbnp as bnp
from benchmarks.harness.failures import kill_all, started, wait_until
from benchmarks.harness.running import command, here
from tests.helpers import ari, blobs
from torchbnp.cli.commands import predict, train
from torchbnp.cli.run_folder import RunFolder
from torchbnp.io.atomic import replacing
from torchbnp.io.stores import located

SECRET = "hunter2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bucket():
    name = uuid.uuid4().hex
    yield name
    fsspec.filesystem("memory").rm(f"/{name}", recursive=True)


def put_parquet(url, x, first_row=0):
    columns = {f"c{index}": column for index, column in enumerate(np.asarray(x).T)}
    ids = [f"row{row}" for row in range(first_row, first_row + len(x))]
    with replacing(url) as file:
        pq.write_table(pa.table({"id": ids, **columns}), file, row_group_size=1000)


def test_training_updating_and_labelling_on_a_store(bucket, tmp_path, capsys, monkeypatch):
    x, y = blobs(100)
    url = f"memory://me:{SECRET}@{bucket}"
    store = fsspec.filesystem("memory")
    put_parquet(f"{url}/x.parquet", x)
    first = f"data.path={url}/x.parquet", f"run_dir={url}/first", "progress=false"
    assert here(train, *first, "hydra.output_subdir=saved") == 0
    assert store.glob(f"/{bucket}/first/tensorboard/events*")
    assert not store.exists(f"/{bucket}/first/checkpoint.safetensors")
    assert here(train, *first) == 1
    assert here(train, *first, "resume=true") == 0
    assert here(train, *first, f"model_path={url}/first", "overwrite=true") == 1

    monkeypatch.setenv("WORD", SECRET)
    second = (
        f"data.path=memory://me:${{oc.env:WORD}}@{bucket}/x.parquet",
        f"run_dir={url}/second",
        f"model_path={url}/first",
    )
    assert here(train, *second, "labels_format=parquet") == 0
    assert bnp.load(f"{url}/second/model.safetensors").n_seen == 2 * len(x)
    assert here(predict, first[0], f"model_path={url}/second", f"output={url}/out.parquet") == 0
    labels = pq.read_table(io.BytesIO(store.cat(f"/{bucket}/out.parquet/part-00000.parquet")))
    assert ari(y, labels["cluster"].to_numpy()) > 0.99

    printed = "".join(capsys.readouterr())
    for words in ("already holds", "already complete", "another folder than", "now count twice"):
        assert words in printed
    assert f"memory://{bucket}/x.parquet" in printed
    assert SECRET not in printed
    assert [name for name in store.find(f"/{bucket}") if SECRET.encode() in store.cat(name)] == []
    assert os.listdir() == ["saved"]
    assert SECRET not in "".join(path.read_text() for path in tmp_path.glob("saved/*.yaml"))
    assert not [name for name in os.environ if name.startswith("TORCHBNP_SECRET")]


def test_a_run_goes_on_from_its_checkpoint_and_does_not_start_again(bucket, monkeypatch):
    url = f"memory://{bucket}"
    put_parquet(f"{url}/x.parquet", blobs(100)[0])
    arguments = f"data.path={url}/x.parquet", f"run_dir={url}/run", "inference.batch_size=40", "checkpoint_seconds=0"
    save = RunFolder.save_checkpoint
    seen = []

    def save_and_stop(self, model, checkpoint):
        save(self, model, checkpoint)
        seen.append(bnp.load(f"{url}/run/checkpoint.safetensors").n_seen)
        raise KeyboardInterrupt

    monkeypatch.setattr(RunFolder, "save_checkpoint", save_and_stop)
    assert here(train, *arguments) == 130
    assert here(train, *arguments, "resume=true") == 130
    assert 0 < seen[0] < seen[1]


def test_a_sweep_of_a_sampler_on_a_store(bucket, tmp_path, capsys):
    url = f"memory://me:{SECRET}@{bucket}"
    put_parquet(f"{url}/x.parquet", blobs(10)[0])
    paths = f"data.path={url}/x.parquet,{url}/absent.parquet"
    assert here(train, "-m", paths, f"run_dir={url}/sweep", "inference=collapsed", "inference.sweeps=4") == 1
    assert len(bnp.load_chain(f"{url}/sweep/0").trace.log_joint) == 4
    printed = "".join(capsys.readouterr())
    assert f"memory://{bucket}/absent.parquet: no such file" in printed
    (saved,) = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert SECRET not in printed + saved.read_text() + str(list(tmp_path.rglob("*")))


@pytest.fixture
def s3(monkeypatch):
    """The environment in which s3:// is a server on loopback, with the bucket "rows"."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_")) or "proxy" in name.lower()]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    from moto.server import ThreadedMotoServer
    from s3fs import S3FileSystem

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings.update(AWS_ENDPOINT_URL=endpoint, FSSPEC_S3_ENDPOINT_URL=endpoint)
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
    try:
        store = S3FileSystem(endpoint_url=endpoint, key="dummy", secret="dummy")
        store.mkdir("rows")
        yield settings
        store.invalidate_cache()
        store.rm("rows", recursive=True)  # since all of moto's servers in a process share their buckets
    finally:
        S3FileSystem.clear_instance_cache()
        server.stop()


@pytest.mark.soak
def test_folders_ranges_and_replacing_on_s3(s3):
    folder = located(f"s3://dummy:{SECRET}@rows/a")
    for contents in (b"old", b"0123456789"):
        with replacing(folder / "b/c.bin") as file:
            file.write(contents)
    assert folder.is_dir()
    assert not (folder / "absent").exists()
    (path,) = folder.glob("**/*.bin")
    assert str(path) == "s3://rows/a/b/c.bin"
    assert path.read_range(2, 5) == b"234"
    assert path.version() == (folder / "b/c.bin").version() is not None
    path.unlink()
    assert not folder.exists()
    with pytest.raises(FileNotFoundError, match="s3://absent/x"), replacing("s3://absent/x"):
        pass


@pytest.mark.soak
@pytest.mark.skipif(sys.platform != "linux", reason="finds its processes in /proc")
def test_two_ranks_are_killed_and_resume_from_a_checkpoint_on_s3(s3, tmp_path):
    x, y = blobs(4000)
    url = f"s3://dummy:{SECRET}@rows"
    for part in range(4):
        put_parquet(f"{url}/data/part-{part}.parquet", x[3000 * part : 3000 * (part + 1)], 3000 * part)
    arguments = f"data.path={url}/data", f"run_dir={url}/run", "inference.batch_size=40", "progress=false"
    run = located(f"{url}/run")

    with started(command(*arguments, "checkpoint_seconds=0.1", ranks=2), tmp_path, "first", **s3) as process:
        wait_until((run / "checkpoint.safetensors").exists, process, 300, 0.1)
        kill_all(process)
    assert 0 < bnp.load(run / "checkpoint.safetensors").n_seen < len(x)
    with started(command(*arguments, "resume=true", ranks=2), tmp_path, "second", **s3) as process:
        assert process.wait(300) == 0, (tmp_path / "second").read_text()

    model = bnp.load(run / "model.safetensors")
    assert model.n_seen == len(x)
    assert float(model.counts.sum()) == pytest.approx(len(x))
    lines = [line.split(",") for line in (run / "labels.csv").read_text().splitlines()[1:]]
    assert [line[0] for line in lines] == [f"row{row}" for row in range(len(x))]
    assert ari(y, [line[1] for line in lines]) > 0.999
    assert json.loads((run / "summary.json").read_text())["data"]["path"] == "s3://rows/data"
    assert [path for path in run.glob("**") if path.is_file() and SECRET.encode() in path.read_bytes()] == []
    assert SECRET not in (tmp_path / "first").read_text() + (tmp_path / "second").read_text()
