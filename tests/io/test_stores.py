import gzip
import http.server
import io
import json
import threading
import traceback
import zipfile

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import torch
from fsspec.implementations.memory import MemoryFileSystem

import torchbnp as bnp
from torchbnp.errors import DataError
from torchbnp.io import file_source, stores
from torchbnp.io.atomic import replacing
from torchbnp.io.files import open_table
from torchbnp.io.folders import find
from torchbnp.io.tables import ReadOptions
from torchbnp.io.urls import shown

X = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)


@pytest.fixture(autouse=True)
def memory(monkeypatch):
    monkeypatch.setattr(MemoryFileSystem, "store", {})
    monkeypatch.setattr(MemoryFileSystem, "pseudo_dirs", [""])
    monkeypatch.setattr(stores, "_WAITS", (0, 0, 0))
    return fsspec.filesystem("memory")


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def parquet(x, **options):
    table = pa.table({f"c{index}": column for index, column in enumerate(x.T)})
    return written(lambda file: pq.write_table(table, file, **options))


def npy(x):
    return written(lambda file: np.save(file, x))


def zipped(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("x.npy", npy(X))


def rows(location):
    return open_table(location, ReadOptions()).read().numpy()


CSV = written(lambda file: np.savetxt(file, X, delimiter=","))
FILES = {
    "x.npy": npy(X),
    "by_column.npy": npy(np.asfortranarray(X)),
    "x.npy.gz": gzip.compress(npy(X)),
    "x.npz": written(lambda file: np.savez(file, X=X)),
    "packed.npz": written(lambda file: np.savez_compressed(file, X=X)),
    "x.fvecs": np.c_[np.full(60, 3, np.int32).view(np.float32), X].tobytes(),
    "x.parquet": parquet(X, row_group_size=25),
    "x.pt": written(lambda file: torch.save(torch.tensor(X), file)),
    "x.safetensors": safetensors.numpy.save({"X": X}),
    "x.csv": CSV,
    "x.csv.gz": gzip.compress(CSV),
    "x.jsonl": "\n".join(json.dumps({"v": row}) for row in X.tolist()).encode(),
    "x.zip": written(zipped),
}


@pytest.mark.parametrize("name", FILES)
def test_formats(memory, name):
    memory.pipe(f"/b/{name}", FILES[name])
    np.testing.assert_allclose(rows(f"memory://b/{name}"), X, rtol=1e-6)


@pytest.mark.parametrize(
    "pattern", ["d", "d/", "d/*.npy", "d/part-?.npy", "d/**/*.npy", "d/**", "*/k=*/*", "**/part-[12].npy", "d/*/o.npy"]
)
def test_folders_and_globs_name_the_files_that_they_name_on_a_disk(memory, tmp_path, pattern):
    for name in ("part-10.npy", "part-2.npy", "k=a/part-1.npy", "other/o.npy", ".hidden.npy", "_SUCCESS"):
        memory.pipe(f"/b/d/{name}", npy(X))
        with replacing(tmp_path / "d" / name) as file:
            file.write(npy(X))
    local = [str(path).replace(str(tmp_path), "memory://b") for path in find(f"{tmp_path}/{pattern}", ReadOptions())]
    assert list(map(str, find(f"memory://b/{pattern}", ReadOptions()))) == local


def test_files_of_one_row_are_named_within_their_folder(memory):
    for index in range(3):
        memory.pipe(f"/b/d/{index}/v.npy", npy(X[index]))
    assert open_table("memory://b/d/*/v.npy", ReadOptions()).column("id", 0, 3) == ["0/v", "1/v", "2/v"]


@pytest.mark.parametrize("options", [ReadOptions(documents=True), ReadOptions(encoder="wordllama")])
def test_a_folder_of_documents(memory, monkeypatch, options):
    monkeypatch.setattr("torchbnp.io.files.finished", lambda table, options: table)
    texts = ["The cat sat on the mat.\nIt slept there.", "Dogs bark at night.\nNobody sleeps."]
    memory.pipe({f"/b/d/{index}.txt": text.encode() for index, text in enumerate(texts)})
    assert open_table("memory://b/d", options).column("text", 0, 2) == texts


@pytest.mark.parametrize("name", ["x.npy", "x.parquet"])
def test_a_part_fetches_little_more_than_its_own_bytes(memory, monkeypatch, name):
    x = np.random.default_rng(0).normal(size=(400_000, 4))
    whole = npy(x) if name == "x.npy" else parquet(x, row_group_size=12_500, use_dictionary=False)
    memory.pipe(f"/b/{name}", whole)
    fetched = []
    cat_file = MemoryFileSystem.cat_file

    def counting(self, *arguments, **keywords):
        data = cat_file(self, *arguments, **keywords)
        fetched.append(len(data))
        return data

    monkeypatch.setattr(MemoryFileSystem, "cat_file", counting)
    monkeypatch.setattr(file_source, "RESIDENT_VALUES", 0)
    part = file_source.FileSource(open_table(f"memory://b/{name}", ReadOptions()), lambda x, row: None, 2, 4)
    np.testing.assert_array_equal(torch.cat([batch.x for batch in part.blocks(25_000)]), x[200_000:300_000])
    assert len(whole) / 5 < sum(fetched) < len(whole) / 2


def failing(monkeypatch, method, errors):
    """Make the next calls raise these errors. Returns the list of those that are still to come."""
    original = getattr(MemoryFileSystem, method)

    def flaky(self, *arguments, **keywords):
        if errors:
            raise errors.pop()
        return original(self, *arguments, **keywords)

    monkeypatch.setattr(MemoryFileSystem, method, flaky)
    return errors


@pytest.mark.parametrize("method", ["info", "ls", "cat_file"])
def test_passing_failures_are_retried_and_never_taken_for_absent_files(memory, monkeypatch, method):
    memory.pipe({"/b/d/part-0.parquet": parquet(X[:20]), "/b/d/part-1.parquet": parquet(X[20:])})
    errors = failing(monkeypatch, method, [ConnectionResetError(), TimeoutError(), OSError("slow down")])
    np.testing.assert_array_equal(rows("memory://b/d/*.parquet"), X)
    assert not errors
    errors += [ConnectionResetError("reset")] * 4
    with pytest.raises(OSError, match=r"reset.*memory://b/d"):
        rows("memory://b/d/*.parquet")


def test_a_refusal_is_not_retried(monkeypatch):
    errors = failing(monkeypatch, "info", [PermissionError("denied")] * 2)
    with pytest.raises(PermissionError, match="denied"):
        rows("memory://b/x.npy")
    assert len(errors) == 1


def test_a_file_that_shrinks_is_an_error(memory):
    memory.pipe("/b/x.npy", npy(X))
    table = open_table("memory://b/x.npy", ReadOptions())
    memory.pipe("/b/x.npy", npy(X[:30]))
    with pytest.raises(OSError, match="has the file changed"):
        table.read()


def test_fit_save_and_load(memory, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    memory.pipe("/b/x.parquet", FILES["x.parquet"])
    model = bnp.DPMixture().fit("memory://me:hunter2@b/x.parquet", seed=0)
    model.save("memory://me:hunter2@b/models/m.safetensors")
    assert model.n_seen == 60
    assert torch.equal(bnp.load("memory://b/models/m.safetensors").means, model.means)
    assert b"hunter2" not in memory.cat("/b/models/m.safetensors")
    assert memory.find("/b/models") == ["/b/models/m.safetensors"]
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(memory, monkeypatch):
    memory.pipe("/b/f", b"old")
    with pytest.raises(KeyError), replacing("memory://b/f") as file:
        file.write(b"new")
        raise KeyError

    def cut_short(self, source, key):
        self.pipe(key, b"n")
        raise ConnectionResetError

    monkeypatch.setattr(MemoryFileSystem, "put_file", cut_short)
    with pytest.raises(OSError, match="ConnectionReset"), replacing("memory://b/f") as file:
        file.write(b"new")
    assert memory.cat(memory.find("/b")) == {"/b/f": b"old"}


@pytest.mark.parametrize(
    ("given", "public"),
    [
        ("s3://KEY:12/c+d@bucket/a@b.npy", "s3://bucket/a@b.npy"),
        ("sftp://me:p@ss@host:22/x", "sftp://host:22/x"),
        ("https://token@host/x.csv?sig=a/b:c@d", "https://host/x.csv"),
        ("http://host:80/a@b.csv", None),
        ("abfs://container@account/part-?.npy", None),
        ("C://a:b@c", None),
        ("folder/a:b@c?d=e", None),
    ],
)
def test_what_is_shown(given, public):
    assert shown(given) == (public or given)


@pytest.mark.parametrize(
    "url",
    [
        "memory://me:hunter2@b/absent.npy",
        "memory://me:hunter2@b/damaged.npy",
        "memory://b/x.npy?token=hunter2",
        "nowhere://me:hunter2@b/x.npy",
        "simplecache::memory://me:hunter2@b/x.npy",
    ],
)
@pytest.mark.parametrize("use", [rows, bnp.load])
def test_errors_name_the_file_and_no_secret(memory, url, use):
    memory.pipe("/b/damaged.npy", b"no array is in here")
    with pytest.raises((ValueError, OSError), match=r"://b/\w+\.npy") as caught:
        use(url)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_a_librarys_error_loses_its_secrets(monkeypatch):
    secret = "hunter%2F2"
    failing(monkeypatch, "info", [PermissionError(f"{secret} and hunter/2 are wrong")])
    with pytest.raises(PermissionError, match="are wrong") as caught:
        rows(f"memory://me:{secret}@b/x.npy")
    assert "hunter" not in str(caught.value)
    assert caught.value.__context__ is None


def test_a_signed_address_on_a_busy_server_that_ignores_ranges():
    statuses = [503, 503]

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status = 200 if self.path == "/x.npy?sig=hunter%2F2" else 403
            self.send_response(statuses.pop() if statuses else status)
            self.send_header("Content-Length", str(len(FILES["x.npy"])))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(FILES["x.npy"])

        do_HEAD = do_GET

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/x.npy"
        try:
            np.testing.assert_array_equal(rows(f"{address}?sig=hunter%2F2"), X)
            with pytest.raises(OSError, match="403") as caught:
                rows(f"{address}?sig=hunter3")
            assert "hunter" not in str(caught.value)
            with pytest.raises(DataError, match="only be read"), replacing(address):
                pass
        finally:
            server.shutdown()
