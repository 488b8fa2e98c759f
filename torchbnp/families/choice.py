"""What ``likelihood="auto"`` picks."""

import copy
import logging

from torchbnp.families.base import Family, Sample
from torchbnp.families.continuous import Continuous
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.isotropic_gaussian import IsotropicGaussian
from torchbnp.families.marginalized import Marginalized
from torchbnp.families.mixed import Mixed
from torchbnp.families.projected_gaussian import ProjectedGaussian
from torchbnp.families.roles import find_roles
from torchbnp.kernels import sparse

_ALWAYS_FULL, _NEVER_FULL = 16, 64  # columns
_ROWS_PER_COLUMN = 10


def choose_gaussian(sample: Sample) -> Family:
    """Full covariances where there are rows enough to learn them, and otherwise full ones on the main directions.

    Diagonal and round components are never picked: on correlated columns they need many times more components,
    and those no longer follow the clusters.
    """
    width, rows = sample.x.shape[1], sample.expected_rows
    full = width <= _ALWAYS_FULL or (width <= _NEVER_FULL and rows >= _ROWS_PER_COLUMN * width)
    family = Gaussian() if full else ProjectedGaussian()
    logging.getLogger("torchbnp").info("likelihood='auto' picked %s for %d columns", type(family).__name__, width)
    return family


def choose_family(template: Family | str, sample: Sample | None, *, missing: bool) -> Family:
    """A mixture's family: a copy of ``template``, or for "auto" one that suits ``sample``. ``missing`` lets in NaN."""
    if not isinstance(template, str):
        family = copy.deepcopy(template)
        if sample is not None and any(sample.categories) and isinstance(family, Continuous):
            family = Mixed(family, detect=False)
    elif sample is None or sparse.is_sparse(sample.x):
        family = Gaussian() if sample is None else choose_gaussian(sample)
    else:
        roles = find_roles(sample)
        family = choose_gaussian(sample if roles.plain else sample._replace(x=sample.x[:, roles.gaussian]))
        if missing and isinstance(family, ProjectedGaussian):
            family = IsotropicGaussian()
        if not roles.plain:
            family = Mixed(family)
            logging.getLogger("torchbnp").info("likelihood='auto' picked Mixed around it, for the columns %s", roles)
    if not missing or isinstance(family, Marginalized):
        return family
    if not isinstance(family, Mixed):
        return Marginalized(family)
    family.gaussian = choose_family(family.gaussian, None, missing=True)
    return family
