"""Noticing the wrappers that copy, or average, a parent's buffers in place.

That fails or corrupts when shapes change. So a parent sees just one buffer of a model, its fingerprint, and what
arrives there says what was done:

- DistributedDataParallel brings rank 0's. If that is another state, the ranks have drifted apart.
- ``AveragedModel`` is a deep copy that gets its original's, or a blend. The copy then takes the original's state.
- A moving average that is swapped in gives the original its copy's. The original keeps its state.
"""

import os
import secrets
from typing import Self

import torch
from torch import Tensor

from torchbnp.distributed.group import Group
from torchbnp.errors import RankError
from torchbnp.models.serving import Served

_REMEDY = "Load a checkpoint on every rank, and give fit and partial_fit the process_group"


class Fingerprinted(Served):
    """A model that knows whether its one visible buffer has been overwritten, and by whom."""

    fingerprint: Tensor  # (2,) a hash of the state, and the mark of the model that wrote it

    def __init__(self) -> None:
        super().__init__()
        self._own_fingerprint = 0
        self._lineage = secrets.randbits(60)  # shared with deep copies
        self._n_stamps = 0
        self._has_copies = False
        # Of a deep copy that has not learned since: the original, and its count of stamps at the time.
        self._original: tuple[Self, int] | None = None
        self.register_buffer("fingerprint", torch.tensor([0, self._mark]), persistent=False)

    @property
    def _mark(self) -> int:
        """Odd, and too long for any float, so that an average of two marks is even."""
        return 2**61 + 2 * (self._lineage ^ os.getpid()) + 1

    def _stamp(self, *, has_learned: bool = True) -> None:
        posterior = self.posterior
        self._own_fingerprint = 0
        if posterior.size:
            first = posterior.statistics[0, :4].flatten()
            self._own_fingerprint = hash((posterior.size, *torch.cat([posterior.n_seen[None], first]).tolist()))
        self._n_stamps += 1
        if has_learned:
            self._original = None
        self._write_fingerprint()

    def _write_fingerprint(self) -> None:
        with torch.inference_mode(False):
            self.fingerprint = self.fingerprint.new_tensor([self._own_fingerprint, self._mark])

    def _descend_from(self, original: Self) -> None:
        self._original = (original, original._n_stamps)
        self._has_copies = False
        original._has_copies = True

    def _catch_up(self) -> None:
        if self._gate.before is None:
            self._check_fingerprint()

    def _check_fingerprint(self) -> None:
        if self._is_view or self.fingerprint.tolist()[0] == self._own_fingerprint:
            return
        with self._changing():  # the two may have differed only because another thread was writing them
            found, mark = self.fingerprint.tolist()
            if found != self._own_fingerprint:
                self._reconcile(found, is_related=mark % 2 == 0 or mark == self._mark)

    def _reconcile(self, found: int, *, is_related: bool) -> None:
        is_sound = is_related and self._has_copies
        if self._original is not None:
            original, n_stamps = self._original
            is_from_original = is_related or found == original._own_fingerprint
            if is_from_original and original._n_stamps > n_stamps:
                self.load_state_dict(original.state_dict())
                return
            # The average of a fingerprint with itself, as for a mixture that has stopped learning.
            is_sound |= is_related and abs(found - self._own_fingerprint) <= abs(found) // 100
        if not is_sound:
            raise RankError(
                f"this {type(self).__name__} differs from the one whose buffers were copied over it. Under "
                f"DistributedDataParallel that is rank 0's: {_REMEDY.lower()}. An AveragedModel must be "
                "updated from the network that it was made from"
            )
        self._write_fingerprint()

    def _check_ranks(self, group: Group) -> None:
        """Refuse an update of models that differ between the ranks, on all of them."""
        fingerprint = self._own_fingerprint
        if group.size == 1:
            self._check_fingerprint()
        elif group.reduce(torch.tensor([fingerprint, -fingerprint]), "MAX").sum():
            raise RankError(f"the ranks' copies of this {type(self).__name__} differ. {_REMEDY}")
