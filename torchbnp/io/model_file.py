"""The container of models and checkpoints: safetensors, with a format version and a checksum."""

import hashlib
import io
import json
import os
from typing import IO, Any

import safetensors
import safetensors.torch
import torch

from torchbnp._state import Tensors
from torchbnp.errors import ModelFileError
from torchbnp.io.atomic import replacing
from torchbnp.io.stores import StorePath, located

FORMAT_VERSION = 3
MAX_HEADER_BYTES = 2**20


def checksum(tensors: Tensors, contents: str) -> str:
    digest = hashlib.sha256(contents.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def encode(tensors: Tensors, contents: dict[str, Any]) -> bytes:
    """``tensors`` and a short JSON account of what they are, as the bytes of a file."""
    tensors = {name: value.detach().to("cpu", copy=True).contiguous() for name, value in tensors.items()}
    text = json.dumps(contents)
    metadata = {
        "format": "torchbnp",
        "format_version": str(FORMAT_VERSION),
        "contents": text,
        "sha256": checksum(tensors, text),
    }
    return safetensors.torch.save(tensors, metadata)


def write(path: str | os.PathLike[str], tensors: Tensors, contents: dict[str, Any]) -> None:
    """Save what ``encode`` makes, atomically."""
    with replacing(path) as file:
        file.write(encode(tensors, contents))


def read(path: str | os.PathLike[str]) -> tuple[Tensors, dict[str, Any]]:
    """The inverse of ``write``."""
    source = located(path)
    if isinstance(source, StorePath):  # it may be replaced between two requests
        return decode(io.BytesIO(source.read_bytes()), str(source))
    with source.open("rb") as file:
        return decode(file, str(path))


def decode(file: IO[bytes], name: str) -> tuple[Tensors, dict[str, Any]]:
    """The inverse of ``encode``. A file that is not exactly as written is refused, under this ``name``."""
    metadata = _checked_metadata(file, name)
    file.seek(0)
    try:
        tensors = {key: value.clone() for key, value in safetensors.torch.load(file.read()).items()}
    except (safetensors.SafetensorError, KeyError, ValueError, RuntimeError) as error:
        raise ModelFileError(f"{name} is damaged: {error}") from error
    if checksum(tensors, str(metadata.get("contents"))) != metadata.get("sha256"):
        raise ModelFileError(f"{name} is damaged or was altered: its checksum does not match")
    return tensors, json.loads(metadata["contents"])


def _checked_metadata(file: IO[bytes], name: str) -> dict[str, str]:
    """Read the header, and refuse a file that is foreign, too new or cut short."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(9)
    length = int.from_bytes(start[:8], "little")
    if len(start) == 9 and start[8:] != b"{":
        raise ModelFileError(f"{name} is not a torchbnp model file, or its start is damaged")
    if length > MAX_HEADER_BYTES:
        raise ModelFileError(f"{name} is damaged: its header claims {length} bytes; the limit is {MAX_HEADER_BYTES}")
    if size < 9 or size < 8 + length:
        raise ModelFileError(f"{name} is damaged: it is cut short, at {size} bytes")
    header = start[8:] + file.read(max(length - 1, 0))
    try:
        entries = json.loads(header)
        metadata = dict(entries.pop("__metadata__", None) or {})
        end = 8 + length + max((entry["data_offsets"][1] for entry in entries.values()), default=0)
        version = int(metadata.get("format_version", 0))
    except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise ModelFileError(f"{name} is damaged: its header cannot be read ({error})") from error
    if metadata.get("format") != "torchbnp" or version < 1:
        raise ModelFileError(f"{name} is not a torchbnp model file")
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"{name} has format version {version}, which is newer than this release's {FORMAT_VERSION}; "
            "upgrade torchbnp"
        )
    if size < end:
        raise ModelFileError(f"{name} is damaged: it is cut short, at {size} of {end} bytes")
    return metadata
