"""A fit that can be stopped, and can go on from where it was."""

from abc import ABC, abstractmethod
from typing import Any

from torchbnp._state import Tensors
from torchbnp.inference.callback import Callback
from torchbnp.inference.job import Job

PREFIX = "checkpoint."  # of the algorithm's own state, beside the model's ``state_dict``


class Checkpoints(Callback, ABC):
    """Among the callbacks of ``fit``, this keeps its checkpoints."""

    latest: Tensors | None = None  # the checkpoint to go on from, the same on every rank

    @abstractmethod
    def is_due(self) -> bool:
        """Whether to make one now. Asked on rank 0."""

    @abstractmethod
    def save_checkpoint(self, model: Any, checkpoint: Tensors) -> None:
        """Called on rank 0."""

    @property
    def step(self) -> int:
        """How many steps had been made at the latest checkpoint."""
        return 0 if self.latest is None else int(self.latest[f"{PREFIX}step"])

    def attach(self, model: Any, job: Job) -> None:
        def save(state: Tensors) -> None:
            named = {PREFIX + name: value for name, value in state.items()}
            self.save_checkpoint(model, {**model.state_dict(), **named})

        job.checkpoint_due = self.is_due
        job.save_checkpoint = save


def model_state(checkpoint: Tensors) -> Tensors:
    return {name: value for name, value in checkpoint.items() if not name.startswith(PREFIX)}


def algorithm_state(checkpoint: Tensors) -> Tensors:
    return {name.removeprefix(PREFIX): value for name, value in checkpoint.items() if name.startswith(PREFIX)}
