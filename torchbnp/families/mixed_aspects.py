"""The geometry, the compiled scans and the imputation of ``Mixed``."""

from typing import Any

import torch
from torch import Tensor

from torchbnp.families.amounts import split_marks
from torchbnp.families.aspects import Imputer
from torchbnp.families.block_gaps import conditional_chances
from torchbnp.families.product import ProductGeometry, ProductKernels
from torchbnp.kernels import forms

_APART = 4.0  # standard deviations between zero and the amounts, where the components tell them apart


def _widened(shapes: tuple[Tensor, Tensor], centers: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Gaussian shapes, with more dimensions that are independent and have these (K, any) moments."""
    means, covariances = shapes
    covariances = torch.nn.functional.pad(covariances, (0, centers.shape[1]) * 2).clone()
    covariances.diagonal(dim1=1, dim2=2)[:, means.shape[1] :] = variances
    return torch.cat([means, centers], 1), covariances


class MixedGeometry(ProductGeometry):
    """The Gaussian's dimensions, and after them some for the amounts, their zeros and the categories."""

    family: Any

    def _zero_distances(self) -> Tensor:
        """How far a zero lies from the amounts of each often-zero column: (H,)."""
        return _APART * self.family.levels.relevance()[len(self.family.coding.sizes) :]

    def _with_amounts(self, points: Tensor, rows: Tensor) -> Tensor:
        family = self.family
        _, code_columns, amount_columns = family._columns
        if not len(family.continuous) + len(family.hurdles):
            return family.levels.features(rows[:, code_columns])
        marks, amounts = split_marks(rows[:, amount_columns])
        return torch.cat([points, amounts, (marks == 0) * self._zero_distances()], 1)

    def embed(self, rows: Tensor) -> Tensor:
        return self._with_amounts(super().embed(rows), rows)

    def gaps(self, rows: Tensor) -> Tensor | None:
        return self.head.gaps(self.family._head_rows(rows))

    def settled(self, rows: Tensor, points: Tensor, variance: Tensor) -> Tensor:
        head_rows = self.head.settled(self.family._head_rows(rows), points, variance)
        return torch.cat([head_rows, rows[:, head_rows.shape[1] :]], 1)

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        fine, coarse = self.head.first_views(self.family._head_rows(rows))
        return self._with_amounts(fine, rows), self._with_amounts(coarse, rows)

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        family = self.family
        head, counts, amounts = family._parts(statistics)
        shapes = self.head.shapes(head)
        if len(family.hurdles):
            if shapes is None:
                shapes = family._head.means(head), family._head.covariances(head)
            shapes = _widened(shapes, *family.amounts.moments(amounts))
        if shapes is None or not family.levels.size:
            return shapes
        positions = family.levels.positions(counts, *shapes, len(family.coding.sizes))
        zeros = family._zero_shares(counts)
        distances = self._zero_distances()
        shapes = _widened(shapes, zeros * distances, zeros * (1 - zeros) * distances.square() + 0.1)
        return _widened(shapes, positions, torch.ones_like(positions))


class MixedKernels(ProductKernels):
    family: Any

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm | None:
        """In the layout that ``forms.MIXED`` describes."""
        family = self.family
        levels = family.levels
        head, counts, amounts = family._parts(statistics)
        head_rows, codes, amount_rows = (rows[:, columns] for columns in family._columns)
        form = self.head.scan_form(head_rows, head)
        if form is None or not levels.size:
            return form

        marks, values = split_marks(amount_rows)
        values = values.masked_fill(marks <= 0, torch.nan)
        level_indices = (codes + levels.starts).where(codes >= 0, -1)

        by_column = family.amounts.by_column(amounts).flatten(0, 1)
        column_form = family.amounts.column.kernels().scan_form(rows[:0], by_column)
        amount_states = column_form.states.view(len(statistics), 5 * len(family.hurdles))
        pseudo_counts = levels.pseudo_counts(counts)
        sizes = counts.new_tensor([len(levels.starts), levels.size, len(family.hurdles)])
        return forms.ScanForm(
            kind=forms.MIXED + form.kind,
            rows=torch.cat([form.rows, values, level_indices], 1),
            states=torch.cat([form.states, amount_states, levels.totals(pseudo_counts), pseudo_counts], 1),
            shared=torch.cat([family.amounts.jitter + column_form.shared, form.shared, sizes]),
            offset=form.offset,
        )


class MixedImputer(Imputer):
    def conditional(self, rows: Tensor, statistics: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        family = self.family
        head, counts, amounts = family._parts(statistics)
        means, variances = family._head.imputer().conditional(family._head_rows(rows), head, labels)
        return family._moments_given(means, variances, counts[labels], amounts[labels])

    def impute(self, x: Tensor, statistics: Tensor, log_shares: Tensor) -> Tensor:
        family = self.family
        filled = super().impute(x, statistics, log_shares)
        # The mean of a category's codes is no category, so it gets its likeliest one.
        _, counts, _ = family._parts(statistics)
        possible = family.encode(x)[:, family._gap_columns]
        blocks = family.coding.blocks() if family._gap_levels else []
        chances = conditional_chances(log_shares.exp(), family.levels.probabilities(counts), possible, blocks)
        means, _ = family.coding.moments(chances)
        discrete = family.coding.columns
        filled[:, discrete] = family.coding.impute(x[:, discrete].double(), means, family.levels.modes(chances))
        return filled
