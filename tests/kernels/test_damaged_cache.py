"""A cache file of Numba's that is empty or cut short."""

import runpy

import pytest

SOURCE = """
from torchbnp.kernels.compiled import compiled

@compiled()
def double(x):
    return 2 * x
"""


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_it_is_compiled_again_and_mended(tmp_path, monkeypatch, kind, kept):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "doubling.py").write_text(SOURCE)

    def hits():
        double = runpy.run_module("doubling")["double"]
        assert double(4) == 8
        return sum(double.stats.cache_hits.values())

    hits()
    (file,) = tmp_path.rglob(f"*.{kind}")
    file.write_bytes(file.read_bytes()[:kept])
    assert [hits(), hits()] == [0, 1]
