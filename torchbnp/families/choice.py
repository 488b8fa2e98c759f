"""What ``likelihood="auto"`` picks."""

import copy
import logging

from torch import Tensor

from torchbnp.errors import DataError
from torchbnp.families.base import Family, Sample
from torchbnp.families.column_kinds import find_kinds
from torchbnp.families.continuous import Continuous
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.marginalized import Marginalized
from torchbnp.families.mixed import Mixed
from torchbnp.families.sparse_gaussian import SparseGaussian
from torchbnp.families.tied_gaussian import TiedGaussian
from torchbnp.kernels import sparse

_ALWAYS_FULL = 16  # columns
_NEVER_FULL = 32
_ROWS_PER_COLUMN = 10


class _Unchosen(Gaussian):
    """Stands for "auto" until there are rows, and so lets sparse ones in."""

    def check(self, x: Tensor, first_row: int = 0) -> None:
        if not sparse.is_sparse(x):
            super().check(x, first_row)


def _choose_sparse(sample: Sample) -> Family:
    values = sparse.to_csr(sample.x).values()
    if not sample.total((values != values.round()).sum()):
        raise DataError(
            "the sparse rows hold whole numbers, which may be counts or bits; use Multinomial or Bernoulli "
            "(model.likelihood=multinomial), or for topics the HDP (model=hdp), or else SparseGaussian"
        )
    logging.getLogger("torchbnp").info("likelihood='auto' picked SparseGaussian for sparse rows of real numbers")
    return SparseGaussian()


def choose_gaussian(sample: Sample) -> Family:
    """Full covariances where there are few columns and rows enough, and otherwise many small round components."""
    width = sample.x.shape[1]
    rows_enough = sample.expected_rows >= _ROWS_PER_COLUMN * width
    full = width <= _ALWAYS_FULL or (width <= _NEVER_FULL and rows_enough)
    family = Gaussian() if full else TiedGaussian()
    logging.getLogger("torchbnp").info("likelihood='auto' picked %s for %d columns", type(family).__name__, width)
    return family


def _choose_dense(sample: Sample) -> Family:
    kinds = find_kinds(sample)
    if kinds.plain:
        return choose_gaussian(sample)
    gaussian = choose_gaussian(sample._replace(x=sample.x[:, kinds.gaussian]))
    logging.getLogger("torchbnp").info("likelihood='auto' picked Mixed around it, for the columns %s", kinds)
    return Mixed(gaussian)


def choose_family(template: Family | str, sample: Sample | None, *, missing: bool) -> Family:
    """A mixture's family: a copy of ``template``, or for "auto" one that suits ``sample``. ``missing`` lets in NaN."""
    if not isinstance(template, str):
        family = copy.deepcopy(template)
        if sample is not None and any(sample.categories) and isinstance(family, Continuous):
            family = Mixed(family, detect=False)
    elif sample is None:
        family = _Unchosen()
    elif sample.total(sample.weights.new_tensor(sparse.is_sparse(sample.x))):
        family = _choose_sparse(sample)
    else:
        family = _choose_dense(sample)
    if not missing or isinstance(family, Marginalized):
        return family
    if not isinstance(family, Mixed):
        return Marginalized(family)
    family.gaussian = choose_family(family.gaussian, None, missing=True)
    return family
