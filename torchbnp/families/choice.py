"""What ``likelihood="auto"`` picks."""

import copy
import logging
import reprlib

from torchbnp.errors import DataError
from torchbnp.families.base import Family, Sample
from torchbnp.families.column_kinds import find_kinds
from torchbnp.families.continuous import Continuous
from torchbnp.families.marginalized import Marginalized
from torchbnp.families.mixed import Mixed
from torchbnp.families.multinomial import Multinomial
from torchbnp.families.sparse_gaussian import SparseGaussian
from torchbnp.families.unchosen import _Unchosen, choose_gaussian
from torchbnp.kernels import sparse


def _choose_sparse(sample: Sample) -> Family:
    values = sparse.to_csr(sample.x).values()
    if not sample.total((values != values.round()).sum()):
        raise DataError(
            "the sparse rows hold whole numbers, which may be counts or bits; use Multinomial or Bernoulli "
            "(model.likelihood=multinomial), or for topics the HDP (model=hdp), or else SparseGaussian"
        )
    logging.getLogger("torchbnp").info("likelihood='auto' picked SparseGaussian for sparse rows of real numbers")
    return SparseGaussian()


def _choose_dense(sample: Sample) -> Family:
    kinds = find_kinds(sample)
    if kinds.plain:
        return choose_gaussian(sample)
    gaussian = choose_gaussian(sample._replace(x=sample.x[:, kinds.gaussian]))
    logging.getLogger("torchbnp").info("likelihood='auto' picked Mixed around it, for the columns %s", kinds)
    return Mixed(gaussian)


def _beside_categories(family: Family, sample: Sample) -> Family:
    if isinstance(family, Multinomial):
        columns = [column for column, count in enumerate(sample.categories) if count]
        raise DataError(
            f"columns {reprlib.repr(columns)} hold categories, whose codes Multinomial would take for counts; "
            "leave them out, give each category a column of 0 and 1, or use the default likelihood"
        )
    if isinstance(family, Continuous):
        return Mixed(family, detect=False)
    return family


def choose_family(template: Family | str, sample: Sample | None, *, missing: bool) -> Family:
    """A mixture's family: a copy of ``template``, or for "auto" one that suits ``sample``. ``missing`` lets in NaN."""
    if not isinstance(template, str):
        family = copy.deepcopy(template)
        if sample is not None and any(sample.categories):
            family = _beside_categories(family, sample)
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
