"""Libraries that only some formats need."""

import importlib
from typing import Any

from torchbnp.errors import DataError


def extra(module: str, name: str, purpose: str) -> Any:
    """Import ``module``, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(f"{purpose} needs {module.split('.')[0]}: pip install 'torchbnp[{name}]'") from error
