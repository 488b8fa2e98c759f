"""Keeping the secrets in URLs from Hydra, which prints and saves the arguments that it is given."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from torchbnp.io.urls import parsed

_VARIABLE = "TORCHBNP_SECRET_"
_URL = r"(?:\w+::)*[A-Za-z][\w+.-]+://"
_ALONE = re.compile(_URL + r"[^'\"]*")
_IN_SWEEP = re.compile(_URL + r"[^'\",)]*")


def is_sweep(arguments: list[str]) -> bool:
    return bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))


def revealed(path: str) -> str:
    """With the secrets back that ``secrets_hidden`` took out."""
    return re.sub(_VARIABLE + r"\d+", lambda match: os.environ.get(match[0], match[0]), path)


@contextmanager
def secrets_hidden() -> Iterator[None]:
    """Within this each secret is an environment variable, which a sweep's jobs inherit, and ``sys.argv`` has its name.

    The name is no interpolation, since Hydra would resolve that in its list of overrides and in folders' names.
    """
    variables: list[str] = []

    def reference(secret: str) -> str:
        if not secret or "${" in secret:
            return secret
        variables.append(f"{_VARIABLE}{len(variables)}")
        os.environ[variables[-1]] = secret
        return variables[-1]

    def hidden(match: re.Match[str]) -> str:
        url = parsed(match[0])
        if url is None or not (url.login or url.query):
            return match[0]
        return replace(url, login=reference(url.login), query=reference(url.query)).in_full()

    arguments = sys.argv
    pattern = _IN_SWEEP if is_sweep(arguments) else _ALONE
    sys.argv = [pattern.sub(hidden, argument) for argument in arguments]
    try:
        yield
    finally:
        sys.argv = arguments
        for variable in variables:
            del os.environ[variable]
