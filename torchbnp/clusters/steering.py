"""Clusters that agree with the known labels: one for each label, and others for the classes that have none."""

from typing import Any

import numpy as np

from torchbnp.clusters.flow import Overlaps, heaviest
from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.clusters.known import Known
from torchbnp.clusters.spreading import Walk, with_own_labels
from torchbnp.clusters.state import ClusterState

_LEVELS_TRIED = 40
_SMOOTHING = 0.25  # of the levels' scores, in the log of the count
_AS_GOOD = 0.25  # standard errors
_LABELS_EXPECTED = 2.0  # in a group that has none, beyond which it is another class and not just unlucky
_FEW_SINGLES = 0.05  # the share of labels seen only once, which estimates that of unseen classes (Good 1953)
# The labels leave out whole classes if this share of the rows is in groups without one, and their coverage is short
# by so many standard errors. Either alone also comes of classes of unequal sizes.
_UNLABELLED = 0.2
_SHORT = 1.5
_CAUTION = 0.75  # of the rows that labelled classes are then thought to have, the share that gets their names


def classes_and_groups(known: Known, hierarchy: Hierarchy, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's class, or -1; and its group at the level that the labels suggest: (K,) each."""
    walk = Walk(hierarchy, counts)
    classes = known.classes()[1]
    held_out = walk.held_out(known.components, classes)
    components = known.components[~held_out.is_doubtful]
    classes = classes[~held_out.is_doubtful]
    groups = hierarchy.tree.groups(_best_count(hierarchy, components, classes))

    sizes = np.bincount(groups, counts)
    is_empty = np.bincount(groups[components], minlength=len(sizes)) == 0
    is_apart = is_empty[groups]
    is_short = held_out.coverage < 1 - _SHORT / len(classes) ** 0.5
    # So few labels must have missed classes by chance, and then every group without one stays apart.
    is_sparse = np.sum(np.bincount(classes) == 1) > _FEW_SINGLES * len(classes)
    if hierarchy.by_valleys:
        islands = hierarchy.tree.groups(hierarchy.automatic)
        is_apart &= ~np.isin(islands, islands[components])
        is_apart |= _lack_labels(islands, components, counts)  # however coarse the level is
    elif not is_sparse and is_short and sizes[is_empty].sum() > _UNLABELLED * sizes.sum():
        order = np.argsort(-walk.spread(components, classes).total, kind="stable")
        is_apart[order] |= counts[order].cumsum() > _CAUTION * held_out.coverage * counts.sum()
    elif not is_sparse:
        is_apart = _lack_labels(groups, components, counts)

    classes_of = _spread_within(walk, groups, components, classes)
    return with_own_labels(np.where(is_apart, -1, classes_of), components, classes), groups


def _lack_labels(groups: np.ndarray, components: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A (K,) mask of the components whose group has no label, and is too large for that to be bad luck."""
    sizes = np.bincount(groups, counts)
    is_empty = np.bincount(groups[components], minlength=len(sizes)) == 0
    expected = sizes * len(components) / sizes[~is_empty].sum()
    return (is_empty & (expected > _LABELS_EXPECTED))[groups]


def _spread_within(walk: Walk, groups: np.ndarray, components: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each component's class. One that the walk does not reach has the commonest in its group, or -1."""
    commonest = heaviest(groups[components], classes, np.ones(len(classes)), int(groups.max()) + 1)[0]
    best = walk.spread(components, classes, evenly=True).best
    return np.where(best >= 0, best, commonest[groups])


def _best_count(hierarchy: Hierarchy, components: np.ndarray, classes: np.ndarray) -> int:
    """Of the levels that group the labelled rows about as well as any, the nearest to the automatic one."""
    size = len(hierarchy.tree.joins) + 1
    counts = np.unique([*np.geomspace(1, size, _LEVELS_TRIED).round().astype(int), hierarchy.automatic])
    scores = np.array([_adjusted_rand(hierarchy.tree.groups(count)[components], classes) for count in counts])
    depths = np.log(counts)
    if not hierarchy.by_valleys:  # whose best level is sharp
        kernel = np.exp(-0.5 * np.square((depths[:, None] - depths) / _SMOOTHING))
        scores = kernel @ scores / kernel.sum(1)
    is_good = scores >= scores.max() - _AS_GOOD * abs(scores.max()) / len(classes) ** 0.5
    return int(counts[is_good][np.abs(depths[is_good] - np.log(hierarchy.automatic)).argmin()])


def _adjusted_rand(groups: np.ndarray, classes: np.ndarray) -> float:
    def pairs(sizes: np.ndarray) -> float:
        return float(sizes @ (sizes - 1.0))

    in_both = pairs(Overlaps.of(groups, classes, np.ones(len(classes))).weights)
    in_groups = pairs(np.bincount(groups))
    in_classes = pairs(np.bincount(classes))
    by_chance = in_groups * in_classes / max(pairs(np.array([len(classes)])), 1.0)
    return (in_both - by_chance) / max((in_groups + in_classes) / 2 - by_chance, 1e-9)


def with_names(state: ClusterState, classes_of: np.ndarray) -> ClusterState:
    """Name the clusters of the components that have one of the (K,) classes. No other keeps a label's name."""
    class_names = state.known.classes()[0]
    names = {cluster: name for cluster, name in state.ledger.names.items() if name not in class_names}
    classes, members = np.unique(classes_of, return_index=True)
    for place, cluster in zip(classes.tolist(), state.cluster_ids[members].tolist(), strict=True):
        if place >= 0:
            names[cluster] = class_names[place]
    return state.noting(names=names)


def amended(state: ClusterState, n_new: int, hierarchy: Hierarchy, counts: np.ndarray) -> ClusterState:
    """Obey the last ``n_new`` labels, and leave the clusters that they do not touch as they are.

    A cluster without a name goes to its labels. A named one gives up only the components that have other labels.
    """
    known = state.known
    class_names, classes = known.classes()
    is_used = ~Walk(hierarchy, counts).held_out(known.components, classes).is_doubtful
    is_used[: len(classes) - n_new] = False
    components = known.components[is_used]
    classes = classes[is_used]
    clusters = state.cluster_ids
    classes_of = _spread_within(Walk(hierarchy, counts, clusters), clusters, components, classes)
    is_free = np.isin(clusters, clusters[components]) & ~np.isin(clusters, list(state.ledger.names))
    classes_of = with_own_labels(np.where(is_free, classes_of, -1), components, classes)

    # A class goes to the cluster that has its name, or else takes the id of one that it has most of.
    places = {name: place for place, name in enumerate(class_names)}
    homes = np.full(len(class_names), -1)
    for cluster in np.unique(clusters).tolist():
        if state.ledger.names.get(cluster) in places:
            homes[places[state.ledger.names[cluster]]] = cluster
    owners, owned = heaviest(clusters[is_free], classes_of[is_free], counts[is_free], state.next_id)
    has_owner = owners >= 0
    largest = heaviest(owners[has_owner], np.flatnonzero(has_owner), owned[has_owner], len(homes))[0]
    homes = np.where(homes >= 0, homes, largest)
    has_class = classes_of >= 0
    homeless = np.intersect1d(np.flatnonzero(homes < 0), classes_of)
    homes[homeless] = state.next_id + np.arange(len(homeless))

    names = {int(homes[place]): class_names[place] for place in np.unique(classes_of[has_class]).tolist()}
    state = state.moved(np.where(has_class, homes[classes_of], clusters), counts)
    return state.noting(names=state.ledger.names | names)


def doubts(known: Known, hierarchy: Hierarchy, counts: np.ndarray) -> Any:
    """A ``pyarrow.Table`` of the labelled rows whose neighbours' labels point to another class, clearest first."""
    import pyarrow as pa

    class_names, classes = known.classes()
    held_out = Walk(hierarchy, counts).held_out(known.components, classes) if len(classes) else None
    order = classes[:0]
    suggested = classes[:0]
    support = np.zeros(0)
    if held_out is not None:
        differs = (held_out.suggested >= 0) & (held_out.suggested != classes) & (np.bincount(classes)[classes] > 1)
        order = np.flatnonzero(differs)[np.argsort(held_out.support[differs], kind="stable")]
        suggested = held_out.suggested[order]
        support = held_out.support[order]
    return pa.table(
        {
            "row": known.rows[order],
            "label": pa.array([known.labels[code] for code in known.codes[order]], pa.string()),
            "suggested": pa.array([class_names[place] for place in suggested], pa.string()),
            "support": support,
        }
    )
