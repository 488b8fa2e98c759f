"""What the families that are built around a Gaussian one share."""

import copy
from typing import Any

from torch import Tensor

from torchbnp.families import registry
from torchbnp.families.base import Family
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.product import Product


class Wrapper(Product):
    """A product around a copy of another family, given as itself, by name or as ``registry.describe`` writes it."""

    def __init__(self, gaussian: Family | str | dict[str, Any] | None = None):
        super().__init__()
        if isinstance(gaussian, dict):
            gaussian = registry.rebuild(gaussian)
        elif isinstance(gaussian, str):
            gaussian = registry.named(gaussian)
        self.gaussian: Family = Gaussian() if gaussian is None else copy.deepcopy(gaussian)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "gaussian": registry.describe(self.gaussian)}

    def extra_repr(self) -> str:
        return ""

    @property
    def learns_scale(self) -> bool:
        return self.gaussian.learns_scale

    def invalid(self, values: Tensor) -> tuple[Tensor, str] | None:
        return self.gaussian.invalid(values.nan_to_num())
