"""The manual's code, run as it is printed."""

import re
import shlex
import subprocess

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.harness.running import ENVIRONMENT, ROOT, command, here
from tests.helpers import blobs
from torchbnp.cli import commands

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Pages whose commands and Python blocks use each other's files.
WALK_THROUGHS = [ROOT / "docs/daily-update.md", ROOT / "docs/corrections.md"]
OTHER_PAGES = [page for page in PAGES if page not in WALK_THROUGHS]


# What a page says that its code finds, as expressions in that code's names.
CLAIMS = {
    "README.md": ["model.n_clusters == 6"],
    "embeddings.md": [
        "model.n_components > 100 and 6 in model.levels",
        "[cluster['size'] for cluster in clusters] == [150] * 6",
        "all(set(name.split()) < set(themes[at].split()) for name, at in zip(found, (4, 1)))",
        "broad[0] == broad[1] != broad[2] == broad[3]",
    ],
    "training-loop.md": [
        "len(set(before)) == 3 and after[:3] == before and after[3] not in before",
        "restored.mixture.cluster_ids[restored.mixture.predict(restored.encoder(sources))].tolist() == after",
    ],
    "daily-update.md": [
        "both.status.tolist() == ['kept'] * 3 + ['new']",
        "both.set_index('keywords').trend.filter(regex='parcel|password').sort_index().tolist() == ['grew', 'shrank']",
        "'crashes' in both.keywords[3] and both.first_seen.tolist() == ['2025-03-03'] * 3 + ['2025-03-10']",
    ],
    "corrections.md": [
        "len(sheet) == 5",
        "(steered['name'] == teams).mean() > 0.99 and doubtful.row.tolist() == [7]",
        "(labels['name'] == 'Delivery').equals(pd.read_parquet('later.parquet').body.str.contains('parcel'))",
    ],
    "how-many.md": [
        "sum(share for k, share in posterior.items() if k > 3) > 0.1",
        "large.median() == 3",
        "together[0, 3] > 0.5 > together[0, 2]",
    ],
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in OTHER_PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        if code.startswith("# torchrun"):
            (tmp_path / "script.py").write_text(code)
            assert subprocess.run([*command(ranks=2)[:-1], "script.py"], env=ENVIRONMENT, timeout=200).returncode == 0
        else:
            with torch.random.fork_rng():
                torch.manual_seed(0)
                exec(code, names)
    for claim in CLAIMS.get(page.name, []):
        assert eval(claim, names), claim


@pytest.mark.parametrize("page", WALK_THROUGHS, ids=lambda page: page.name)
def test_walk_throughs_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for name, *arguments in map(shlex.split, code.splitlines()):
            assert here(getattr(commands, name.removeprefix("torchbnp-")), *arguments) == 0
    for claim in CLAIMS[page.name]:
        assert eval(claim, names), claim


def test_training_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("embeddings.npy", x := blobs(30)[0])
    pd.DataFrame(x, columns=["u", "v"]).assign(name="row").to_csv("rows.csv", index=False)
    pd.DataFrame({"embedding": list(np.asarray(x)), "body": "a late parcel"}).to_parquet("tickets.parquet")
    lines = [line for page in OTHER_PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [shlex.split(line) for line in lines if line.startswith("torchbnp-")]
    assert len(calls) >= 4
    for name, *arguments in calls:
        assert here(getattr(commands, name.removeprefix("torchbnp-")), *arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if heading:
            titles = re.findall(r"^#+ (.+)$", (page.parent / target).read_text(), re.MULTILINE)
            assert heading in [title.lower().replace(" ", "-") for title in titles]
