"""Ward's (1963) agglomeration along a graph of neighbours, and the best cut of its forest.

Both are sequential, so they are compiled with Numba. Import this only when it is needed.
"""

import heapq

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray
_SLACK = 1.02  # a merge this close to the cheapest is made at once, which saves most of the measuring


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
def _relist(item: int, listed: Array, means: Array, weights: Array, parents: Array, own: Array, costs: Array) -> None:
    """Write the cheapest of the groups that hold ``listed`` items into ``own``, in order and padded with -1."""
    own[:], costs[:] = -1, np.inf
    for at in range(len(listed)):
        if listed[at] < 0:
            continue
        other = listed[at] = _root(parents, listed[at])
        repeated = other == item
        for earlier in range(at):
            repeated |= listed[earlier] == other
        if repeated:
            continue
        cost = _squared_distance(means[item], means[other]) / (1 / weights[item] + 1 / weights[other])
        for place in range(len(own)):
            if cost < costs[place]:
                cost, costs[place] = costs[place], cost
                other, own[place] = own[place], other


@compiled(nogil=True)
def agglomerate(means: Array, weights: Array, neighbors: Array) -> tuple[Array, Array]:
    """Merge M items, cheapest first, for as long as any has a neighbour left.

    The last F items have (F, any) ``neighbors``. Those before them may take others, but never each other.
    (M, D) float32 ``means`` and (M,) ``weights`` are changed in place: a group's are found at its lowest item.

    Returns the (J, 2) items that each merge kept and removed, and (J, 3): the weight of the group that it made, the
    squared length of its mean, and what it added to the sum of squared distances from the means.
    """
    size, (free, width) = len(weights), neighbors.shape
    fixed, parents, origin = size - free, np.arange(size), np.zeros_like(means[0])
    joins, made, count = np.empty((free, 2), np.int64), np.empty((free, 3)), 0
    listed, costs = np.empty(2 * width, np.int64), np.empty(width)
    queue = [(0.0, item) for item in range(fixed, size)]
    while queue:
        item = heapq.heappop(queue)[1]
        if parents[item] != item:
            continue
        own = neighbors[item - fixed]
        listed[:width] = own
        _relist(item, listed[:width], means, weights, parents, own, costs)
        while own[0] >= 0 and (not queue or costs[0] <= _SLACK * queue[0][0]):
            keeper, leaver = min(item, own[0]), max(item, own[0])
            weights[keeper] += weights[leaver]
            share = np.float32(weights[leaver] / weights[keeper])
            for column in range(means.shape[1]):
                means[keeper, column] += share * (means[leaver, column] - means[keeper, column])
            parents[leaver], joins[count, 0], joins[count, 1] = keeper, keeper, leaver
            made[count, 0], made[count, 1] = weights[keeper], _squared_distance(means[keeper], origin)
            made[count, 2], count = costs[0], count + 1
            if keeper != item:
                if keeper >= fixed:  # it is in the queue already, under a cost that is no higher than its new one
                    listed[:width], listed[width:] = own, neighbors[keeper - fixed]
                    _relist(keeper, listed, means, weights, parents, neighbors[keeper - fixed], costs)
                own[0] = -1
            else:
                listed[:width], listed[width:] = own, neighbors[leaver - fixed]
                _relist(item, listed, means, weights, parents, own, costs)
        if own[0] >= 0:
            heapq.heappush(queue, (costs[0], item))
    return joins[:count], made[:count]


@compiled()
def accumulate(joins: Array, leaves: Array, added: Array) -> Array:
    """For each merge, the sum of (M,) ``leaves`` in its group and of what the (J,) merges inside it ``added``."""
    totals, result = leaves.copy(), np.empty(len(joins))
    for at in range(len(joins)):
        totals[joins[at, 0]] += totals[joins[at, 1]] + added[at]
        result[at] = totals[joins[at, 0]]
    return result


@compiled()
def best_cut(joins: Array, scores: Array) -> tuple[Array, Array]:
    """The groups with the highest total of (M + J,) ``scores``, which are the items' and then the merged groups'.

    Returns each item's lowest fellow, (M,), and the places of the chosen groups in ``scores``.
    """
    size = len(scores) - len(joins)
    best, whole = scores[:size].copy(), np.empty(len(joins), np.bool_)
    for at in range(len(joins)):
        apart = best[joins[at, 0]] + best[joins[at, 1]]
        whole[at] = scores[size + at] >= apart
        best[joins[at, 0]] = max(scores[size + at], apart)
    labels, nodes = np.arange(size), np.arange(size)
    for at in range(len(joins) - 1, -1, -1):
        keeper, leaver = joins[at]
        if whole[at] and nodes[keeper] < size:
            nodes[keeper] = size + at
        if nodes[keeper] >= size:
            labels[leaver], nodes[leaver] = labels[keeper], nodes[keeper]
    return labels, nodes[labels == np.arange(size)]
