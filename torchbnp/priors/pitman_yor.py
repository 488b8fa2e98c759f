"""The Pitman-Yor process, which with no discount is the Dirichlet process."""

import math
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._state import Stateful
from torchbnp.kernels.devices import on_host

_GAMMA_MINIMUM = 1.4616321449683623  # where log Gamma is least


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()


class _Sticks(NamedTuple):
    """The K sticks in order of size, which is the order with the best bound."""

    order: Tensor  # the component of each stick
    prior_b: Tensor  # its prior is Beta(1 - discount, prior_b)
    a: Tensor  # and its posterior is Beta(a, b)
    b: Tensor


class PitmanYor(Stateful):
    """Stick k, counted from 1, is Beta(1 - discount, alpha + k discount). ``counts`` are (K,) throughout."""

    alpha_discount: Tensor  # (2,) alpha and the discount

    def __init__(self, alpha: float = 1.0, discount: float = 0.0):
        super().__init__()
        if not isinstance(discount, Real) or not 0 <= discount < 1:
            raise ValueError(f"discount must be at least 0 and below 1; got {discount!r}")
        if not isinstance(alpha, Real) or not -discount < alpha < math.inf:
            raise ValueError(f"alpha must be a finite number above {0 - discount:g}; got {alpha!r}")
        values = [float(alpha), float(discount)]
        self.register_buffer("alpha_discount", torch.tensor(values, dtype=torch.float64))

    @property
    def alpha(self) -> float:
        return float(on_host(self.alpha_discount)[0])

    @property
    def discount(self) -> float:
        return float(on_host(self.alpha_discount)[1])

    def set_alpha(self, alpha: float) -> None:
        self.alpha_discount = self.alpha_discount.new_tensor([alpha, self.discount])

    def extra_repr(self) -> str:
        return f"alpha={self.alpha:g}, discount={self.discount:g}"

    def _sticks(self, counts: Tensor, beyond: float) -> _Sticks:
        alpha, discount = on_host(self.alpha_discount).tolist()
        ordered, order = counts.sort(descending=True, stable=True)
        ranks = torch.arange(1, counts.shape[-1] + 1, dtype=counts.dtype, device=counts.device)
        prior_b = alpha + discount * ranks
        later_rows = ordered.flip(-1).cumsum(-1).flip(-1) - ordered
        return _Sticks(order, prior_b, a=ordered + (1 - discount), b=prior_b + later_rows + beyond)

    def expected_log_weights(self, counts: Tensor, beyond: float = 0.0) -> tuple[Tensor, Tensor]:
        """E log pi of each component, (K,), and E log of the stick that is left.

        ``beyond`` rows lie past all K components.
        """
        sticks = self._sticks(counts, beyond)
        log_total = (sticks.a + sticks.b).digamma()
        log_taken = sticks.a.digamma() - log_total
        log_left = sticks.b.digamma() - log_total
        by_stick = log_taken + log_left.cumsum(0) - log_left
        by_component = torch.empty_like(by_stick).index_copy_(0, sticks.order, by_stick)
        return by_component, log_left.sum()

    def bound(self, counts: Tensor, beyond: float = 0.0) -> Tensor:
        """E log p(labels, sticks) - E log q(sticks), at the best q. ``counts`` may be (..., K)."""
        sticks = self._sticks(counts, beyond)
        prior_a = torch.full_like(sticks.prior_b, 1 - self.discount)
        return (_log_beta(sticks.a, sticks.b) - _log_beta(prior_a, sticks.prior_b)).sum(-1)

    def log_seating(self, counts: Tensor) -> Tensor:
        """The log probability that the next row joins each component or, last, a new one: (K + 1,)."""
        alpha, discount = on_host(self.alpha_discount).tolist()
        # A soft count below 1 is a component that exists with that probability.
        present = counts.clamp(max=1.0)
        new = (alpha + discount * present.sum()).clamp_min(1e-12)
        seats = torch.cat([counts - discount * present, new[None]])
        return (seats / seats.sum()).log()

    def log_partition(self, counts: Tensor) -> Tensor:
        """The log probability of one partition with these whole, positive block sizes."""
        alpha, discount = on_host(self.alpha_discount).tolist()
        earlier_blocks = torch.arange(1, len(counts), dtype=counts.dtype, device=counts.device)
        log_openings = (alpha + discount * earlier_blocks).log().sum()
        log_joinings = (counts - discount).lgamma().sum() - len(counts) * math.lgamma(1 - discount)
        return log_openings + log_joinings + math.lgamma(alpha + 1) - (alpha + counts.sum()).lgamma()

    def matching_term(self, counts: Tensor, log_empty: Tensor, size: int, rows: float) -> Tensor:
        """A component's share of the bound on E log p(partition), with ``size`` components and ``rows`` in all.

        ``log_empty`` is the log probability that it has no row. This is equation 9 of Campbell et al. (2015), and
        its counterpart for a discount.
        """
        alpha, discount = on_host(self.alpha_discount).tolist()
        opening = math.log(alpha + discount * max(size, 1)) - math.lgamma(1 - discount)
        least = _GAMMA_MINIMUM if discount else 2.0
        exists = -torch.expm1(log_empty)
        return exists * opening + (counts - discount).clamp_min(least).lgamma()
