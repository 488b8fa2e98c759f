"""The scans that must visit one row at a time, compiled with Numba. Import this only when one is needed.

Compiled code is cached by file, so all functions that call each other are in this one.
"""

import math

import numpy as np

from torchbnp.kernels.compiled import compiled
from torchbnp.kernels.forms import AXIS_ALIGNED, BERNOULLI, CHOLESKY, MIXED, MULTINOMIAL, NO_COLUMNS

Array = np.ndarray
_LOG_PI = math.log(math.pi)


@compiled(fastmath={"reassoc", "contract"})
def _factorize(state: Array, shared: Array, width: int, blurs: float) -> float:
    """Factorise the natural matrix plus ``blurs`` rows' rounding. Returns half of the scale's log determinant."""
    factor, matrix, total = state[2:], state[2 + width * width :], 0.0
    for i in range(width):
        row = factor[i * width :]
        for j in range(i + 1):
            other, inner = factor[j * width :], 0.0
            for k in range(j):
                inner += row[k] * other[k]
            entry = matrix[i * width + j]
            row[j] = (
                (entry - inner) / other[j]
                if j < i
                else math.sqrt(max(entry + blurs * shared[i] - inner, 1e-15 * entry))
            )
        total += math.log(row[i]) if i else 0.0
    return total


@compiled()
def _refresh(kind: int, state: Array, shared: Array, width: int) -> None:
    if kind == CHOLESKY:
        dof, free = state[0], state[0] + 2 - width
        total = math.lgamma((dof + 1) / 2) - math.lgamma(free / 2) - (width - 1) * _LOG_PI / 2
        before = _factorize(state, shared, width, 0.0)
        after = _factorize(state, shared, width, 1.0) if shared[-1] else before
        state[1] = total - after - dof * (after - before) + free / 2 * math.log1p(1 / state[2] ** 2)
    elif kind == AXIS_ALIGNED:
        scales = state[3 + width :]
        size = width // len(scales)
        total = len(scales) * (math.lgamma((state[0] + size) / 2) - math.lgamma(state[0] / 2))
        for group, scale in enumerate(scales):
            total -= (size * math.log(scale) + (state[0] + size) * math.log1p(shared[group] / scale)) / 2
        state[1] = total - width / 2 * (math.log1p(1 / state[2]) + _LOG_PI)
    elif kind == BERNOULLI:
        state[1] = np.log1p(-state[2:] / (shared + state[0])).sum()


@compiled(fastmath={"reassoc", "contract"})
def _score(kind: int, state: Array, shared: Array, columns: Array, values: Array, work: Array) -> float:
    width, total = len(values), 0.0
    if kind == NO_COLUMNS:
        return total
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
            total += math.log1p(squares / (stretch * (state[3 + width + group] + shared[group])))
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
def _update(kind: int, state: Array, shared: Array, columns: Array, values: Array, sign: float) -> None:
    width = len(values)
    if kind == CHOLESKY:
        # A row's rounding has full rank, so no rotation of the factor can stand in for a new one.
        matrix = state[2 + width * width :]
        for i in range(width):
            for j in range(i + 1):
                matrix[i * width + j] += sign * values[i] * values[j]
            matrix[i * width + i] += sign * shared[i]
        state[0] += sign
    elif kind == AXIS_ALIGNED:
        size, kappa = width // (len(state) - 3 - width), state[2]
        for group, blur in enumerate(shared):
            squares, at = 0.0, 3 + width + group
            for i in range(group * size, (group + 1) * size):
                gap = values[i] - state[3 + i]
                squares += gap * gap
                state[3 + i] += sign * gap / (kappa + sign)
            state[at] = max(state[at] + sign * (kappa / (kappa + sign) * squares + blur), 1e-15 * state[at])
        state[0] += sign * size
        state[2] += sign
    elif kind != NO_COLUMNS:
        for i in range(width):
            state[(1 if kind == MULTINOMIAL else 2) + columns[i]] += sign * values[i]
        state[0] += sign * (values.sum() if kind == MULTINOMIAL else 1.0)
    _refresh(kind, state, shared, width)


@compiled()
def _layout(state: Array, shared: Array, width: int) -> tuple[int, int, int, int, Array]:
    """Of a mixed form: the Gaussian's columns and state size, V, H, and the Gaussian's own ``shared``."""
    variables, levels, amounts = int(shared[-3]), int(shared[-2]), int(shared[-1])
    size = len(state) - variables - levels - 5 * amounts
    return width - variables - amounts, size, variables, amounts, shared[amounts:-3]


@compiled()
def refresh(kind: int, state: Array, shared: Array, width: int) -> None:
    """Recompute the part of ``score`` that does not depend on the row."""
    if kind < MIXED:
        _refresh(kind, state, shared, width)
        return
    head, size, _, amounts, own = _layout(state, shared, width)
    _refresh(kind - MIXED, state[:size], own, head)
    for h in range(amounts):
        _refresh(AXIS_ALIGNED, state[size + 5 * h : size + 5 * h + 5], shared[h : h + 1], 1)


@compiled()
def score(kind: int, state: Array, shared: Array, columns: Array, values: Array, work: Array) -> float:
    """What one row adds to a component's log evidence: its log predictive density, less the cost of its rounding."""
    if kind < MIXED:
        return _score(kind, state, shared, columns, values, work)
    head, size, variables, amounts, own = _layout(state, shared, len(values))
    total, counts = _score(kind - MIXED, state[:size], own, columns, values[:head], work), state[size + 5 * amounts :]
    for h in range(amounts):
        value = values[head + h : head + h + 1]
        if not math.isnan(value[0]):
            total += _score(
                AXIS_ALIGNED, state[size + 5 * h : size + 5 * h + 5], shared[h : h + 1], columns, value, work
            )
    for v in range(variables):
        level = int(values[head + amounts + v])
        if level >= 0:
            total += math.log(counts[variables + level] / counts[v])
    return total


@compiled()
def update(kind: int, state: Array, shared: Array, columns: Array, values: Array, sign: float) -> None:
    """Add a row to a component, or with ``sign`` -1 take it out."""
    if kind < MIXED:
        _update(kind, state, shared, columns, values, sign)
        return
    head, size, variables, amounts, own = _layout(state, shared, len(values))
    _update(kind - MIXED, state[:size], own, columns, values[:head], sign)
    for h in range(amounts):
        value = values[head + h : head + h + 1]
        if not math.isnan(value[0]):
            _update(AXIS_ALIGNED, state[size + 5 * h : size + 5 * h + 5], shared[h : h + 1], columns, value, sign)
    counts = state[size + 5 * amounts :]
    for v in range(variables):
        level = int(values[head + amounts + v])
        if level >= 0:
            counts[v] += sign
            counts[variables + level] += sign


@compiled()
def _copy(source: Array, target: Array) -> None:
    for at in range(len(source)):
        target[at] = source[at]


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
    """Collapsed Gibbs steps in a Chinese restaurant, one for each of the ``uniforms``, which rewrite ``labels``.

    The last of the ``states`` is the prior, with a count of 0. A row may also leave the restaurant, for the label -1,
    with the log odds ``outside``.
    """
    width = offsets[1] - offsets[0]
    for state in states:
        refresh(kind, state, shared, width)
    prior, used, seated = states[-1].copy(), len(states) - 1, counts.sum()
    work, scores = np.empty(width), np.empty(len(states) + 2)
    # Most rows go back where they were, and a copy is cheaper than new factors.
    saved = np.empty(len(prior) if kind % MIXED == CHOLESKY else 0)
    for step, uniform in enumerate(uniforms):
        row, restorable = step % len(labels), -1
        own, row_values = columns[offsets[row] : offsets[row + 1]], values[offsets[row] : offsets[row + 1]]
        if labels[row] >= 0:
            counts[labels[row]] -= 1
            seated -= 1
            if counts[labels[row]] > 0:
                if len(saved):
                    restorable = labels[row]
                    _copy(states[restorable], saved)
                update(kind, states[labels[row]], shared, own, row_values, -1.0)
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
        chosen = pick(scores[: used + 2], uniform) - 2
        if chosen == -1:
            states, counts, chosen = free_slot(states, counts, used, prior)
            used = max(used, chosen + 1)
        labels[row] = max(chosen, -1)
        if chosen >= 0:
            if chosen == restorable:
                _copy(saved, states[chosen])
            else:
                update(kind, states[chosen], shared, own, row_values, 1.0)
            counts[chosen] += 1
            seated += 1


@compiled(nogil=True)
def franchise(
    kind: int, offsets: Array, columns: Array, values: Array, states: Array, shared: Array,
    starts: Array, labels: Array, table: Array, lookup: Array, shifts: Array, weights: Array, tail_counts: Array,
    anchors: Array, priorities: Array, alpha: float, gamma: float, leading: bool, repeats: int,
    rng: np.random.Generator,
) -> Array:  # fmt: skip
    """Reseat some restaurants' customers ``repeats`` times, rewriting ``labels``; return each dish's tables.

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
    for step in range(repeats * len(priorities)):
        group = step % len(priorities)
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
                    update(kind, states[old - heads], shared, row_columns, row_values, -1.0)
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
                update(kind, states[new - heads], shared, row_columns, row_values, 1.0)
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
