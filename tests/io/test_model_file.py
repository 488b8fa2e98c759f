import os

import pytest
import safetensors.torch
import torch

import torchbnp as bnp
from tests.helpers import blobs, same_state
from torchbnp.io import model_file

X, _ = blobs()


@pytest.fixture
def saved(tmp_path):
    model = bnp.DPMixture(bnp.Gaussian(kappa=0.01), alpha=2.0).fit(X, bnp.StreamingVI(batch_size=100), seed=0)
    model.save(tmp_path / "model.safetensors")
    return model, tmp_path / "model.safetensors"


def test_a_loaded_model_is_the_same_and_goes_on_the_same(saved):
    model, path = saved
    loaded = bnp.load(path)
    assert (loaded.alpha, loaded.likelihood.kappa, loaded.inference) == (2.0, 0.01, model.inference)
    assert torch.equal(loaded.log_prob(X), model.log_prob(X))
    assert same_state(loaded.partial_fit(X + 50), model.partial_fit(X + 50))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda raw: raw[:-1], "cut short"),
        (lambda raw: raw[:100], "cut short"),
        (lambda raw: b"", "cut short"),
        (lambda raw: raw[:-9] + bytes([raw[-9] ^ 1]) + raw[-8:], "checksum"),
        (lambda raw: raw.replace(b'"format_version":"3"', b'"format_version":"9"'), "version 9, which is newer"),
        (lambda raw: (2**40).to_bytes(8, "little") + raw[8:], "header claims"),
        (lambda raw: b"a,b\n1,2\n3,4\n", "not a torchbnp model"),
        (lambda raw: safetensors.torch.save({"x": torch.ones(1)}), "not a torchbnp model"),
    ],
)
def test_a_damaged_file_is_refused_by_name(saved, spoil, cause):
    path = saved[1]
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(bnp.ModelFileError, match=cause):
        bnp.load(path)


def test_a_file_with_missing_tensors_is_refused(saved):
    state, contents = model_file.read(saved[1])
    del state["posterior.statistics"]
    model_file.write(saved[1], state, contents)
    with pytest.raises(bnp.ModelFileError, match=r"posterior\.statistics"):
        bnp.load(saved[1])


def test_a_failed_save_leaves_the_old_file_and_no_other(saved, monkeypatch):
    model, path = saved
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        model.partial_fit(X).save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])
