"""Many small components that share a covariance, for embeddings and other wide data."""

from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.families import first_covariance
from torchbnp.families.aspects import Geometry, Reframed
from torchbnp.families.axis_aligned import AlignedGeometry
from torchbnp.families.base import Sample
from torchbnp.families.continuous import wide_units
from torchbnp.families.isotropic_gaussian import IsotropicGaussian
from torchbnp.families.shared_covariance import Columns, Moments, Whitening
from torchbnp.families.sphere import STRENGTH, Groups, Sphere
from torchbnp.kernels import blocks, devices, repeats

_LARGEST_FLOAT32_ROW = 1e3
_ENOUGH_ROWS = 1000  # for a new estimate to replace one from more rows, as it must if rows are forgotten
_SINCE_FORMAT_2 = ("axes", "stretches", "first_unit", "shares", "floors", "probes", "frame_rows", "optimism")


class TiedGaussian(IsotropicGaussian):
    """Gaussians that share one learned covariance, each up to a factor that is tied to 1.

    The columns' units, noisy columns and correlations therefore do not matter. A cluster takes as many
    components as its shape needs, often one for every five or ten rows, and each holds D + 2 numbers. Only
    a component with dozens of rows can have a factor far from 1.
    """

    # Rows are encoded so that the shared covariance is round: divided by ``unit``, and shrunk along the axes.
    axes: Tensor  # (D, M)
    stretches: Tensor  # (M,)
    # What the covariance is learned with. All are empty if it is not learned.
    first_unit: Tensor  # (D,) the units of the moments, which never change
    shares: Tensor  # (D,) these two are the ``Columns``
    floors: Tensor  # (D,)
    probes: Tensor  # (D, M)
    frame_rows: Tensor  # () the degrees of freedom behind the present covariance
    optimism: Tensor  # () that of its ``Whitening``

    _resolution_rows = 256
    _learns_covariance = True

    def __init__(self) -> None:
        super().__init__()
        self.declare(*_SINCE_FORMAT_2)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        earlier = {prefix + name: getattr(self, name) for name in _SINCE_FORMAT_2}
        super()._load_from_state_dict({**earlier, **state_dict}, prefix, *args, **kwargs)

    def _units(self, spread: Tensor) -> Tensor:
        return spread if self._learns_covariance else wide_units(spread)

    def _set_frame(self, sample: Sample) -> None:
        keys, order = repeats.keys(sample.x.float()).sort(stable=True)
        sample = sample._replace(x=sample.x[order], weights=sample.weights[order])
        super()._set_frame(sample)
        self.axes = self.unit.new_zeros(self._width, 0)
        self.stretches = self.unit[:0]
        if not self._learns_covariance:
            return
        # N times the usual gap among N values is about their spread, unless they lie in tight clumps.
        gaps = (12 * self.jitter).sqrt() * min(len(sample.x), self._resolution_rows)
        self.first_unit, columns = first_covariance.look_at_columns(sample, self.unit, gaps)
        self._take_unit(self.first_unit)
        self.shares = columns.shares
        self.floors = columns.floors + self.jitter
        rows = self.encode(sample.x[keys.diff(prepend=keys[:1] - 1) != 0])  # without copies
        first = first_covariance.estimate(rows, self.unit, self._columns, sample.total, rotates=self.rotates)
        self.probes = first.probes
        self._take_moments(first.moments)

    @property
    def _columns(self) -> Columns:
        return Columns(self.shares, self.floors)

    def _take_unit(self, unit: Tensor) -> None:
        self.jitter = self.jitter * (self.unit / unit).square()
        self.unit = unit

    def _take_moments(self, moments: Moments) -> None:
        whitening = Whitening.fit(moments, self.probes, self._columns)
        self._take_unit(self.first_unit * whitening.scales)
        self.axes = whitening.axes
        self.stretches = whitening.stretches
        self.frame_rows = moments.rows
        self.optimism = moments.rows.new_tensor(whitening.optimism)

    @property
    def _whitening(self) -> Whitening:
        """From the data's units to encoded rows."""
        return Whitening(self.unit, self.axes, self.stretches)

    def calibrate(self, sample: Sample) -> None:
        super().calibrate(sample)
        self.prior_dof = self.prior.new_tensor(STRENGTH * len(self.unit))
        spread = float(self.prior[-1]) * self._width
        self._take_sphere(self._sphere()._replace(kappa=1.0, spread=spread))

    def encode(self, x: Tensor) -> Tensor:
        dtype = self.center.dtype
        # The products take half the time in float32, and lose nothing that such data had.
        if x.dtype != dtype and len(self.stretches) and not devices.rounds_products(x.device):
            center = self.center.float()
            rounding = ((center - self.center) / self.unit).float()
            rows = torch.addcdiv(rounding, x.float() - center, self.unit.float())
            if blocks.largest(rows) < _LARGEST_FLOAT32_ROW:
                return self._whitening.along_axes(rows, 1 / self.stretches).to(dtype)
        return self._whitening.along_axes(super().encode(x), 1 / self.stretches)

    def log_base(self, rows: Tensor) -> Tensor:
        return (-self._whitening.log_volume()).expand(rows.shape[0])

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        return self._whitening.undo(self._sample_rows(statistics, labels, generator)) + self.center

    def means(self, statistics: Tensor) -> Tensor:
        return self._whitening.undo(self._moments(statistics)[0]) + self.center

    def variances(self, statistics: Tensor) -> Tensor:
        variances = super().variances(statistics)
        if len(self.stretches):
            variances = variances * (1 + self.axes.square() @ (self.stretches.square() - 1))
        return variances

    def covariances(self, statistics: Tensor) -> Tensor:
        self._check_room(len(statistics))
        root = self._whitening.undo(torch.eye(self._width).to(self.unit))
        return self._moments(statistics)[1][:, :1, None] * (root.T @ root)

    def converted(self, statistics: Tensor, other: "TiedGaussian", scatter_ratio: Tensor) -> Tensor:
        """(..., S) statistics of rows that ``other`` encoded, as if this family had encoded them.

        Counts and sums are exact. A scatter has lost its directions, so it is multiplied by ``scatter_ratio``:
        how much longer, squared, the usual residual is here.
        """
        flat = statistics.flatten(0, -2)
        counts = flat[:, :1]
        centers, scatters = other.geometry().centers(flat)
        centers = self._whitening.apply(other._whitening.undo(centers) + (other.center - self.center))
        squares = scatters[:, None] * scatter_ratio + counts * centers.square().sum(1, keepdim=True)
        return torch.cat([counts, counts * centers, squares], 1).view(statistics.shape)

    def _sphere(self) -> Sphere:
        prior = devices.on_host(self.prior)
        kappa = float(prior[0])
        mean = prior[1:-1] / prior[0]
        strength = float(devices.on_host(self.prior_dof)) / len(mean)
        scale = float(prior[-1]) - kappa * float(mean @ mean)
        if not self.prior.is_cpu:
            mean = self.prior[1:-1] / self.prior[0]
        return Sphere(mean, kappa, scale / strength, strength, float(devices.on_host(self.jitter).sum()))

    def _take_sphere(self, sphere: Sphere) -> None:
        kappa = self.prior.new_tensor([sphere.kappa])
        scale = self.prior.new_tensor([sphere.spread * sphere.strength])
        self.prior = self._natural(sphere.mean, kappa, scale)

    def _scale(self, statistics: Tensor) -> Tensor:
        counts = statistics[..., :1]
        sums = statistics[..., 1:-1]
        prior_sums = self.prior[1:-1]
        # |prior_sums + sums|², expanded, reads the (..., S) statistics twice and copies none of them.
        lengths = (sums.norm(dim=-1).square() + 2 * (sums @ prior_sums) + prior_sums @ prior_sums)[..., None]
        squares = statistics[..., -1:] + self.prior[-1]
        scatter = squares - lengths / (counts + self.prior[0])
        return torch.maximum(scatter, 1e-15 * squares) + counts * self.jitter.sum()

    def adapt(self, statistics: Tensor) -> None:
        sphere = self._sphere()
        statistics = statistics[statistics[:, 0] > 0]
        counts = statistics[:, 0]
        centers, scatters = self.geometry().centers(statistics)

        def groups_around(mean: Tensor) -> Groups:
            return Groups(counts, torch.cdist(mean[None], centers)[0].square(), scatters)

        weights = groups_around(sphere.mean).ordinary() / (1 + sphere.kappa / counts)
        mean = weights @ centers / weights.sum()
        self._take_sphere(sphere._replace(mean=mean).fitted(groups_around(mean)))

    def geometry(self) -> Geometry:
        return _RoundGeometry(self)


class _RoundGeometry(AlignedGeometry):
    family: TiedGaussian

    def sphere(self) -> Sphere:
        return self.family._sphere()

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        centers = statistics[:, 1:-1] / statistics[:, :1].clamp_min(1e-300)
        scatters = statistics[:, -1] - statistics[:, 0] * centers.norm(dim=1).square()
        return centers, scatters.clamp_min(0)

    def optimism(self) -> float:
        return float(devices.on_host(self.family.optimism).sum())

    def residual_moments(self, residuals: Tensor, rows: Tensor) -> Tensor | None:
        family = self.family
        if not len(family.first_unit):
            return None
        return Moments.of(self._from_first_units().undo(residuals[:, : family._width]), family.probes, rows).pack()

    def reframe(self, moments: Tensor) -> Reframed | None:
        family = self.family
        unpacked = Moments.unpack(moments, family.probes)
        if unpacked.rows < min(float(family.frame_rows), _ENOUGH_ROWS) or not unpacked.squares.any():
            return None
        old = family.fork()
        old_spread = self._from_first_units().spread(unpacked, family.probes)
        family._take_moments(unpacked)
        ratio = self._from_first_units().spread(unpacked, family.probes) / old_spread

        def directions(rows: Tensor) -> Tensor:
            return family._whitening.apply(old._whitening.undo(rows))

        sphere = old._sphere()
        family._take_sphere(sphere._replace(mean=directions(sphere.mean[None])[0], spread=sphere.spread * float(ratio)))
        return Reframed(
            statistics=lambda statistics: family.converted(statistics, old, ratio),
            directions=directions,
            log_base=old._whitening.log_volume() - family._whitening.log_volume(),
        )

    def _from_first_units(self) -> Whitening:
        return self.family._whitening._replace(scales=self.family.unit / self.family.first_unit)
