"""How the values of the user's kept columns fall among the clusters."""

from collections.abc import Sequence

from scipy.sparse import csr_array

from torchbnp._state import Tensors
from torchbnp.report import words

_MOST_VALUES = 200


class Breakdown:
    """The rows of each cell that have each value of one column. It gives up on a column of many values."""

    def __init__(self, name: str, n_cells: int):
        self.name = name
        self.counts = words.Counts(n_cells)

    @property
    def is_whole(self) -> bool:
        return len(self.counts.terms) <= _MOST_VALUES

    def add(self, membership: csr_array, values: Sequence[str]) -> None:
        """N rows' ``values``, and their (cells, N) ``membership``."""
        if self.is_whole:
            occurrences, terms = words.values_in(values)
            self.counts.add(membership @ occurrences, terms)

    def message(self) -> Tensors:
        return self.counts.message()

    def absorb(self, message: Tensors, first_row: int) -> None:
        self.counts.absorb(message)
