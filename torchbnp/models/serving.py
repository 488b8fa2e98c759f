"""Answering while another thread learns, and for rows on another device."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import torch
from torch import Tensor

from torchbnp._state import Stateful
from torchbnp.kernels import devices

# The methods and properties of our models that read several parts of the state, which must belong together.
QUERIES = (
    *("forward", "predict", "predict_proba", "log_prob", "clustering_loss", "assign", "novelty", "outliers"),
    *("impute", "transform", "reconstruct", "perplexity", "sample", "freeze", "describe", "report", "changes"),
    *("n_clusters", "cluster_ids", "cluster_names", "component_clusters", "component_clusters_at", "levels", "joins"),
    *("component_ids", "counts", "weights", "means", "covariances", "variances", "elbo"),
    *("topics", "top_words", "components"),
)
_BY_LABEL = ("cluster_ids", "component_ids", "component_clusters")


class Gate:
    """Lets one thread change a model, while the others read it as it was before."""

    def __init__(self) -> None:
        self.changing = threading.RLock()  # held for a whole change
        self.looking = threading.RLock()  # held while a view is made
        self.changer: int | None = None  # the thread
        self.before: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Gate, ()  # a copy of a model has a gate of its own


class Served(Stateful):
    """A module whose ``QUERIES`` run on a view: a fork, which no later change reaches."""

    posterior: Any
    _is_view = False

    def __init__(self) -> None:
        super().__init__()
        self._gate = Gate()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not cls.__module__.startswith("torchbnp."):
            return  # a user's method may mean to change the model
        for name in QUERIES:
            member = vars(cls).get(name)
            if isinstance(member, property):
                setattr(cls, name, member.getter(_on_a_view(member.fget)))  # type: ignore[arg-type]
            elif member is not None:
                setattr(cls, name, _on_a_view(member))

    def _catch_up(self) -> None:
        """Before a query: make sure that the state may be used."""

    def _settle(self) -> None:
        """Before a view is made: set up the caches that views should share."""

    def _view(self) -> Self:
        view = self.fork()
        view.__dict__["_is_view"] = True
        return view

    def _readable(self) -> Self:
        gate = self._gate
        if self._is_view or gate.changer == threading.get_ident():
            return self
        self._catch_up()
        with gate.looking:
            model = self if gate.before is None else gate.before
            model._settle()
            return model._view()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Around any change. Those of other threads wait."""
        gate = self._gate
        if self._is_view or gate.changer == threading.get_ident():
            yield
            return
        with gate.changing:
            with gate.looking:
                gate.before = self._view()
                gate.changer = threading.get_ident()
            try:
                yield
            finally:
                with gate.looking:
                    gate.before = None
                    gate.changer = None


class Table(Tensor):
    """A tensor on the CPU that labels on any device can index. All that is computed from it is a plain tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __getitem__(self, index: Any) -> Tensor:
        if isinstance(index, Tensor):
            return self.detach().to(index.device)[index]
        return self.detach()[index]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.detach())


def _on_a_view(query: Callable[..., Any]) -> Callable[..., Any]:
    name = query.__name__

    def answer(model: Served, *args: Any, **kwargs: Any) -> Any:
        view = model._readable()
        with ExitStack() as stack:
            for kind in {"cpu", view.posterior.device.type}:
                if torch.is_autocast_enabled(kind):
                    stack.enter_context(torch.autocast(kind, enabled=False))
            result = query(view, *args, **kwargs)
        if name in _BY_LABEL and result.is_cpu:
            return result.as_subclass(Table)
        rows = args[0] if args else kwargs.get("x")
        if isinstance(rows, Tensor) and not devices.has_float64(rows.device):
            return _moved(result, rows.device)
        return result

    @functools.wraps(query)
    def call(model: Served, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(answer)(model, *args, **kwargs)
        return answer(model, *args, **kwargs)

    return call


def _moved(result: Any, device: torch.device) -> Any:
    """The answer for rows that had to come to the CPU, back on their device."""
    if isinstance(result, Tensor):
        return result.to(device, torch.float32 if result.is_floating_point() else result.dtype)
    if isinstance(result, tuple):
        return type(result)(*(_moved(field, device) for field in result))
    return result
