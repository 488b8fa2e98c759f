"""What ``Mixed`` has in the place of a Gaussian, in a table with no continuous column."""

import torch
from torch import Generator, Tensor

from torchbnp.families.aspects import Imputer, Kernels
from torchbnp.families.base import Family, Sample
from torchbnp.families.density import Density
from torchbnp.kernels import forms


class NoColumns(Family):
    """A family whose one feature is the count."""

    @property
    def _title(self) -> str:
        return "Mixed"

    def calibrate(self, sample: Sample) -> None:
        pass

    def features(self, rows: Tensor) -> Tensor:
        return rows.new_ones(rows.shape[0], 1)

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        return 0 * statistics[..., 0]

    def expected(self, statistics: Tensor) -> Tensor:
        return torch.zeros_like(statistics)

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        return torch.zeros_like(statistics)

    def density(self, statistics: Tensor) -> Density:
        return _Certainty(zeros=torch.zeros_like(statistics[:, 0]))

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        return statistics.new_zeros(len(labels), 0)

    def means(self, statistics: Tensor) -> Tensor:
        return statistics[:, :0]

    def covariances(self, statistics: Tensor) -> Tensor:
        return statistics.new_zeros(len(statistics), 0, 0)

    def kernels(self) -> Kernels:
        return _NoKernels(self)

    def imputer(self) -> Imputer:
        return _NoImputer(self)


class _Certainty(Density):
    zeros: Tensor  # (K,)

    def forward(self, rows: Tensor) -> Tensor:
        return self.zeros.expand(rows.shape[0], -1)


class _NoImputer(Imputer):
    def conditional(self, rows: Tensor, statistics: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return rows, rows


class _NoKernels(Kernels):
    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm:
        return forms.ScanForm(forms.NO_COLUMNS, rows, statistics[:, :0], statistics.new_zeros(0))
