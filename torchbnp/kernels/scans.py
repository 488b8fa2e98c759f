"""The scans that must visit one row at a time, compiled with Numba. Import this only when one is needed.

Compiled code is cached by file, so all functions that call each other are in this one.
"""

import math

import numpy as np

from torchbnp.kernels.compiled import compiled
from torchbnp.kernels.forms import AXIS_ALIGNED, BERNOULLI, CHOLESKY, MULTINOMIAL

Array = np.ndarray
_LOG_PI = math.log(math.pi)


@compiled()
def refresh(kind: int, state: Array, shared: Array, width: int) -> None:
    """Recompute the part of the log predictive density that does not depend on the row."""
    if kind == CHOLESKY:
        dof, free = state[0], state[0] + 2 - width
        total = math.lgamma((dof + 1) / 2) - math.lgamma(free / 2) - (width - 1) * _LOG_PI / 2
        for i in range(1, width):
            total -= math.log(state[2 + i * width + i])
        state[1] = total + free / 2 * math.log1p(1 / state[2] ** 2)
    elif kind == AXIS_ALIGNED:
        scales = state[3 + width :]
        size = width // len(scales)
        total = len(scales) * (math.lgamma((state[0] + size) / 2) - math.lgamma(state[0] / 2))
        state[1] = total - size / 2 * np.log(scales).sum() - width / 2 * (math.log1p(1 / state[2]) + _LOG_PI)
    elif kind == BERNOULLI:
        state[1] = np.log1p(-state[2:] / (shared + state[0])).sum()


@compiled(fastmath={"reassoc", "contract"})
def score(kind: int, state: Array, shared: Array, columns: Array, values: Array, work: Array) -> float:
    """One row's log predictive density under one component."""
    width, total = len(values), 0.0
    if kind == CHOLESKY:
        for i in range(width):
            left, start = values[i], 2 + i * width
            for j in range(i):
                left -= state[start + j] * work[j]
            work[i] = left / state[start + i]
            total += work[i] ** 2
        return state[1] - (state[0] + 1) / 2 * math.log1p(total)
    if kind == AXIS_ALIGNED:
        groups = len(state) - 3 - width
        size, stretch = width // groups, 1 + 1 / state[2]
        for group in range(groups):
            squares = 0.0
            for i in range(group * size, (group + 1) * size):
                squares += (values[i] - state[3 + i]) ** 2
            total += math.log1p(squares / (stretch * state[3 + width + group]))
        return state[1] - (state[0] + size) / 2 * total
    if kind == MULTINOMIAL:
        length = 0.0
        for i in range(width):
            before = state[1 + columns[i]]
            total += math.log(before) if values[i] == 1 else math.lgamma(before + values[i]) - math.lgamma(before)
            length += values[i]
        return total + (-math.log(state[0]) if length == 1 else math.lgamma(state[0]) - math.lgamma(state[0] + length))
    for i in range(width):
        ones = state[2 + columns[i]]
        total += values[i] * math.log(ones / (shared[columns[i]] + state[0] - ones))
    return state[1] + total


@compiled()
def update(kind: int, state: Array, shared: Array, columns: Array, values: Array, work: Array, sign: float) -> None:
    """Add a row to a component, or with ``sign`` -1 take it out."""
    width = len(values)
    if kind == CHOLESKY:
        # A rank-one update or downdate of the factor, by Givens or hyperbolic rotations.
        work[:width] = values
        for i in range(width):
            old = state[2 + i * width + i]
            new = math.sqrt(max(old * old + sign * work[i] ** 2, 1e-15 * old * old))
            cosine, sine = new / old, work[i] / old
            state[2 + i * width + i] = new
            for j in range(i + 1, width):
                at = 2 + j * width + i
                state[at] = (state[at] + sign * sine * work[j]) / cosine
                work[j] = cosine * work[j] - sine * state[at]
        state[0] += sign
    elif kind == AXIS_ALIGNED:
        size, kappa = width // (len(state) - 3 - width), state[2]
        for i in range(width):
            gap, at = values[i] - state[3 + i], 3 + width + i // size
            state[at] = max(state[at] + sign * kappa / (kappa + sign) * gap * gap, 1e-15 * state[at])
            state[3 + i] += sign * gap / (kappa + sign)
        state[0] += sign * size
        state[2] += sign
    else:
        for i in range(width):
            state[(1 if kind == MULTINOMIAL else 2) + columns[i]] += sign * values[i]
        state[0] += sign * (values.sum() if kind == MULTINOMIAL else 1.0)
    refresh(kind, state, shared, width)


@compiled()
def pick(weights: Array, uniform: float) -> int:
    """The index whose share of the ``weights`` holds ``uniform``."""
    left, last = uniform * weights.sum(), 0
    for at in range(len(weights)):
        if weights[at] > 0:
            left, last = left - weights[at], at
            if left < 0:
                break
    return last


@compiled()
def free_slot(states: Array, counts: Array, used: int, prior: Array) -> tuple[Array, Array, int]:
    """A component with no rows, set to the prior. The arrays double when they are full."""
    slot = 0
    while slot < used and counts[slot] > 0:
        slot += 1
    if slot == len(counts):
        states = np.concatenate((states, np.empty_like(states)))
        counts = np.concatenate((counts, np.zeros_like(counts)))
    states[slot] = prior
    return states, counts, slot


@compiled(nogil=True)
def restaurant(
    kind: int, offsets: Array, columns: Array, values: Array, states: Array, shared: Array,
    counts: Array, labels: Array, outside: Array, alpha: float, discount: float, uniforms: Array,
) -> None:  # fmt: skip
    """One collapsed Gibbs scan of a Chinese restaurant, which rewrites ``labels``.

    The last of the ``states`` is the prior, with a count of 0. A row may also leave the restaurant, for the label -1,
    with the log odds ``outside``.
    """
    width = offsets[1] - offsets[0]
    for state in states:
        refresh(kind, state, shared, width)
    prior, used, seated = states[-1].copy(), len(states) - 1, counts.sum()
    work, scores = np.empty(width), np.empty(len(states) + 2)
    for row in range(len(labels)):
        own, row_values = columns[offsets[row] : offsets[row + 1]], values[offsets[row] : offsets[row + 1]]
        if labels[row] >= 0:
            counts[labels[row]] -= 1
            seated -= 1
            if counts[labels[row]] > 0:
                update(kind, states[labels[row]], shared, own, row_values, work, -1.0)
        if len(scores) < used + 2:
            scores = np.empty(2 * used + 2)
        tables = 0
        for at in range(used):
            scores[at + 2] = -np.inf
            if counts[at] > 0:
                tables += 1
                scores[at + 2] = math.log(counts[at] - discount) + score(
                    kind, states[at], shared, own, row_values, work
                )
        scores[0] = outside[row] + (math.log(alpha + seated) if seated else 0.0)
        scores[1] = (math.log(alpha + discount * tables) if seated else 0.0) + score(
            kind, prior, shared, own, row_values, work
        )
        best = scores[: used + 2].max()
        for at in range(used + 2):
            scores[at] = math.exp(scores[at] - best)
        chosen = pick(scores[: used + 2], uniforms[row]) - 2
        if chosen == -1:
            states, counts, chosen = free_slot(states, counts, used, prior)
            used = max(used, chosen + 1)
        labels[row] = max(chosen, -1)
        if chosen >= 0:
            update(kind, states[chosen], shared, own, row_values, work, 1.0)
            counts[chosen] += 1
            seated += 1


@compiled(nogil=True)
def franchise(
    kind: int, offsets: Array, columns: Array, values: Array, states: Array, shared: Array,
    starts: Array, labels: Array, table: Array, lookup: Array, shifts: Array, weights: Array, tail_counts: Array,
    anchors: Array, priorities: Array, alpha: float, gamma: float, leading: bool, rng: np.random.Generator,
) -> Array:  # fmt: skip
    """Reseat the customers of some restaurants, rewriting ``labels``, and return the number of tables of each dish.

    Restaurant j has the customers from ``starts[j]``. Labels below J = len(anchors) are instantiated dishes, under
    which customer i has the density ``table[lookup[i]] * exp(shifts[i])``. Higher labels are the collapsed tail, whose
    ``states`` end with the prior; only ``leading`` restaurants see it. ``weights`` are the top-level weights of all
    those dishes, and last of the unused ones.
    """
    heads, used, unused = len(anchors), len(states) - 1, weights[-1]
    width = offsets[1] - offsets[0] if leading else 0
    for state in states[: len(states) * leading]:
        refresh(kind, state, shared, width)
    prior, work, room = states[-1].copy(), np.empty(width), heads + len(states) + (len(labels) if leading else 0)
    beta, own, tables, chances = np.zeros(room), np.zeros(room), np.zeros(room), np.empty(room)
    for k in range(heads + used):
        beta[k] = weights[k]
    for group in range(len(priorities)):
        customers = range(starts[group], starts[group + 1])
        for i in customers:
            own[labels[i]] += 1
        for i in customers:
            old = labels[i]
            if old < heads and own[old] == 1 and anchors[old] == priorities[group]:
                continue
            own[old] -= 1
            for k in range(heads):
                chances[k] = (own[k] + alpha * beta[k]) * table[lookup[i], k] * (anchors[k] <= priorities[group])
            if not leading:
                labels[i] = pick(chances[:heads], rng.random())
                own[labels[i]] += 1
                continue
            row_columns, row_values = columns[offsets[i] : offsets[i + 1]], values[offsets[i] : offsets[i + 1]]
            if old >= heads:
                tail_counts[old - heads] -= 1
                if tail_counts[old - heads]:
                    update(kind, states[old - heads], shared, row_columns, row_values, work, -1.0)
                else:
                    unused, beta[old] = unused + beta[old], 0.0
            best = shifts[i] if heads else -np.inf
            for t in range(used + 1):
                chances[heads + t] = -np.inf
                if t == used or tail_counts[t]:
                    chances[heads + t] = score(
                        kind, prior if t == used else states[t], shared, row_columns, row_values, work
                    )
                    best = max(best, chances[heads + t])
            scale = math.exp(shifts[i] - best) if heads else 0.0
            for k in range(heads + used + 1):
                weight = alpha * unused if k == heads + used else own[k] + alpha * beta[k]
                chances[k] = chances[k] * scale if k < heads else weight * math.exp(chances[k] - best)
            new = pick(chances[: heads + used + 1], rng.random())
            if new == heads + used:
                states, tail_counts, slot = free_slot(states, tail_counts, used, prior)
                left = (1 - rng.random()) ** (1 / gamma)
                new, used = heads + slot, max(used, slot + 1)
                beta[new], unused = unused * (1 - left), unused * left
            if new >= heads:
                update(kind, states[new - heads], shared, row_columns, row_values, work, 1.0)
                tail_counts[new - heads] += 1
            labels[i] = new
            own[new] += 1
        for i in customers:
            own[labels[i]] = 0
    # Given the dishes, each customer opens a table as in a Chinese restaurant (Antoniak 1974).
    for group in range(len(priorities)):
        for i in range(starts[group], starts[group + 1]):
            k = labels[i]
            tables[k] += own[k] == 0 or rng.random() * (own[k] + alpha * beta[k]) < alpha * beta[k]
            own[k] += 1
        for i in range(starts[group], starts[group + 1]):
            own[labels[i]] = 0
    return tables[: heads + used]
