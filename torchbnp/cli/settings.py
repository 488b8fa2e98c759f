"""A command's settings: the composed config, checked for unknown keys and completed from the bundled defaults."""

import difflib
import os
import re
from collections.abc import Iterable
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchbnp.cli.bundled import bundled
from torchbnp.cli.hidden import revealed

GROUPS = ("model", "inference", "data")
_PATHS = ("run_dir", "model_path", "names_path", "output", "data.path", "data.test_path", "model.vocabulary")


def flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by their dotted keys."""
    found = {}
    for key, value in settings.items():
        found.update(flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value})
    return found


def defaults(name: str) -> dict[str, Any]:
    """A bundled config such as "train" or "model/dp", with those that it extends. Empty if there is none."""
    path = bundled("configs") / f"{name}.yaml"
    if not path.is_file():
        return {}
    values = cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(path)))
    values.pop("hydra", None)
    for parent in values.pop("defaults", []):
        if isinstance(parent, str):
            values = {**defaults(f"{name.rpartition('/')[0]}/{parent}"), **values}
    return values


def choices(group: str) -> list[str]:
    return sorted(path.stem for path in (bundled("configs") / group).glob("*.yaml"))


def known_keys(command: str) -> set[str]:
    """Every key of a command, under any choice of its groups."""
    groups = GROUPS if command == "train" else ("data",)
    keys = {
        key for group in groups for name in choices(group) for key in flat(defaults(f"{group}/{name}"), f"{group}.")
    }
    return {*keys, *flat(defaults(command)), *groups, *(["experiment", "model.prior"] if command == "train" else [])}


def suggestion(key: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown key."""
    keys = sorted(known)
    misplaced = [other for other in keys if other.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = misplaced or difflib.get_close_matches(key, keys, 1, 0.5)
    return f"; did you mean {nearest[0]}?" if nearest else "; --help lists the keys"


def _refuse_unknown(config: DictConfig, command: str) -> None:
    raw = flat(cast(dict[str, Any], OmegaConf.to_container(config)))
    known = known_keys(command)
    # A key of the user's own has a purpose if another one refers to it, as in data.path=${root}/rows.csv.
    used = {name.lstrip(".") for name in re.findall(r"\$\{([\w.]+)", str(list(raw.values())))}
    for key in raw:
        # The constructors judge their own arguments.
        checked_later = command == "train" and key.startswith(("model.", "inference."))
        if key not in known and not checked_later and used.isdisjoint({key, *key.split(".")}):
            raise ValueError(f"there is no key {key}{suggestion(key, known)}")


def overrides() -> list[str]:
    """The command's overrides. Interpolations stay as they were typed, since they may stand for secrets."""
    return cast(list[str], OmegaConf.to_container(HydraConfig.get().overrides.task))


def settings_of(config: DictConfig, command: str) -> dict[str, Any]:
    given = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    for group in GROUPS if command == "train" else ("data",):
        if not isinstance(given.get(group), dict) or not (group == "data" or {"name", "sweeps"} & set(given[group])):
            raise ValueError(
                f"the config does not choose {group}; start it with 'defaults: [{command}, _self_]', "
                "and pass it by --config-dir FOLDER --config-name NAME"
            )
    if command == "train" and "name" not in given["inference"]:
        samplers = [name for name in choices("inference") if {"name", "sweeps"} <= set(defaults(f"inference/{name}"))]
        raise ValueError(f"inference=sampler holds only the keys that samplers share; use one of {', '.join(samplers)}")
    _refuse_unknown(config, command)
    # A config that was copied from an earlier release lacks the keys that came later.
    settings = {**defaults(command), **given, "data": {**defaults("data/file"), **given["data"]}}
    for key in _PATHS:
        group, _, name = key.rpartition(".")
        holder = settings.get(group, {}) if group else settings
        if isinstance(holder.get(name), str):
            holder[name] = os.path.expanduser(revealed(holder[name]))
    return settings
