"""A model as an ``nn.Module``: its ``state_dict``, and how it gets on with the modules round it."""

import copy
import copyreg
import dataclasses
import functools
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any, ClassVar, Generic, Self, SupportsIndex, TypeVar, cast

import torch
from torch import Tensor, nn

from torchbnp._state import Tensors
from torchbnp.distributed.group import tensor_text, text_tensor
from torchbnp.errors import NotFittedError, RankError
from torchbnp.families import registry
from torchbnp.families.base import Family
from torchbnp.inference.algorithms import resolve
from torchbnp.inference.job import Inference
from torchbnp.io import model_file
from torchbnp.io.layout import Layout
from torchbnp.io.tables import LATEST_RULES
from torchbnp.models import old_pickles, pickling
from torchbnp.models.fingerprint import Fingerprinted
from torchbnp.posterior.components import Components

P = TypeVar("P", bound=Components)
F = TypeVar("F", bound=Callable[..., Any])


def eager(method: F) -> F:
    """Keep torch.compile out of a method whose shapes and branches follow the data."""

    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Disabling it up front would make every program import the compiler.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(method)(*args, **kwargs)
        return method(*args, **kwargs)

    return cast(F, call)


def with_prefix(state: Mapping[str, Tensor], prefix: str) -> Tensors:
    """The entries whose names start with ``prefix``, without it."""
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def describe_algorithm(algorithm: Inference) -> dict[str, Any]:
    return {"name": algorithm.name, "settings": dataclasses.asdict(algorithm)}  # type: ignore[call-overload]


def reading_rules(state: Mapping[str, Tensor]) -> int:
    """The rules by which the model of this ``state_dict`` or checkpoint reads its files."""
    if "extras.rules" in state:
        return int(tensor_text(state["extras.rules"]))
    # The first two releases did not say. The second is known by what it added.
    described = json.loads(tensor_text(state["description"]))
    added = "missing" in described["prior"] or "max_components" in described["default"]["settings"]
    layout = json.loads(tensor_text(state["extras.layout"])) if "extras.layout" in state else {}
    return 2 if added or any(layout.values()) else 1


def _as_attributes(tensors: Tensors) -> SimpleNamespace:
    """An object on which each dotted name is a path of attributes."""
    heads = {name.partition(".")[0] for name in tensors} - set(tensors)
    return SimpleNamespace(**tensors, **{head: _as_attributes(with_prefix(tensors, f"{head}.")) for head in heads})


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


class Stored(Fingerprinted, Generic[P]):
    """A posterior with its settings."""

    _kind: ClassVar[str]  # the name in model files, which a user's subclass keeps
    _template: Family | str
    _default: Inference
    _inference: Inference
    _description: str  # JSON: the settings, which family was chosen, and the algorithm in use
    posterior: P

    def _blank(self, family: Family) -> P:
        """An empty posterior under this model's prior."""
        raise NotImplementedError

    def _prior_settings(self) -> dict[str, Any]:
        """The constructor's other arguments, each of which is an attribute."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as safetensors, atomically. ``torchbnp.load`` opens it."""
        self._fitted()
        model_file.write(path, self.state_dict(), {"model": self._kind})

    def _fitted(self) -> P:
        if self._gate.changer is None:  # a change has checked it when it began
            self._check_fingerprint()
        if not self.posterior.size and not int(self.posterior.n_seen):
            raise NotFittedError(f"this {type(self).__name__} is not fitted; call fit or partial_fit first")
        return self.posterior

    def _forget(self) -> None:
        """Drop all that is kept beside the posterior."""
        self._results: dict[str, Any] = {}
        self._memo: dict[str, Any] = {}
        self._layout = Layout()  # the names and categories of the columns that were learned from
        self._rules = LATEST_RULES
        self._learned_files: list[dict[str, Any]] = []  # for the package's commands, which fill it with plain JSON

    def _extras(self) -> Tensors:
        """State that is stored with the model but is no buffer, because it may differ between ranks."""
        layout = dataclasses.asdict(self._layout)
        extras = {"columns": layout.pop("names"), "rules": self._rules}
        if self._learned_files:
            extras["files"] = self._learned_files
        if any(layout.values()):
            extras["layout"] = layout
        return {name: text_tensor(json.dumps(value)) for name, value in extras.items()}

    def _take_extras(self, extras: Tensors) -> None:
        """The inverse of ``_extras``."""
        rest = json.loads(tensor_text(extras["layout"])) if "layout" in extras else {}
        self._layout = Layout(json.loads(tensor_text(extras["columns"])), **rest)
        self._learned_files = json.loads(tensor_text(extras["files"])) if "files" in extras else []

    def _describe(self) -> None:
        template = self._template
        description = {
            "prior": self._prior_settings(),
            "likelihood": template if isinstance(template, str) else registry.describe(template),
            "family": registry.describe(self.posterior.family),
            "default": describe_algorithm(self._default),
            "inference": describe_algorithm(self._inference),
        }
        self._description = json.dumps(description, default=_plain)

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        with self._changing():
            posterior = self.posterior
            attributes = dict(self.__dict__)
            state = self.snapshot()
            try:
                yield
            except BaseException:
                self.__dict__.update(attributes, _memo={})
                self.posterior = posterior
                self.restore(state)
                raise

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._changing():
            before = self.posterior.device
            super()._apply(fn, recurse)
            if self.posterior.device != before:
                self._follow_device()
        return self

    def _follow_device(self) -> None:
        """Bring along, or drop, what is kept beside the buffers."""
        self._memo = {}
        if "draws" in self._results:
            self._results = {**self._results, "draws": self._results["draws"].to(self.posterior.device)}

    def __getattr__(self, name: str) -> Any:
        # torch's get_model_state_dict looks up every key of a state_dict as a path of attributes.
        if name == "description":
            return self._description
        if name == "extras":
            return _as_attributes(self._extras())
        return super().__getattr__(name)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with self._changing():  # which waits for another thread's update
            self._check_fingerprint()
            return super().state_dict(*args, **kwargs)

    def named_modules(self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True) -> Any:
        found = super().named_modules(memo, prefix, remove_duplicate)
        return (pair for pair in found if not prefix or pair[1] is self)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._memo = {}  # so that a copy made from this state goes on exactly as this model does
        destination[prefix + "description"] = text_tensor(self._description).to(self.posterior.device)
        destination.update({f"{prefix}extras.{name}": value.clone() for name, value in self._extras().items()})

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """As for any module, but this one takes the stored family and sizes. If that fails, it stays as it was."""
        with self._undone_on_error():
            return super().load_state_dict(state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        state = with_prefix(state_dict, prefix)
        if "description" in state or with_prefix(state, "posterior."):
            # All is tried here, since torch would go on to overwrite the children after an error.
            try:
                with self._undone_on_error(), torch.inference_mode(False):
                    self._rebuild(state, {})
            except (KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
                cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                raise RuntimeError(f"the state of {type(self).__name__} cannot be loaded: {cause}") from error
        rest = {
            prefix + name: value
            for name, value in state.items()
            if name != "description" and not name.startswith("extras.")
        }
        nn.Module._load_from_state_dict(self, rest, prefix, *args, **kwargs)

    def _rebuild(self, state: Tensors, ready_made: Mapping[str, Any]) -> None:
        """Become the stored model. ``ready_made`` has objects to use in place of entries of its description."""
        self._description = tensor_text(state["description"])
        described = json.loads(self._description)

        def family(key: str) -> Any:
            if key in ready_made:
                return ready_made[key]
            return described[key] if isinstance(described[key], str) else registry.rebuild(described[key])

        def algorithm(key: str) -> Inference:
            return ready_made.get(key) or resolve(described[key]["name"], **described[key]["settings"])

        self.__dict__.update(described["prior"], _template=family("likelihood"))
        self._default = algorithm("default")
        self._inference = algorithm("inference")
        self.posterior = self._blank(family("family")).to(self.posterior.device)
        self._forget()
        self._take_extras({name: value.cpu().clone() for name, value in with_prefix(state, "extras.").items()})
        self._rules = reading_rules(state)
        buffers = {name: value for name, value in state.items() if name.startswith("posterior.")}
        nn.ModuleDict({"posterior": self.posterior}).load_state_dict(buffers)
        self.posterior.check_shapes()
        self._stamp(has_learned=False)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        with self._changing():
            self._check_fingerprint()
            tensors: Tensors = self.posterior.state_dict(prefix="posterior.")
            Stored._save_to_state_dict(self, tensors, "", False)
            state = pickling.pack(self.__getstate__(), tensors, self)
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if pickling.KEY not in state:
            attributes, tensors = old_pickles.converted(state)
            state = pickling.pack(attributes, tensors, self)
        with torch.inference_mode(False):
            pickling.unpack(state, self)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Not through the stored form, which would have to find the clusters first.
        twin = memo[id(self)] = object.__new__(type(self))
        with self._changing():
            with suppress(RankError):  # the copy will say so when it is used
                self._check_fingerprint()
            vars(twin).update(copy.deepcopy({**self.__getstate__(), "_original": None}, memo))
            twin._descend_from(self)
        return twin
