"""Watching a fit."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torchbnp.distributed.group import Group
from torchbnp.inference.job import Job, Progress

_STAGES = {"minibatch": "first pass", "pass": "passes", "sweep": "sweeps"}


class Callback:
    """Override any of these. They run on rank 0, and may query the model but must not change it."""

    def on_start(self, model: Any) -> None:
        """Before the first minibatch or sweep."""

    def on_step(self, model: Any, progress: Progress) -> None:
        """After each minibatch, pass or sweep."""

    def on_end(self, model: Any) -> None:
        """When the fit has ended, whether or not it succeeded."""


class _ProgressBar(Callback):
    """Its time to go is that of the stage that it names. Passes that go on until they gain nothing have none."""

    def on_start(self, model: Any) -> None:
        from tqdm.auto import tqdm

        interval = 0.1 if sys.stderr.isatty() else 5.0
        self._bar = tqdm(desc="fitting", unit=" rows", unit_scale=True, mininterval=interval)

    def on_step(self, model: Any, progress: Progress) -> None:
        bar = self._bar
        bar.set_description_str(_STAGES.get(progress.stage, "fitting"), refresh=False)
        bar.set_postfix_str(f"step {progress.step}, {model.n_components} components", refresh=False)
        bar.total = None if progress.rows_to_go is None else progress.rows + progress.rows_to_go
        bar.update(progress.rows - bar.n)

    def on_end(self, model: Any) -> None:
        self._bar.close()


class Listeners:
    """The callbacks of one fit."""

    def __init__(
        self,
        model: Any,
        callbacks: Iterable[Callback | Callable[..., None]],
        progress: bool | None,
    ):
        self._model = model
        self._callbacks = list(callbacks)
        for callback in self._callbacks:
            if not isinstance(callback, Callback) and not callable(callback):
                raise ValueError(f"a callback must be a Callback or a function of (model, progress); got {callback!r}")
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            self._callbacks.append(_ProgressBar())

    def step(self, progress: Progress) -> None:
        for callback in self._callbacks:
            if isinstance(callback, Callback):
                callback.on_step(self._model, progress)
            else:
                callback(self._model, progress)

    @contextmanager
    def started(self, group: Group) -> Iterator[None]:
        """Within this, rank 0 may call ``step``."""
        started = []
        try:
            with group.together():
                for callback in self._callbacks:
                    if isinstance(callback, Callback) and group.rank == 0:
                        callback.on_start(self._model)
                        started.append(callback)
            yield
        finally:
            for callback in started:
                callback.on_end(self._model)

    @contextmanager
    def attached(self, job: Job) -> Iterator[None]:
        with self.started(job.group):
            job.listen(self.step if self._callbacks else None)
            yield
