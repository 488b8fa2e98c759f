"""The manual's code, run as it is printed."""

import re
import shlex
import subprocess

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from benchmarks.harness.running import ENVIRONMENT, ROOT, command, here
from examples import samples
from tests.helpers import ari, blobs
from torchbnp.cli import commands

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Pages whose commands and Python blocks use each other's files.
WALK_THROUGHS = [ROOT / "docs" / name for name in ("customers.md", "daily-update.md", "corrections.md")]
OTHER_PAGES = [page for page in PAGES if page not in WALK_THROUGHS]


# What a page says that its code finds, as expressions in that code's names.
CLAIMS = {
    "README.md": [
        "model.n_clusters == 6",
        "novelty[(pd.read_csv('monday.csv').theme == 'crash').tolist()].min() > 0.95",
    ],
    "customers.md": ["ari(customers.segment.factorize()[0], customers.cluster_id.to_numpy()) > 0.98"],
    "embeddings.md": [
        "model.n_components > 100 and min(model.levels) < 5 < max(model.levels)",
        "sorted(clusters['size']) == [150, 150, 250, 250, 300]",
        "'password' in found[0] and 'broken' in found[1] and novelty[2] > 0.99",
        "len(broad.unique()) == 3",
    ],
    "training-loop.md": [
        "len(set(before)) == 3 and after[:3] == before and after[3] not in before",
        "restored.mixture.cluster_ids[restored.mixture.predict(restored.encoder(sources))].tolist() == after",
    ],
    "daily-update.md": [
        "both.status.tolist() == ['kept'] * 5 + ['new']",
        "both.set_index('keywords').trend.filter(regex='parcel|password').tolist() == ['grew', 'shrank']",
        "'app' in both.keywords[5] and both.first_seen.tolist() == ['2025-03-03'] * 5 + ['2025-03-10']",
    ],
    "corrections.md": [
        "len(sheet) == 5",
        "(steered['name'] == teams).mean() > 0.99 and doubtful.row.tolist() == [7]",
        "(labels['name'] == 'Delivery').equals(pd.read_csv('monday.csv').theme.isin(['late', 'damaged']))",
    ],
    "how-many.md": [
        "sum(share for k, share in posterior.items() if k > 3) > 0.1",
        "large.median() == 3",
        "together[0, 3] > 0.5 > together[0, 2]",
    ],
}


@pytest.fixture
def among_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples.write(tmp_path)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in OTHER_PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, among_samples):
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
def test_walk_throughs_run_in_order(page, among_samples):
    names = {"ari": ari}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for name, *arguments in map(shlex.split, code.splitlines()):
            assert here(getattr(commands, name.removeprefix("torchbnp-")), *arguments) == 0
    for claim in CLAIMS[page.name]:
        assert eval(claim, names), claim


def test_training_commands_run(among_samples):
    np.save("embeddings.npy", x := blobs(30)[0])
    pd.DataFrame(x, columns=["u", "v"]).assign(name="row").to_csv("rows.csv", index=False)
    lines = [line for page in OTHER_PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [shlex.split(line) for line in lines if line.startswith("torchbnp-")]
    assert len(calls) >= 4
    for name, *arguments in calls:
        assert here(getattr(commands, name.removeprefix("torchbnp-")), *arguments) == 0


@pytest.mark.parametrize("name", ["train", "predict"])
def test_help_starts_with_examples_and_explains_every_key(name, capsys):
    assert here(getattr(commands, name), "--cfg", "job") == 0
    keys = set(pd.json_normalize(yaml.safe_load(capsys.readouterr().out))) - {"model.name", "inference.name"}
    assert here(getattr(commands, name), "--help") == 0
    text = capsys.readouterr().out
    assert all(line.startswith(f"  torchbnp-{name} ") for line in text.splitlines()[2:5])
    assert set(re.findall(r"^  ([\w.]+)=\S+ +\S", text, re.MULTILINE)) == keys


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if heading:
            titles = re.findall(r"^#+ (.+)$", (page.parent / target).read_text(), re.MULTILINE)
            assert heading in [title.lower().replace(" ", "-") for title in titles]
