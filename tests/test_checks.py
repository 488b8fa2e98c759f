import pytest

from torchbnp._checks import total_memory


@pytest.mark.parametrize(
    ("membership", "limits", "expected"),
    [
        ("0::/", {"memory.max": 2**20}, 2**20),
        ("0::/job/step", {"job/memory.max": 2**21, "job/step/memory.max": "max"}, 2**21),
        ("3:cpu:/a\n2:memory:/docker/abc", {"memory/memory.limit_in_bytes": 2**22}, 2**22),
        ("0::/job", {"job/memory.max": "max", "other/memory.max": 1}, None),
        ("2:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, None),
    ],
)
def test_a_container_limits_the_memory(tmp_path, membership, limits, expected):
    files = {"proc/self/cgroup": membership, **{f"sys/fs/cgroup/{name}": value for name, value in limits.items()}}
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert total_memory(tmp_path) == (expected or total_memory(tmp_path / "nothing"))
