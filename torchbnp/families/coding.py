"""Between the discrete columns of a table and the codes of its variables."""

import math

import torch
from torch import Tensor

from torchbnp._state import Stateful
from torchbnp.families.column_kinds import ColumnKinds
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

    def arrange(self, kinds: ColumnKinds) -> None:
        entries = [
            (column, variable, place, kinds.codes[column])
            for variable, columns in enumerate(kinds.variables)
            for place, column in enumerate(columns, 1)
        ]
        table = kinds.knees.new_tensor(entries, dtype=torch.int64).view(-1, 4)
        self.columns, self.owners, self.places, self.counts = table.T.contiguous()
        self.complete = table.new_tensor(kinds.complete)
        self.sizes = self._totals(self.counts[None] - 1)[0] + 1 - self.complete

    def _totals(self, values: Tensor) -> Tensor:
        """Sum by variable: (N, C) to (N, V)."""
        return values.new_zeros(values.shape[0], len(self.complete)).index_add(1, self.owners, values)

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The (N, V) codes of (N, D) rows, their (N,) log base measure, and an (N, C) mask of invalid cells.

        The code is -1 where the cells are invalid or unobserved. A block with a gap is observed only if its 1 is.
        """
        hidden = x[:, self.columns].isnan()
        cells = x[:, self.columns].nan_to_num()
        out_of_range = (cells != cells.round()) | (cells < 0) | (cells >= self.counts)
        nonzeros = self._totals((cells != 0).to(x.dtype))
        invalid = (self._totals(out_of_range.to(x.dtype)) > 0) | (nonzeros > 1)
        unseen = (self._totals(hidden.to(x.dtype)) > 0) & (nonzeros == 0)
        codes = self._totals(cells.detach() * self.places) - self.complete
        codes = codes.masked_fill(invalid | unseen, -1.0)

        log_cauchy = -self._totals((cells.square().log1p() + math.log(math.pi)) * ~hidden)
        log_valid = (-_INVALID * (1 + self.complete.to(x.dtype))).log1p()
        log_base = torch.where(codes >= 0, log_valid, math.log(_INVALID) + log_cauchy * invalid)
        log_base = log_base.masked_fill(unseen, 0.0).sum(1)
        return codes, log_base, invalid[:, self.owners] & (cells != 0)

    def moments(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, C) means and variances of the columns, from (N, L or more) probabilities of the levels."""
        # One entry for each value above zero that each column can have.
        columns = torch.repeat_interleave(self.counts - 1)
        values = torch.arange(len(columns), device=columns.device) - sparse.offsets_of(self.counts - 1)[columns] + 1
        first_levels = (sparse.offsets_of(self.sizes)[:-1] - self.complete)[self.owners[columns]]
        chances = probabilities[:, first_levels + self.places[columns] * values]

        zeros = probabilities.new_zeros(len(chances), len(self.columns))
        means = zeros.index_add(1, columns, chances * values)
        squares = zeros.index_add(1, columns, chances * values**2)
        return means, squares - means.square()

    def impute(self, cells: Tensor, means: Tensor, modes: Tensor) -> Tensor:
        """Fill the gaps of (N, C) ``cells``, given their means and the (N, V or more) likeliest codes."""
        hidden = cells.isnan()
        # Within a block, the chance of the cells that are known to be 0 goes to the others.
        remaining = 1 - self._totals(means * ~hidden)[:, self.owners]
        has_its_one = self._totals(cells.nan_to_num().abs())[:, self.owners] > 0
        means = (means / remaining.clamp_min(1e-12)).masked_fill(has_its_one, 0.0)
        guesses = torch.where(self.counts > 2, modes[:, self.owners], means)
        return torch.where(hidden, guesses, cells)
