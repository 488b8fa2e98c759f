"""Ward's (1963) agglomeration along a graph of neighbours, and the best cut of its forest.

Both are sequential, so they are compiled with Numba. Import this only when it is needed.
"""

import heapq

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray
# A merge this close to the cheapest is made at once, which saves most of the measuring.
_SLACK = 1.02


@compiled(fastmath=True)
def _squared_distance(a: Array, b: Array) -> float:
    total = np.float32(0.0)
    for column in range(len(a)):
        gap = a[column] - b[column]
        total += gap * gap
    return float(total)


@compiled()
def _root(parents: Array, item: int) -> int:
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = parents[item]
    return item


@compiled()
def _relist(
    item: int,
    listed: Array,
    means: Array,
    weights: Array,
    parents: Array,
    nearest: Array,
    costs: Array,
) -> None:
    """Write into ``nearest`` the groups of ``listed`` items that are cheapest to merge with.

    They are in order of cost, and padded with -1.
    """
    nearest[:] = -1
    costs[:] = np.inf
    for i in range(len(listed)):
        if listed[i] < 0:
            continue
        other = listed[i] = _root(parents, listed[i])
        repeated = other == item
        for earlier in range(i):
            repeated |= listed[earlier] == other
        if repeated:
            continue
        distance = _squared_distance(means[item], means[other])
        cost = distance / (1 / weights[item] + 1 / weights[other])
        for place in range(len(nearest)):
            if cost < costs[place]:
                cost, costs[place] = costs[place], cost
                other, nearest[place] = nearest[place], other


@compiled(nogil=True)
def agglomerate(means: Array, weights: Array, neighbors: Array) -> tuple[Array, Array]:
    """Merge M items, cheapest first, for as long as any has a neighbour left.

    The last F items have (F, any) ``neighbors``. Those before them may take others, but never each
    other. (M, D) float32 ``means`` and (M,) ``weights`` are changed in place: a group's are found
    at its lowest item.

    Returns the (J, 2) items that each merge kept and removed, and (J, 3): the weight of the group
    that it made, the squared length of its mean, and what it added to the sum of squared distances
    from the means.
    """
    size = len(weights)
    free, width = neighbors.shape
    fixed = size - free
    parents = np.arange(size)
    origin = np.zeros_like(means[0])
    joins = np.empty((free, 2), np.int64)
    made = np.empty((free, 3))
    count = 0
    listed = np.empty(2 * width, np.int64)
    costs = np.empty(width)
    queue = [(0.0, item) for item in range(fixed, size)]
    while queue:
        item = heapq.heappop(queue)[1]
        if parents[item] != item:
            continue
        nearest = neighbors[item - fixed]
        listed[:width] = nearest
        _relist(item, listed[:width], means, weights, parents, nearest, costs)
        while nearest[0] >= 0 and (not queue or costs[0] <= _SLACK * queue[0][0]):
            keeper = min(item, nearest[0])
            leaver = max(item, nearest[0])
            weights[keeper] += weights[leaver]
            share = np.float32(weights[leaver] / weights[keeper])
            for column in range(means.shape[1]):
                means[keeper, column] += share * (means[leaver, column] - means[keeper, column])
            parents[leaver] = keeper
            joins[count, 0] = keeper
            joins[count, 1] = leaver
            made[count, 0] = weights[keeper]
            made[count, 1] = _squared_distance(means[keeper], origin)
            made[count, 2] = costs[0]
            count = count + 1
            if keeper != item:
                # The keeper is in the queue already, under a cost no higher than its new one.
                if keeper >= fixed:
                    listed[:width] = nearest
                    listed[width:] = neighbors[keeper - fixed]
                    _relist(
                        keeper,
                        listed,
                        means,
                        weights,
                        parents,
                        neighbors[keeper - fixed],
                        costs,
                    )
                nearest[0] = -1
            else:
                listed[:width] = nearest
                listed[width:] = neighbors[leaver - fixed]
                _relist(item, listed, means, weights, parents, nearest, costs)
        if nearest[0] >= 0:
            heapq.heappush(queue, (costs[0], item))
    return joins[:count], made[:count]


@compiled()
def accumulate(joins: Array, leaves: Array, added: Array) -> Array:
    """For each merge, its group's sum of (M,) ``leaves`` and of what the (J,) merges ``added``."""
    totals = leaves.copy()
    result = np.empty(len(joins))
    for merge in range(len(joins)):
        totals[joins[merge, 0]] += totals[joins[merge, 1]] + added[merge]
        result[merge] = totals[joins[merge, 0]]
    return result


@compiled()
def best_cut(joins: Array, scores: Array) -> tuple[Array, Array]:
    """The groups with the highest total score.

    The (M + J,) ``scores`` are those of the items and then of the merged groups.

    Returns, for each of the M items, the smallest index in its group; and the positions of the
    chosen groups in ``scores``.
    """
    size = len(scores) - len(joins)
    best = scores[:size].copy()
    whole = np.empty(len(joins), np.bool_)
    for merge in range(len(joins)):
        apart = best[joins[merge, 0]] + best[joins[merge, 1]]
        whole[merge] = scores[size + merge] >= apart
        best[joins[merge, 0]] = max(scores[size + merge], apart)
    labels = np.arange(size)
    nodes = np.arange(size)
    for merge in range(len(joins) - 1, -1, -1):
        keeper, leaver = joins[merge]
        if whole[merge] and nodes[keeper] < size:
            nodes[keeper] = size + merge
        if nodes[keeper] >= size:
            labels[leaver] = labels[keeper]
            nodes[leaver] = nodes[keeper]
    return labels, nodes[labels == np.arange(size)]
