"""Between the discrete columns of a table and the codes of its variables."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.families.column_kinds import ColumnKinds
from torchbnp.families.later_buffers import WithLaterBuffers
from torchbnp.kernels import sparse

_INVALID = 1e-6  # the probability that a variable's cells spell no code; they then have a Cauchy density
_NEAR_ENOUGH = 0.02  # of the way between a flag's two values, which other rows may have rounded or scaled otherwise


class Encoded(NamedTuple):
    """The discrete columns of N rows."""

    codes: Tensor  # (N, V) -1 where the cells are invalid, or where a gap keeps them from being learned from
    log_base: Tensor  # (N,)
    unexpected: Tensor  # (N, C) a mask of the invalid cells
    possible: Tensor  # (N, L) 0 for a level that a block with gaps and no code cannot have, and otherwise 1


class Coding(WithLaterBuffers):
    """C columns that spell V variables. A flag or a category is its own code, and a block's is the place of its 1."""

    columns: Tensor  # (C,)
    owners: Tensor  # (C,) each column's variable
    places: Tensor  # (C,) from 1, within its variable
    counts: Tensor  # (C,) a cell is a whole number below this
    sizes: Tensor  # (V,) the number of codes
    complete: Tensor  # (V,) 1 for a block that has no code for a row of zeros
    lows: Tensor  # (C,) the value that stands for 0. This and the next are empty if all cells are codes already
    spans: Tensor  # (C,) how far above it 1 is

    _later = ("lows", "spans")

    def __init__(self) -> None:
        super().__init__()
        self.declare("columns", "owners", "places", "counts", "sizes", "complete", dtype=torch.int64)
        self.declare(*self._later)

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
        is_recoded = bool((kinds.lows[self.columns] != 0).any() or (kinds.spans[self.columns] != 1).any())
        recoded = self.columns if is_recoded else self.columns[:0]
        self.lows = kinds.lows[recoded]
        self.spans = kinds.spans[recoded]

    def _totals(self, values: Tensor) -> Tensor:
        """Sum by variable: (N, C) to (N, V)."""
        return values.new_zeros(values.shape[0], len(self.complete)).index_add(1, self.owners, values)

    def _from_data(self, cells: Tensor) -> Tensor:
        """(N, C) cells in the data's units, with 0 and 1 for the two values of each flag."""
        if not len(self.lows):
            return cells
        cells = (cells - self.lows) / self.spans
        is_recoded = (self.lows != 0) | (self.spans != 1)
        return cells.round().where(is_recoded & ((cells - cells.round()).abs() < _NEAR_ENOUGH), cells)

    def _to_data(self, cells: Tensor) -> Tensor:
        if not len(self.lows):
            return cells
        return self.lows + cells * self.spans

    def blocks(self) -> list[tuple[int, int]]:
        """Where the levels of each one-hot block start and stop."""
        is_block = self._totals(torch.ones_like(self.owners)[None])[0] > 1
        stops = self.sizes.cumsum(0)
        return list(zip((stops - self.sizes)[is_block].tolist(), stops[is_block].tolist(), strict=True))

    def encode(self, x: Tensor, levels: int = 0) -> Encoded:
        """Read the discrete columns of (N, D) rows. ``levels`` is L if ``possible`` is wanted."""
        cells = self._from_data(x[:, self.columns])
        hidden = cells.isnan()
        cells = cells.masked_fill(hidden, 0.0)
        out_of_range = (cells != cells.round()) | (cells < 0) | (cells >= self.counts)
        nonzeros = self._totals((cells != 0).to(x.dtype))
        invalid = (self._totals(out_of_range.to(x.dtype)) > 0) | (nonzeros > 1)
        has_gap = self._totals(hidden.to(x.dtype)) > 0
        unseen = has_gap & (nonzeros == 0)
        codes = self._totals(cells.detach() * self.places) - self.complete
        codes = codes.masked_fill(invalid | unseen, -1.0)

        log_cauchy = cells.square().log1p() + math.log(math.pi)
        if len(self.spans):
            log_cauchy = log_cauchy + self.spans.log()
        log_cauchy = -self._totals(log_cauchy * ~hidden)
        log_valid = (-_INVALID * (1 + self.complete.to(x.dtype))).log1p()
        log_base = torch.where(codes >= 0, log_valid, math.log(_INVALID) + log_cauchy * invalid)
        log_base = log_base.masked_fill(unseen, 0.0).sum(1)

        possible = x.new_ones(x.shape[0], levels)
        if levels:
            # A row of zeros is known only if it has no gap. So that its level does not seem the rarer for
            # that, a block that has such a level is learned from only where it is whole.
            partial = unseen | (has_gap & ~invalid & (self.complete == 0))
            codes = codes.masked_fill(partial, -1.0)
            possible = self._possible(possible, partial, unseen, hidden, cells)
        return Encoded(codes, log_base, invalid[:, self.owners] & (cells != 0), possible)

    def _possible(self, ones: Tensor, partial: Tensor, unseen: Tensor, hidden: Tensor, cells: Tensor) -> Tensor:
        """(N, L) ``ones``, less the levels that the seen cells of the (N, V) ``partial`` variables rule out."""
        starts = self.sizes.cumsum(0) - self.sizes
        is_unseen = unseen[:, self.owners]
        # ONNX Runtime has no ``where`` for booleans.
        allowed = (is_unseen & hidden) | (~is_unseen & (cells != 0)) | ~partial[:, self.owners]
        # A complete block's first column takes the place of the row of zeros.
        ones = ones.index_copy(1, starts, (unseen | ~partial).to(ones.dtype))
        return ones.index_copy(1, (starts - self.complete)[self.owners] + self.places, allowed.to(ones.dtype))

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
        variances = squares - means.square()
        if len(self.spans):
            variances = variances * self.spans.square()
        return self._to_data(means), variances

    def covariances(self, means: Tensor) -> Tensor:
        """From (K, C) means, the (K, C, C) covariances off the diagonal: the columns of a block exclude each other."""
        if len(self.lows):
            means = means - self.lows
        return -means[:, :, None] * means[:, None] * (self.owners[:, None] == self.owners)

    def impute(self, cells: Tensor, means: Tensor, modes: Tensor) -> Tensor:
        """Fill the gaps of (N, C) ``cells``, given their means and the (N, V or more) likeliest codes."""
        has_its_one = self._totals(self._from_data(cells).nan_to_num().abs())[:, self.owners] > 0
        means = self._to_data(torch.zeros_like(means)).where(has_its_one, means)
        guesses = torch.where(self.counts > 2, modes[:, self.owners], means)
        return torch.where(cells.isnan(), guesses, cells)
