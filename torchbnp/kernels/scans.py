"""The scans that must visit one row at a time. Import this only when one is needed.

Numba caches compiled code by file, so all functions that call each other are in this one.
"""

import math

import numpy as np

from torchbnp.kernels.compiled import compiled
from torchbnp.kernels.forms import AXIS_ALIGNED, BERNOULLI, CHOLESKY, MIXED, MULTINOMIAL, NO_COLUMNS

Array = np.ndarray
_LOG_PI = math.log(math.pi)


@compiled(fastmath={"reassoc", "contract"})
def _factorize(state: Array, shared: Array, width: int, rounded_rows: float) -> float:
    """Factorise the matrix, with some rows' rounding. Returns half the scale's log determinant."""
    factor = state[2:]
    matrix = state[2 + width * width :]
    total = 0.0
    for i in range(width):
        row = factor[i * width :]
        for j in range(i + 1):
            other = factor[j * width :]
            inner = 0.0
            for k in range(j):
                inner += row[k] * other[k]
            entry = matrix[i * width + j]
            if j < i:
                row[j] = (entry - inner) / other[j]
            else:
                row[j] = math.sqrt(max(entry + rounded_rows * shared[i] - inner, 1e-15 * entry))
        total += math.log(row[i]) if i else 0.0
    return total


@compiled()
def _refresh(kind: int, state: Array, shared: Array, width: int) -> None:
    if kind == CHOLESKY:
        dof = state[0]
        t_dof = dof + 2 - width
        total = math.lgamma((dof + 1) / 2) - math.lgamma(t_dof / 2) - (width - 1) * _LOG_PI / 2
        before = _factorize(state, shared, width, 0.0)
        after = before
        if shared[-1]:
            after = _factorize(state, shared, width, 1.0)
        state[1] = total - after - dof * (after - before) + t_dof / 2 * math.log1p(1 / state[2] ** 2)
    elif kind == AXIS_ALIGNED:
        scales = state[3 + width :]
        size = width // len(scales)
        total = len(scales) * (math.lgamma((state[0] + size) / 2) - math.lgamma(state[0] / 2))
        for group, scale in enumerate(scales):
            rounding = (state[0] + size) * math.log1p(shared[group] / scale)
            total -= (size * math.log(scale) + rounding) / 2
        state[1] = total - width / 2 * (math.log1p(1 / state[2]) + _LOG_PI)
    elif kind == BERNOULLI:
        state[1] = np.log1p(-state[2:] / (shared + state[0])).sum()


@compiled(fastmath={"reassoc", "contract"})
def _score(kind: int, state: Array, shared: Array, columns: Array, values: Array, work: Array) -> float:
    width = len(values)
    total = 0.0
    if kind == NO_COLUMNS:
        return total
    if kind == CHOLESKY:
        for i in range(width):
            left = values[i]
            start = 2 + i * width
            for j in range(i):
                left -= state[start + j] * work[j]
            work[i] = left / state[start + i]
            total += work[i] ** 2
        return state[1] - (state[0] + 1) / 2 * math.log1p(total)
    if kind == AXIS_ALIGNED:
        groups = len(state) - 3 - width
        size = width // groups
        stretch = 1 + 1 / state[2]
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
            if values[i] == 1:
                total += math.log(before)
            else:
                total += math.lgamma(before + values[i]) - math.lgamma(before)
            length += values[i]
        if length == 1:
            return total - math.log(state[0])
        return total + (math.lgamma(state[0]) - math.lgamma(state[0] + length))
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
        size = width // (len(state) - 3 - width)
        kappa = state[2]
        for group, rounding in enumerate(shared):
            squares = 0.0
            scale_index = 3 + width + group
            for i in range(group * size, (group + 1) * size):
                gap = values[i] - state[3 + i]
                squares += gap * gap
                state[3 + i] += sign * gap / (kappa + sign)
            change = sign * (kappa / (kappa + sign) * squares + rounding)
            state[scale_index] = max(state[scale_index] + change, 1e-15 * state[scale_index])
        state[0] += sign * size
        state[2] += sign
    elif kind == MULTINOMIAL:
        for i in range(width):
            state[1 + columns[i]] += sign * values[i]
        state[0] += sign * values.sum()
    elif kind == BERNOULLI:
        for i in range(width):
            state[2 + columns[i]] += sign * values[i]
        state[0] += sign
    _refresh(kind, state, shared, width)


@compiled()
def _layout(state: Array, shared: Array, width: int) -> tuple[int, int, int, int, Array]:
    """Of a mixed form (see ``forms``): the Gaussian's columns and the size of its state, the
    numbers of categorical variables and of amounts, and the Gaussian's part of ``shared``.
    """
    variables = int(shared[-3])
    levels = int(shared[-2])
    amounts = int(shared[-1])
    size = len(state) - variables - levels - 5 * amounts
    return width - variables - amounts, size, variables, amounts, shared[amounts:-3]


@compiled()
def refresh(kind: int, state: Array, shared: Array, width: int) -> None:
    """Recompute the part of ``score`` that does not depend on the row."""
    if kind < MIXED:
        _refresh(kind, state, shared, width)
        return
    gaussian_width, size, _, amounts, gaussian_shared = _layout(state, shared, width)
    _refresh(kind - MIXED, state[:size], gaussian_shared, gaussian_width)
    for h in range(amounts):
        _refresh(AXIS_ALIGNED, state[size + 5 * h : size + 5 * h + 5], shared[h : h + 1], 1)


@compiled()
def score(kind: int, state: Array, shared: Array, columns: Array, values: Array, work: Array) -> float:
    """What a row adds to a component's log evidence: its log predictive, less rounding's cost."""
    if kind < MIXED:
        return _score(kind, state, shared, columns, values, work)
    gaussian_width, size, variables, amounts, gaussian_shared = _layout(state, shared, len(values))
    total = _score(kind - MIXED, state[:size], gaussian_shared, columns, values[:gaussian_width], work)
    counts = state[size + 5 * amounts :]
    for h in range(amounts):
        value = values[gaussian_width + h : gaussian_width + h + 1]
        if not math.isnan(value[0]):
            amount = state[size + 5 * h : size + 5 * h + 5]
            total += _score(AXIS_ALIGNED, amount, shared[h : h + 1], columns, value, work)
    for v in range(variables):
        level = int(values[gaussian_width + amounts + v])
        if level >= 0:
            total += math.log(counts[variables + level] / counts[v])
    return total


@compiled()
def update(kind: int, state: Array, shared: Array, columns: Array, values: Array, sign: float) -> None:
    """Add a row to a component, or with ``sign`` -1 take it out."""
    if kind < MIXED:
        _update(kind, state, shared, columns, values, sign)
        return
    gaussian_width, size, variables, amounts, gaussian_shared = _layout(state, shared, len(values))
    _update(kind - MIXED, state[:size], gaussian_shared, columns, values[:gaussian_width], sign)
    for h in range(amounts):
        value = values[gaussian_width + h : gaussian_width + h + 1]
        if not math.isnan(value[0]):
            amount = state[size + 5 * h : size + 5 * h + 5]
            _update(AXIS_ALIGNED, amount, shared[h : h + 1], columns, value, sign)
    counts = state[size + 5 * amounts :]
    for v in range(variables):
        level = int(values[gaussian_width + amounts + v])
        if level >= 0:
            counts[v] += sign
            counts[variables + level] += sign


@compiled()
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled()
def pick(weights: Array, uniform: float) -> int:
    """The index whose share of the ``weights`` holds ``uniform``."""
    left = uniform * weights.sum()
    last = 0
    for i in range(len(weights)):
        if weights[i] > 0:
            left -= weights[i]
            last = i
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
    """One collapsed Gibbs step in a Chinese restaurant for each uniform. Rewrites ``labels``.

    The last of the ``states`` is the prior, with a count of 0. A row may also leave the restaurant,
    for the label -1, with the log odds ``outside``.
    """
    width = offsets[1] - offsets[0]
    for state in states:
        refresh(kind, state, shared, width)
    prior = states[-1].copy()
    used = len(states) - 1
    seated = counts.sum()
    work = np.empty(width)
    scores = np.empty(len(states) + 2)
    # Most rows go back where they were, and a copy is cheaper than new factors.
    saved = np.empty(len(prior) if kind % MIXED == CHOLESKY else 0)
    for step, uniform in enumerate(uniforms):
        row = step % len(labels)
        restorable = -1  # the table whose state is in ``saved``
        row_columns = columns[offsets[row] : offsets[row + 1]]
        row_values = values[offsets[row] : offsets[row + 1]]
        if labels[row] >= 0:
            counts[labels[row]] -= 1
            seated -= 1
            if counts[labels[row]] > 0:
                if len(saved):
                    restorable = labels[row]
                    _copy(states[restorable], saved)
                update(kind, states[labels[row]], shared, row_columns, row_values, -1.0)
        if len(scores) < used + 2:
            scores = np.empty(2 * used + 2)
        tables = 0
        for table in range(used):
            scores[table + 2] = -np.inf
            if counts[table] > 0:
                tables += 1
                fit = score(kind, states[table], shared, row_columns, row_values, work)
                scores[table + 2] = math.log(counts[table] - discount) + fit
        # The first two choices are to leave the restaurant and to open a table.
        scores[0] = outside[row]
        scores[1] = score(kind, prior, shared, row_columns, row_values, work)
        if seated:
            scores[0] += math.log(alpha + seated)
            scores[1] += math.log(alpha + discount * tables)
        best = scores[: used + 2].max()
        for choice in range(used + 2):
            scores[choice] = math.exp(scores[choice] - best)
        chosen = pick(scores[: used + 2], uniform) - 2
        if chosen == -1:
            states, counts, chosen = free_slot(states, counts, used, prior)
            used = max(used, chosen + 1)
        labels[row] = max(chosen, -1)
        if chosen >= 0:
            if chosen == restorable:
                _copy(saved, states[chosen])
            else:
                update(kind, states[chosen], shared, row_columns, row_values, 1.0)
            counts[chosen] += 1
            seated += 1


@compiled(nogil=True)
def franchise(
    kind: int, offsets: Array, columns: Array, values: Array, states: Array, shared: Array,
    starts: Array, labels: Array, table: Array, lookup: Array, shifts: Array, weights: Array, tail_counts: Array,
    anchors: Array, priorities: Array, alpha: float, gamma: float, leading: bool, repeats: int,
    rng: np.random.Generator,
) -> Array:  # fmt: skip
    """Reseat customers ``repeats`` times, rewriting ``labels``. Returns each dish's tables.

    Restaurant j has the customers from ``starts[j]``. Labels below J = len(anchors) are
    instantiated dishes, under which customer i has the density
    ``table[lookup[i]] * exp(shifts[i])``. Higher labels are the collapsed tail, whose ``states``
    end with the prior; only ``leading`` restaurants see it. ``weights`` are the top-level weights
    of all those dishes, and last of the unused ones.
    """
    instantiated = len(anchors)
    used = len(states) - 1
    unused = weights[-1]
    width = offsets[1] - offsets[0] if leading else 0
    if leading:
        for state in states:
            refresh(kind, state, shared, width)
    prior = states[-1].copy()
    work = np.empty(width)
    room = instantiated + len(states) + (len(labels) if leading else 0)
    beta = np.zeros(room)
    seated = np.zeros(room)
    tables = np.zeros(room)
    chances = np.empty(room)
    _copy(weights[: instantiated + used], beta)
    for step in range(repeats * len(priorities)):
        group = step % len(priorities)
        customers = range(starts[group], starts[group + 1])
        for i in customers:
            seated[labels[i]] += 1
        for i in customers:
            old = labels[i]
            if old < instantiated and seated[old] == 1 and anchors[old] == priorities[group]:
                continue  # a dish's anchor must keep one customer on it
            seated[old] -= 1
            for k in range(instantiated):
                is_open = anchors[k] <= priorities[group]
                chances[k] = (seated[k] + alpha * beta[k]) * table[lookup[i], k] * is_open
            if not leading:
                labels[i] = pick(chances[:instantiated], rng.random())
                seated[labels[i]] += 1
                continue
            row_columns = columns[offsets[i] : offsets[i + 1]]
            row_values = values[offsets[i] : offsets[i + 1]]
            if old >= instantiated:
                tail_counts[old - instantiated] -= 1
                if tail_counts[old - instantiated]:
                    update(kind, states[old - instantiated], shared, row_columns, row_values, -1.0)
                else:
                    unused += beta[old]
                    beta[old] = 0.0
            best = shifts[i] if instantiated else -np.inf
            for t in range(used + 1):
                chances[instantiated + t] = -np.inf
                if t == used or tail_counts[t]:
                    dish = prior if t == used else states[t]
                    chances[instantiated + t] = score(kind, dish, shared, row_columns, row_values, work)
                    best = max(best, chances[instantiated + t])
            scale = math.exp(shifts[i] - best) if instantiated else 0.0
            for k in range(instantiated):
                chances[k] *= scale
            for k in range(instantiated, instantiated + used):
                chances[k] = (seated[k] + alpha * beta[k]) * math.exp(chances[k] - best)
            last = instantiated + used
            chances[last] = alpha * unused * math.exp(chances[last] - best)
            new = pick(chances[: last + 1], rng.random())
            if new == last:
                states, tail_counts, slot = free_slot(states, tail_counts, used, prior)
                remaining = (1 - rng.random()) ** (1 / gamma)
                new = instantiated + slot
                used = max(used, slot + 1)
                beta[new] = unused * (1 - remaining)
                unused *= remaining
            if new >= instantiated:
                update(kind, states[new - instantiated], shared, row_columns, row_values, 1.0)
                tail_counts[new - instantiated] += 1
            labels[i] = new
            seated[new] += 1
        for i in customers:
            seated[labels[i]] = 0
    # Given the dishes, each customer opens a table as in a Chinese restaurant (Antoniak 1974).
    for group in range(len(priorities)):
        for i in range(starts[group], starts[group + 1]):
            k = labels[i]
            weight = alpha * beta[k]
            if seated[k] == 0 or rng.random() * (seated[k] + weight) < weight:
                tables[k] += 1
            seated[k] += 1
        for i in range(starts[group], starts[group + 1]):
            seated[labels[i]] = 0
    return tables[: instantiated + used]
