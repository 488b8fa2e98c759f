"""Where the configs and the sample data are."""

from pathlib import Path


def bundled(folder: str) -> Path:
    """``configs`` or ``data``: inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
