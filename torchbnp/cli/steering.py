"""The keys by which a user steers a mixture's clusters: the level, names, and known labels."""

import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch

from torchbnp._checks import positive, whole
from torchbnp.cli import outputs
from torchbnp.distributed.group import Group
from torchbnp.io.folders import expanded
from torchbnp.io.layout import listed
from torchbnp.models.base import Model
from torchbnp.models.mixture import DPMixture
from torchbnp.report import sheets


def check_keys(settings: dict[str, Any], model: Model[Any]) -> None:
    """Refuse now what would otherwise fail after the fit."""
    given = {key: settings[key] for key in ("n_clusters", "min_cluster_size", "names_path")}
    given["data.known_labels"] = settings["data"]["known_labels"]
    for key, value in given.items():
        if value is not None and not isinstance(model, DPMixture):
            raise ValueError(f"{key} is for mixtures, and this model is an {type(model).__name__}")
    if settings["names_path"] is not None and settings["model_path"] is None:
        raise ValueError("names_path names the clusters of a saved model; give that as model_path")
    if settings["min_cluster_size"] is not None:
        positive("min_cluster_size", settings["min_cluster_size"])
    count = settings["n_clusters"]
    if isinstance(count, list):
        if len(count) != 2 or whole("n_clusters", count[0]) > whole("n_clusters", count[1]):
            raise ValueError(f"a range of n_clusters is [fewest,most]; got {count}")
    elif count is not None:
        whole("n_clusters", count)


def asks_for_level(settings: dict[str, Any]) -> bool:
    return settings["n_clusters"] is not None or settings["min_cluster_size"] is not None


def cut_after_fit(model: Model[Any], settings: dict[str, Any], group: Group) -> None:
    """As far as the model allows, since too large a number is no reason to throw a fit away."""
    if not asks_for_level(settings) or not isinstance(model, DPMixture):
        return
    if settings["model_path"] is not None:
        note = "n_clusters and min_cluster_size group all rows afresh; without them an update keeps the clusters"
        outputs.say(group, f"note: {note}", sys.stderr)
    count = settings["n_clusters"]
    min_size = settings["min_cluster_size"]
    try:
        model.cut(count, min_size=min_size)
    except ValueError as error:
        most = count[1] if isinstance(count, list) else count
        if most is None:
            raise
        outputs.say(group, f"note: {error}", sys.stderr)
        model.cut(min(most, _most_clusters(model, min_size)), min_size=min_size)


def _most_clusters(model: DPMixture, min_size: float | None) -> int:
    """The largest count that ``cut`` can give, by bisection."""
    possible = 1
    impossible = model.n_components + 1
    while impossible - possible > 1:
        middle = (possible + impossible) // 2
        try:
            model.cut(middle, min_size=min_size)
            possible = middle
        except ValueError:
            impossible = middle
    return possible


def apply_names(model: Model[Any], settings: dict[str, Any], group: Group) -> dict[str, str]:
    """Give the clusters the names in ``names_path``, which only rank 0 need have. Returns those, by id."""
    if settings["names_path"] is None or not isinstance(model, DPMixture):
        return {}
    path = expanded(str(settings["names_path"]))
    with group.together():
        names = _read_names(path) if group.rank == 0 else None
    names = group.gather_json(names)[0]
    with group.together():
        n_clusters = model.n_clusters
        _rename(model, {int(cluster): name for cluster, name in names.items()}, path)
        if model.n_clusters < n_clusters and asks_for_level(settings):
            raise ValueError(f"n_clusters or min_cluster_size would undo the merges in {path}; leave those keys out")
    return names


def _read_names(path: Path) -> dict[str, str]:
    if path.is_dir():
        path = path / "clusters.csv"
    names: dict[str, str] = {}
    for line in sheets.read(path, ("cluster_id", "name")):
        name = line["name"].strip()
        cluster = line["cluster_id"].strip().removesuffix(".0")
        if not name:
            continue
        if not cluster.isdecimal():
            raise ValueError(f"{path}: the cluster_id of {name!r} is {cluster!r}, which is no whole number")
        if names.setdefault(str(int(cluster)), name) != name:
            raise ValueError(f"{path} gives cluster_id {cluster} more than one name")
    if not names:
        raise ValueError(f"the name column of {path} is all blank; type a name beside some clusters, and save the file")
    return names


def _rename(model: DPMixture, names: dict[int, str], path: Path) -> None:
    """Clusters that end with one name are merged, under the id of the largest."""
    present = dict(zip(model.cluster_ids.tolist(), model.cluster_names, strict=True))
    # A file that has been applied before still lists the ids that it merged away.
    unknown = [cluster for cluster, name in names.items() if cluster not in present and name not in present.values()]
    if unknown:
        raise ValueError(f"{path} names the cluster_id {listed(unknown)}, which the model does not have")
    sizes = torch.bincount(model.component_clusters.cpu(), model.counts.cpu())
    by_name = defaultdict(list)
    for cluster in model.cluster_ids.cpu()[sizes.argsort(descending=True, stable=True)].tolist():
        name = names.get(cluster, present[cluster])
        if name is not None:
            by_name[name].append(cluster)
        if present[cluster] not in (None, name):
            model.rename_cluster(cluster, None)  # first, so that two clusters can swap names
    for name, clusters in by_name.items():
        if len(clusters) > 1:
            model.merge_clusters(clusters)
        if len(clusters) > 1 or present[clusters[0]] != name:
            model.rename_cluster(clusters[0], name)
