"""From a CSV of customer messages to named themes, by the command with no option: python -m benchmarks.themes."""

import argparse
import csv
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from sklearn.metrics import adjusted_rand_score

from benchmarks.common import SEEDS, header, load, row


def lines_of(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def write_messages(texts: Sequence[str], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["message"], *([text] for text in texts)])


def train(*keys: str) -> tuple[float, float]:
    """The whole command's seconds on the clock, and of the processor."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "torchbnp", *keys], check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - started
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def diversity(keywords: Sequence[Sequence[str]]) -> float:
    """The share of distinct words among all clusters' ten keywords (Dieng, Ruiz and Blei 2020)."""
    words = [word for of_cluster in keywords for word in of_cluster[:10]]
    return len(set(words)) / len(words)


def is_phrase(name: str) -> bool:
    """Whether it starts with words that stood together in the texts. "atm, cash" is a list, and no phrase."""
    return " " in name.partition(",")[0].partition(" (")[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks/themes"), help="where the runs go")
    parser.add_argument("--encoder", default="wordllama")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    arguments = parser.parse_args()
    texts = (arguments.data / "embeddings/banking77.txt").read_text(encoding="utf-8").rstrip("\n").split("\n")
    truth = load(arguments.data, "embeddings/banking77")["y"]
    path = arguments.out / "messages.csv"
    write_messages(texts, path)

    header("Seed", "Clusters", "ARI", "Seconds", "CPU seconds", "Distinct names", "Phrases", "Keywords' diversity")
    for seed in arguments.seeds:
        folder = arguments.out / f"seed-{seed}"
        keys = [f"data.path={path}", f"model.encoder={arguments.encoder}", f"seed={seed}", f"run_dir={folder}"]
        seconds, cpu_seconds = train(*keys, "overwrite=true")
        labels = [line["cluster"] for line in lines_of(folder / "labels.csv")]
        clusters = lines_of(folder / "clusters.csv")
        names = [cluster["name"] for cluster in clusters]
        distinct = len(set(filter(None, names))) / len(names)
        phrases = sum(map(is_phrase, names)) / len(names)
        keywords = [cluster["keywords"].split(", ") for cluster in clusters if cluster["keywords"]]
        agreement = adjusted_rand_score(truth, labels)
        row(seed, len(clusters), agreement, seconds, cpu_seconds, distinct, phrases, diversity(keywords))


if __name__ == "__main__":
    main()
