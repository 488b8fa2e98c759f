"""What mixtures and the HDP show of their components."""

from typing import Any

from torch import Tensor

from torchbnp.models.base import Model, P


class ComponentModel(Model[P]):
    """A model in which each row, or each token, comes from one component."""

    @property
    def means(self) -> Tensor:
        """Each component's mean row, in the data's units: (K, D)."""
        return self._fitted().family.means(self.posterior.statistics)

    @property
    def covariances(self) -> Tensor:
        """(K, D, D) for every Gaussian family, in the data's units: the inverses of the expected precisions."""
        return self._fitted().family.covariances(self.posterior.statistics)

    @property
    def variances(self) -> Tensor:
        """The diagonals of ``covariances``, which stay small for wide data: (K, D)."""
        return self._fitted().family.variances(self.posterior.statistics)

    def _profiles(self) -> Tensor:
        return self.means

    def _density(self, posterior: Any, x: Any) -> Tensor:
        return self._by_block(
            x, lambda rows: posterior.log_joint(posterior.family.encode(rows)).logsumexp(1), posterior.size
        )
