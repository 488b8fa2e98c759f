"""The entry points: Hydra's parsing, and errors as one line."""

import re
import sys
from collections.abc import Callable

import hydra
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchbnp.cli.bundled import bundled
from torchbnp.cli.stopping import Stopped
from torchbnp.errors import RankError

_TEXT_OVERRIDE = re.compile(
    r"(\+{0,2}(?:run_dir|model_path|output|data\.(?:\w*path|\w+_column|delimiter|decimal)))=(.+)"
)


def _quoted(argument: str, sweeping: bool) -> str:
    """Quote a path or a name for Hydra's grammar, which refuses brackets, accents and much else in a bare value."""
    match = _TEXT_OVERRIDE.fullmatch(argument)
    if (
        not match
        or match[2][0] in "'\""
        or re.fullmatch(r"null|-?\d+|.*\$\{.*", match[2])
        or (sweeping and "," in match[2])
    ):
        return argument
    return "{}='{}'".format(match[1], match[2].replace("'", "\\'"))


def _main(config_name: str, job: Callable[[DictConfig], None]) -> None:
    def guarded(config: DictConfig) -> None:
        try:
            job(config)
        except KeyboardInterrupt:
            sys.exit(130)
        except Stopped as stop:
            sys.exit(str(stop))
        except (ValueError, OSError, RankError, OmegaConfBaseException) as error:
            print(f"error: {error}", file=sys.stderr, flush=True)
            sys.exit(1)

    OmegaConf.register_new_resolver("torchbnp_sweep_dir", lambda given, now: given or f"runs/{now}", replace=True)
    arguments, sweeping = sys.argv, bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv = [arguments[0], *(_quoted(argument, sweeping) for argument in arguments[1:])]
    try:
        hydra.main(str(bundled("configs")), config_name, version_base="1.3")(guarded)()
    finally:
        sys.argv = arguments


def train() -> None:
    """``torchbnp-train``."""
    from torchbnp.cli.training import run

    _main("train", run)


def predict() -> None:
    """``torchbnp-predict``."""
    from torchbnp.cli.prediction import run

    _main("predict", run)
