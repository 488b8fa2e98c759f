"""Reading a fitted model's data by the rules of another release, where its own give no rows that it can take.

A model that was fitted to a bare array knows only its width, and programs have relied on each release's choice of
columns for it. A model of an earlier release also gets to read what that release refused.
"""

from collections.abc import Callable
from dataclasses import replace

from torchbnp._checks import warn
from torchbnp.errors import DataError
from torchbnp.io.layout import listed
from torchbnp.io.tables import LATEST_RULES, NoRows, ReadOptions, Table


def by_rules_that_fit(read: Callable[[ReadOptions], Table], options: ReadOptions) -> Table:
    """What ``read`` gives or raises with these ``options``, unless that is of no use and other rules do better."""
    if options.expected is None or not options.width:
        return read(options)
    try:
        table = read(options)
    except NoRows:
        raise
    except DataError:
        other = _by_other_rules(read, options)
        if other is None:
            raise
        return other
    if table.schema.flat or table.schema.n_columns in (0, options.width):
        return table
    return _by_other_rules(read, options) or table


def _by_other_rules(read: Callable[[ReadOptions], Table], options: ReadOptions) -> Table | None:
    has_names = options.expected is not None and (options.expected.names or options.expected.sources)
    for rules in [LATEST_RULES] if has_names else range(LATEST_RULES, 0, -1):
        if rules == options.rules:
            continue
        try:
            table = read(replace(options, rules=rules))
        except DataError:
            continue
        if table.schema.n_columns == options.width:
            if table.schema.sources and not has_names:
                warn(f"{table.name}: to match the model's width, {listed(table.schema.sources)} are read")
            return table
    return None
