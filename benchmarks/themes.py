"""From a CSV of customer messages to named themes, by the command with no option: python -m benchmarks.themes."""

import argparse
import csv
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import torchbnp as bnp
from benchmarks.common import SEEDS, header, medians, row, timed
from benchmarks.embeddings import labelled, without_noise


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


def write_quiz(texts: Sequence[str], labels: np.ndarray, names: Sequence[str], x: np.ndarray, folder: Path) -> None:
    """200 messages, each with the names of its cluster and of the four whose mean embeddings are nearest."""
    rng = np.random.default_rng(0)
    means = np.stack([x[labels == cluster].mean(0) for cluster in range(len(names))])
    nearest = cdist(means, means).argsort(1)[:, :5]
    questions = []
    answers = []
    for number, at in enumerate(rng.choice(len(texts), 200, replace=False), 1):
        options = dict(zip(rng.permutation(nearest[labels[at]]), "ABCDE", strict=True))
        listed = " | ".join(f"{letter}: {names[cluster]}" for cluster, letter in options.items())
        questions.append(f"{number}. {texts[at]}\n   {listed}")
        answers.append(options[labels[at]])
    (folder / "quiz.txt").write_text("\n".join(questions), encoding="utf-8")
    (folder / "answers.txt").write_text("".join(answers))


def beside_bertopic(texts: list[str], x: np.ndarray, truth: np.ndarray) -> None:
    """Both from the same embeddings to keywords. BERTopic's rows without a topic take their nearest row's."""
    from bertopic import BERTopic

    def ours(seed: int) -> tuple[np.ndarray, list[list[str]]]:
        model = bnp.DPMixture().fit(x, seed=seed, progress=False)
        return model.predict(x).numpy(), model.describe(x, texts)["keywords"].to_pylist()

    def theirs(seed: int) -> tuple[np.ndarray, list[list[str]]]:
        model = BERTopic().fit(texts, x)
        keywords = [[word for word, _ in words] for topic, words in model.get_topics().items() if topic >= 0]
        return np.array(model.topics_), keywords

    header("From embeddings", "Clusters", "ARI", "Seconds", "Keywords' diversity")
    for name, method in (("torchbnp", ours), ("BERTopic", theirs)):
        method(0)  # so that compiling is not timed
        runs = []
        for seed in SEEDS:
            (labels, keywords), seconds = timed(method, seed)
            agreement = adjusted_rand_score(truth, without_noise(x, labels))
            runs.append([len(keywords), agreement, seconds, diversity(keywords)])
        row(name, *medians(runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks/themes"), help="where the runs go")
    parser.add_argument("--encoder", default="wordllama")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--bertopic", action="store_true", help="compare with it, on the stored embeddings")
    arguments = parser.parse_args()
    texts = (arguments.data / "embeddings/banking77.txt").read_text(encoding="utf-8").rstrip("\n").split("\n")
    x, truth = labelled(arguments.data, "embeddings/banking77")
    if arguments.bertopic:
        beside_bertopic(texts, x, truth)
        return
    path = arguments.out / "messages.csv"
    write_messages(texts, path)

    header("Seed", "Clusters", "ARI", "Seconds", "CPU seconds", "Distinct names", "Phrases", "Keywords' diversity")
    for seed in arguments.seeds:
        folder = arguments.out / f"seed-{seed}"
        keys = [f"data.path={path}", f"model.encoder={arguments.encoder}", f"seed={seed}", f"run_dir={folder}"]
        seconds, cpu_seconds = train(*keys, "overwrite=true")
        labels = np.array([int(line["cluster"]) for line in lines_of(folder / "labels.csv")])
        clusters = lines_of(folder / "clusters.csv")
        names = [cluster["name"] for cluster in clusters]
        distinct = len(set(filter(None, names))) / len(names)
        phrases = sum(map(is_phrase, names)) / len(names)
        keywords = [cluster["keywords"].split(", ") for cluster in clusters if cluster["keywords"]]
        agreement = adjusted_rand_score(truth, labels)
        row(seed, len(clusters), agreement, seconds, cpu_seconds, distinct, phrases, diversity(keywords))
        write_quiz(texts, labels, names, x, folder)


if __name__ == "__main__":
    main()
