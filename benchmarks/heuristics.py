"""The cases that the heuristics are judged by. The part "rules" scores each rule's case with it and without it."""

import contextlib
import functools
import random
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from sklearn.datasets import make_circles, make_moons

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, density, header, load, row
from benchmarks.embeddings import EMBEDDINGS, ENCODERS, TABLES, ari, labelled, spoiled
from benchmarks.harness import shapes
from examples import samples
from torchbnp.cli.bundled import bundled

Case = tuple[str, Callable[[int], float]]  # a name, and the figure for a seed
Maker = Callable[..., shapes.Labelled]

NARROW: dict[str, Maker] = {
    "moons": lambda seed: make_moons(1500, noise=0.06, random_state=seed),
    "300 rows of moons": lambda seed: make_moons(300, noise=0.06, random_state=seed),
    "a sparse arc beside a dense one": lambda seed: make_moons((80, 400), noise=0.07, random_state=seed),
    "circles": lambda seed: make_circles(1500, noise=0.04, factor=0.4, random_state=seed),
    "spirals": functools.partial(shapes.spirals, 2000),
    "a ring of 13": functools.partial(shapes.ring, 30),
    "a grid of 2,500": functools.partial(shapes.grid, 50, 70_000),
    "ten in a row": functools.partial(shapes.grid, 10, 400, lines=1),
    "a line in 30 columns": functools.partial(shapes.line, 15 * np.eye(30)[0]),
    "two modes in one column": functools.partial(shapes.blobs, 3000, 1, 2, 3 * 2**0.5),
    "a flat square": functools.partial(shapes.blobs, 2000, 2, 1, 0, "flat"),
    "flat blobs": functools.partial(shapes.blobs, 6000, 10, 2, 9, "flat"),
    "heavy tails": functools.partial(shapes.blobs, 5000, 5, 4, 8, "heavy"),
    "skewed blobs": functools.partial(shapes.blobs, 4000, 4, 3, 9, "skewed"),
    "close blobs in 20 columns": functools.partial(shapes.blobs, 3000, 20, 5, 5.5),
    "60 rows of 8 columns": functools.partial(shapes.blobs, 60, 8, 3, 12),
    "one blob, 100 rows of 16 columns": functools.partial(shapes.blobs, 100, 16, 1, 0),
    "330 rows of 32 columns": functools.partial(shapes.blobs, 330, 32, 3, 12),
    "blobs in noise": lambda seed: shapes.with_noise(shapes.blobs(3000, 4, 4, 8, seed=seed), 0.05),
}
WIDE: dict[str, Maker] = {
    "a round cloud": functools.partial(shapes.cloud, 300, 384, 0),
    "a long cloud": functools.partial(shapes.cloud, 3000, 128, 0.5),
    "a longer cloud": functools.partial(shapes.cloud, 3000, 128, 1),
    "rectified noise": lambda seed: (np.maximum(shapes.cloud(300, 128, 0, seed)[0] - 1, 0), np.zeros(300, int)),
    "300 people": functools.partial(shapes.portraits, 300, 0.6),
    "300 people, blurred": functools.partial(shapes.portraits, 300, 0.4),
    "1,000 clusters": functools.partial(shapes.families, 20_000, 1000),
    "a line in 100 columns": functools.partial(shapes.line, 15 * np.eye(100)[0]),
    "close blobs in 384 columns": functools.partial(shapes.blobs, 2000, 384, 4, 8),
    "wide blobs in noise": lambda seed: shapes.with_noise(shapes.blobs(2000, 64, 4, 12, seed=seed), 0.02),
}


def fitted(make: Maker, inference: Any = None) -> Callable[[int], float]:
    def figure(seed: int) -> float:
        x, y = make(seed=seed)
        return ari(y, bnp.DPMixture().fit(x, inference, seed=seed, progress=False).predict(x))

    return figure


def streamed(make: Maker, size: int, by_label: bool = False) -> Callable[[int], float]:
    def figure(seed: int) -> float:
        (x, y), model = make(seed=seed), bnp.DPMixture()
        order = np.random.default_rng(seed).permutation(len(x))
        order = order[y[order].argsort(kind="stable")] if by_label else order
        for start in range(0, len(x), size):
            model.partial_fit(x[order[start : start + size]])
        return ari(y, model.predict(x))

    return figure


def scored(folder: Path, name: str, inference: Any = None, rows: int | None = None) -> Callable[[int], float]:
    def figure(seed: int) -> float:
        data = load(folder, name)
        return density(bnp.DPMixture().fit(data["X"][:rows], inference, seed=seed, progress=False), data["X_test"])

    return figure


def real(folder: Path, name: str, rows: int = 20_000) -> Maker:
    return lambda seed: labelled(folder, name, rows)


def dirty(make: Maker, kind: str) -> Maker:
    def spoil(seed: int) -> shapes.Labelled:
        x, y = make(seed=seed)
        x = spoiled(x, np.random.default_rng(seed))[kind]
        return x, np.r_[y, np.full(len(x) - len(y), -1)]

    return spoil


def narrow(folder: Path) -> Iterator[Case]:
    battery = (f"battery/{path.stem}" for path in sorted((folder / "battery").glob("*.npz")))
    for name in (*battery, "tables/pendigits", "tables/segment", "tables/penguins", "mnist_embed", "fashion_embed"):
        yield name, fitted(real(folder, name, 11_000))
    yield from ((name, fitted(make)) for name, make in NARROW.items())


def streams(folder: Path) -> Iterator[Case]:
    for name in ("mnist_pca20", "sda_synthetic"):
        yield f"density of {name}, one pass", scored(folder, name, bnp.StreamingVI(passes=1))
    yield "mnist_embed, sorted", streamed(real(folder, "mnist_embed", 8000), 100, by_label=True)
    yield "mnist_embed, shuffled", streamed(real(folder, "mnist_embed", 8000), 100)
    yield "pendigits, shuffled", streamed(real(folder, "tables/pendigits"), 100)
    yield "a grid of 100, sorted", streamed(functools.partial(shapes.grid, 10, 10_000), 100, by_label=True)
    yield "two rows at a time", streamed(functools.partial(shapes.blobs, 400, 6, 4, 10), 2)
    yield "a ring in minibatches of 4", fitted(functools.partial(shapes.ring, 60), bnp.StreamingVI(4))
    yield "minibatches of 20", fitted(functools.partial(shapes.blobs, 6000, 8, 2, 5), bnp.StreamingVI(20, 1))


def splits(folder: Path) -> Iterator[Case]:
    """Clusters that the first minibatch cannot show."""
    yield "density of mnist_pca20, 15,000 rows", scored(folder, "mnist_pca20", rows=15_000)
    yield "density of mnist_pca20, minibatches of 200", scored(folder, "mnist_pca20", bnp.StreamingVI(200, 1), 30_000)
    yield "a grid of 25, minibatches of 16", fitted(functools.partial(shapes.grid, 5, 4000), bnp.StreamingVI(16))
    yield "close blobs in turn", streamed(functools.partial(shapes.blobs, 6000, 4, 4, 4.5), 50, by_label=True)
    yield (
        "close blobs, minibatches of 50",
        fitted(functools.partial(shapes.blobs, 20_000, 12, 6, 5), bnp.StreamingVI(50, 1)),
    )


def rectified(seed: int) -> tuple[np.ndarray, np.ndarray]:
    return (np.random.default_rng(seed + 1).normal(size=(300, 128)) - 1).clip(0), np.zeros(300, int)


def templated(seed: int) -> tuple[list[str], np.ndarray]:
    rng = random.Random(seed)
    themes = list(samples.THEMES)
    y = np.arange(1200) % len(themes)
    return [samples.message(themes[label], rng) for label in y], y


def wide(folder: Path) -> Iterator[Case]:
    yield from ((name, fitted(real(folder, name))) for name in (*EMBEDDINGS, *ENCODERS, *TABLES[1:2], *TABLES[3:5]))
    yield "a thin stream", streamed(functools.partial(shapes.portraits, 1500, 0.5), 256)
    yield "rectified noise", fitted(rectified)
    yield "templated texts", fitted(templated)
    yield "digits", fitted(real(bundled("data"), "digits"))
    yield from ((name, fitted(make)) for name, make in WIDE.items())
    for name in ("embeddings/banking77", "news20_minilm"):
        for kind in ("20% copies of three rows", "Ten cells of -99999"):
            yield f"{name}, {kind}", fitted(dirty(real(folder, name), kind))


def zigzag(seed: int) -> float:
    """Five blobs in a zigzag among 20 columns, sampled from one component. The figure is the components' ARI."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(500) % 5
    x = rng.normal(size=(500, 20))
    x[:, 0] += 12 * y
    x[:, -1] -= 12 * (y % 2)
    model = bnp.DPMixture().fit(x, bnp.HybridGibbs(sweeps=40, init="one"), seed=seed, progress=False)
    return ari(y, model.predict(x, "component"))


def sampled(folder: Path) -> Iterator[Case]:
    yield "a zigzag of five blobs, sampled", zigzag


PARTS = {"narrow": narrow, "streams": streams, "splits": splits, "wide": wide, "sampled": sampled}


class Rule(NamedTuple):
    name: str
    case: str  # of any part
    off: dict[str, Any]  # what to put in the place of which constants and functions of the package, to switch it off


def nothing(*arguments: Any, **options: Any) -> None:
    return None


_VALLEYS = "engines.top_down.valleys"
_DISCOVERY = "engines.top_down.discovery"
_LEARNER = "engines.top_down.learner"
_TREE = "engines.bottom_up.hierarchy"
_GRID = "a grid of 2,500"
_LINE = "a line in 30 columns"
_ONE_PASS = "density of mnist_pca20, one pass"
_SMALL = "minibatches of 20"
RULES = [
    Rule("Thin components may have a deeper dip", "spirals", {f"{_VALLEYS}._RIPPLE_PER_ELONGATION": 0}),
    Rule("Many rows show a shallower valley", "two modes in one column", {f"{_VALLEYS}._RIPPLE_OF_ONE_ROW": np.inf}),
    Rule("Groups must also overlap", "fashion_embed", {f"{_VALLEYS}._LIFT": 1e-300}),
    Rule("Thin components need less overlap", "tables/pendigits", {f"{_VALLEYS}._LIFT_PER_ELONGATION": 0}),
    Rule("A valley counts from halfway between the peaks", "battery/jain", {f"{_VALLEYS}._TOWARD_HIGHER_PEAK": 0}),
    Rule("Narrow rows get more seeds", "density of sda_synthetic, one pass", {f"{_DISCOVERY}._CHEAP_VALUES": 0}),
    Rule("New components are swept twice", _ONE_PASS, {f"{_DISCOVERY}._LOCAL_PASSES": 0}),
    Rule("Clumped seeds give way to Ward's", _GRID, {f"{_DISCOVERY}._CLUMPED": np.inf}),
    Rule("Ward's seeds try many sizes", _GRID, {f"{_DISCOVERY}._WARD_SCALES": 1}),
    Rule("A second start has large seeds", _LINE, {f"{_DISCOVERY}._MOST_LARGE_SEEDS": 0}),
    Rule("The first components are coarsened", _LINE, {f"{_DISCOVERY}._coarsen": nothing}),
    Rule("The first minibatch is several batches", _GRID, {f"{_LEARNER}._MOST_FIRST_BATCHES": 1}),
    Rule("The first prior is fitted until it settles", _GRID, {"posterior.mixture._PRIOR_ROUNDS": 1}),
    Rule(
        "Novel rows are confirmed by the predictive density",
        "density of mnist_pca20, minibatches of 200",
        {f"{_LEARNER}._confirmed": lambda posterior, rows, suspects: suspects.clone()},
    ),
    Rule("A component's new rows may part from it", "mnist_embed, sorted", {f"{_LEARNER}._better_apart": nothing}),
    Rule("A young posterior iterates", "close blobs, minibatches of 50", {f"{_LEARNER}._YOUNG_SHARE": np.inf}),
    Rule("A trial that has not paid begins again", _SMALL, {"engines.top_down.trials._TRIAL_ROUNDS": np.inf}),
    Rule("Proposals outweigh a strong prior", _SMALL, {"posterior.mixture._OVER_PRIOR": 0}),
    Rule(
        "A stream starts again from its early rows", "two rows at a time", {"models.warm_up.rows_needed": lambda _: 0}
    ),
    Rule(
        "Burn-in judges a split with refitted priors",
        "a zigzag of five blobs, sampled",
        {"inference.mcmc.exact_moves.Moves._pays_after_refitting": nothing},
    ),
    Rule(
        "A giant must beat a start from single rows",
        "a thin stream",
        {f"engines.bottom_up.priors.{name}": np.inf for name in ("_GIANT", "_LARGE")},
    ),
    Rule("Scales differ only beyond chance", "rectified noise", {"families.shared_covariance._CHANCE": 0}),
    Rule("The tree stresses the means' main directions", "embeddings/agnews", {f"{_TREE}._EMPHASIS": 0}),
    Rule("Contacts fall off by each one's own scale", "tables/satimage", {"clusters.contacts._FALL": 0}),
    Rule("The points' sphere has a height", "mnist_pca50", {f"{_TREE}._HEIGHT": 0}),
    Rule("Islands rival the tree's levels", "1,000 clusters", {f"{_TREE}._PIECES": 1e9}),
    Rule("Fine levels are discounted", "encoders/ami_xvector_stream", {"clusters.levels._DISCOUNT": 0}),
    Rule("A clear fine peak beats a higher coarse one", "encoders/pets_clip", {"clusters.levels._CLEAR": np.inf}),
    Rule("Near copies make a fine peak less clear", "templated texts", {f"{_TREE}._independence": lambda *_: 1.0}),
]


def rules(folder: Path) -> None:
    """Each rule's case on the first seed."""
    cases = {name: figure for part in PARTS.values() for name, figure in part(folder)}
    with_rules = functools.cache(lambda case: cases[case](SEEDS[0]))
    header("Rule", "Case", "ARI or density", "Without the rule")
    for rule in RULES:
        with contextlib.ExitStack() as patches:
            for name, replacement in rule.off.items():
                patches.enter_context(mock.patch(f"torchbnp.{name}", replacement))
            without = cases[rule.case](SEEDS[0])
        row(rule.name, rule.case, with_rules(rule.case), without)


def spreads(part: str, folder: Path) -> None:
    header(part, "ARI or density: mean", "Lowest", "Highest")
    for case, score in PARTS[part](folder):
        scores = [score(seed) for seed in SEEDS]
        row(case, float(np.mean(scores)), min(scores), max(scores))


if __name__ == "__main__":
    options = arguments(__doc__, [*PARTS, "rules"])
    for part in options.only:
        if part == "rules":
            rules(options.data)
        else:
            spreads(part, options.data)
