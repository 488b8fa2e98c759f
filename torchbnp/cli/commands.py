"""The entry points: Hydra's parsing, errors as one line, and sweeps that outlive a failed job."""

import io
import os
import sys
import traceback
from collections.abc import Callable
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchbnp.cli.arguments import prepared
from torchbnp.cli.bundled import bundled
from torchbnp.cli.hidden import secrets_hidden
from torchbnp.cli.key_help import key_help
from torchbnp.cli.settings import overrides, settings_of
from torchbnp.cli.stopping import Stopped
from torchbnp.errors import RankError
from torchbnp.io.urls import parsed

_EXPECTED = (ValueError, OSError, RankError, OmegaConfBaseException)


def _complain(text: str) -> None:
    print(f"error: {text}", file=sys.stderr, flush=True)


def _sweep_folder(run_dir: str | None, now: str) -> str:
    """Where Hydra keeps a sweep's config, which must be a local folder."""
    return run_dir if run_dir and not parsed(run_dir) else f"runs/{now}"


def _main(command: str, job: Callable[[dict[str, Any]], None]) -> None:
    failed: list[str] = []
    launcher_process = os.getpid()

    def guarded(config: DictConfig) -> None:
        runtime = HydraConfig.get()
        sweeping = runtime.mode == RunMode.MULTIRUN
        title = ""
        if sweeping:
            title = f"job {runtime.job.num} ({' '.join(overrides())})"
            print(f"\nStarting {title}", flush=True)
        try:
            job(settings_of(config, command))
        except KeyboardInterrupt:
            sys.exit(130)
        except Stopped as stop:
            sys.exit(str(stop))
        except Exception as error:
            if not isinstance(error, _EXPECTED):
                if not sweeping:
                    raise
                traceback.print_exc()
            _complain(f"{title}: {error}" if sweeping else str(error))
            # After the loss of a rank, no further job could start.
            if not sweeping or isinstance(error, RankError):
                sys.exit(1)
            if os.getpid() != launcher_process:
                # Here ``failed`` is a copy. Hydra raises this in the launcher's process once all jobs have run.
                raise CompactHydraException(f"error: the sweep's {title} failed") from None
            failed.append(title)

    OmegaConf.register_new_resolver("torchbnp_sweep_dir", _sweep_folder, replace=True)
    OmegaConf.register_new_resolver("torchbnp_keys", key_help, replace=True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name need not be in the console's alphabet
    arguments = sys.argv
    try:
        sys.argv = [arguments[0], *prepared(arguments[1:], command)]
    except ValueError as error:
        _complain(str(error))
        sys.exit(1)
    try:
        hydra.main(str(bundled("configs")), command, version_base="1.3")(guarded)()
    finally:
        sys.argv = arguments
    if failed:
        _complain(f"{len(failed)} of the sweep's jobs failed: {', '.join(failed)}")
        sys.exit(1)


def train() -> None:
    """``torchbnp-train``."""
    from torchbnp.cli.training import run

    with secrets_hidden():
        _main("train", run)


def predict() -> None:
    """``torchbnp-predict``."""
    from torchbnp.cli.prediction import run

    with secrets_hidden():
        _main("predict", run)
