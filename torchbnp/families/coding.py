"""Between the discrete columns of a table and the codes of its variables."""

import math

import torch
from torch import Tensor

from torchbnp._state import Stateful
from torchbnp.families.column_kinds import Roles
from torchbnp.kernels import sparse

_INVALID = 1e-6  # the probability that a variable's cells spell no code; they then have a Cauchy density


class Coding(Stateful):
    """C columns that spell V variables. A flag or a category is its own code, and a block's is the place of its 1."""

    columns: Tensor  # (C,)
    owners: Tensor  # (C,) each column's variable
    places: Tensor  # (C,) from 1, within its variable
    counts: Tensor  # (C,) a cell is a whole number below this
    sizes: Tensor  # (V,) the number of codes
    complete: Tensor  # (V,) 1 for a block that has no code for a row of zeros

    def __init__(self) -> None:
        super().__init__()
        self.declare("columns", "owners", "places", "counts", "sizes", "complete", dtype=torch.int64)

    def arrange(self, roles: Roles) -> None:
        cells = [
            (column, owner, place, roles.codes[column])
            for owner, own in enumerate(roles.variables)
            for place, column in enumerate(own, 1)
        ]
        table = roles.knees.new_tensor(cells, dtype=torch.int64).view(-1, 4)
        self.columns, self.owners, self.places, self.counts = table.T.contiguous()
        self.complete = table.new_tensor(roles.complete)
        self.sizes = self._totals(self.counts[None] - 1)[0] + 1 - self.complete

    def _totals(self, values: Tensor) -> Tensor:
        """Sum by variable: (N, C) to (N, V)."""
        return values.new_zeros(values.shape[0], len(self.complete)).index_add(1, self.owners, values)

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The (N, V) codes of (N, D) rows, their (N,) log base measure, and an (N, C) mask of invalid cells.

        The code is -1 where the cells are invalid or unobserved. A block with a gap is observed only if its 1 is.
        """
        hidden, cells = x[:, self.columns].isnan(), x[:, self.columns].nan_to_num()
        odd = (cells != cells.round()) | (cells < 0) | (cells >= self.counts)
        marks = self._totals((cells != 0).double())
        invalid, unseen = (
            (self._totals(odd.double()) > 0) | (marks > 1),
            (self._totals(hidden.double()) > 0) & (marks == 0),
        )
        codes = (self._totals(cells.detach() * self.places) - self.complete).masked_fill(invalid | unseen, -1.0)
        cauchy = self._totals((cells.square().log1p() + math.log(math.pi)) * ~hidden)
        usual = (-_INVALID * (1 + self.complete.double())).log1p()
        log_base = torch.where(codes >= 0, usual, math.log(_INVALID) - cauchy * invalid).masked_fill(unseen, 0.0)
        return codes, log_base.sum(1), invalid[:, self.owners] & (cells != 0)

    def moments(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, C) means and variances of the columns, from (N, L or more) probabilities of the levels."""
        column = torch.repeat_interleave(self.counts - 1)
        value = torch.arange(len(column), device=column.device) - sparse.offsets_of(self.counts - 1)[column] + 1
        first = (sparse.offsets_of(self.sizes)[:-1] - self.complete)[self.owners[column]]
        own, zeros = (
            probabilities[:, first + self.places[column] * value],
            probabilities.new_zeros(1, len(self.columns)),
        )
        means, squares = (zeros.repeat(len(own), 1).index_add_(1, column, own * value**power) for power in (1, 2))
        return means, squares - means.square()

    def impute(self, cells: Tensor, means: Tensor, modes: Tensor) -> Tensor:
        """Fill the gaps of (N, C) ``cells``, given their means and the (N, V or more) likeliest codes."""
        hidden = cells.isnan()
        # Within a block, the chance of the cells that are known to be 0 goes to the others.
        left = 1 - self._totals(means * ~hidden)[:, self.owners]
        taken = self._totals(cells.nan_to_num().abs())[:, self.owners] > 0
        means = (means / left.clamp_min(1e-12)).masked_fill(taken, 0.0)
        return torch.where(hidden, torch.where(self.counts > 2, modes[:, self.owners], means), cells)
