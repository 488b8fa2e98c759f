"""Files on object stores and other servers, through fsspec, with the methods of ``Path`` that this package uses.

Every request goes through ``_Store.ask``, which repeats it after a passing failure and keeps secrets out of errors.
fsspec's own ``exists``, ``walk`` and ``glob`` are not used: they take a failed request for an absent file.
"""

import errno
import fnmatch
import io
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, TypeVar, cast
from urllib.parse import unquote

from torchbnp.errors import DataError
from torchbnp.io.extras import extra
from torchbnp.io.urls import S3, WEB, Url, parsed

T = TypeVar("T")

# These have no folders, and show an object only once all of it has come.
_OBJECT_STORES = (*S3, "gs", "gcs", "az", "abfs", "abfss")
_WAITS = (0.5, 1.0, 2.0, 4.0, 8.0)  # seconds before each further try
_LASTING = (PermissionError, IsADirectoryError, NotADirectoryError, ValueError, TypeError, NotImplementedError)
_LEAST_READ = 2**16
_SMALL_READ = 2**20
_MOST_AHEAD = 2**24


def located(location: str | os.PathLike[str]) -> Path:
    """A path or a URL as a path. That of a URL is no ``os.PathLike``, so nothing can mistake it for a local file."""
    if isinstance(location, StorePath):
        return cast(Path, location)
    url = parsed(location)
    if url is None:
        return Path(location)
    if url.scheme == "file":
        return Path(unquote(url.place))
    return cast(Path, StorePath(_Store(url), url.place.rstrip("/")))


def _is_passing(error: BaseException) -> bool:
    status = getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(status, int) and 400 <= status < 600:
        return status >= 500 or status in (408, 429)
    if isinstance(error, FileNotFoundError):
        return False
    is_refused = getattr(error, "errno", None) == errno.EINVAL or "Credentials" in type(error).__name__
    return not is_refused and not isinstance(error, _LASTING)


class _Store:
    """The file system of a URL, with its secrets."""

    def __init__(self, url: Url):
        if "::" in url.scheme:
            raise DataError(f"{url}: chained URLs cannot be used; name the file on its store")
        if url.query and url.scheme not in WEB:
            raise DataError(f"{url} cannot take options after a '?'; set them in the store's environment variables")
        self.url = url
        fsspec = extra("fsspec", "stores", f"opening {url}")
        try:
            kind = fsspec.get_filesystem_class(url.scheme)
        except ImportError as error:
            raise DataError(f"{url}: {error}; pip install 'torchbnp[stores]' brings s3, gs and https") from None
        except ValueError:
            raise DataError(f"{url}: no store is known by the name {url.scheme}://") from None
        options: dict[str, Any] = {"use_listings_cache": False}  # other processes write there too
        if url.scheme in WEB:
            options["encoded"] = bool(url.query)  # a signature covers the URL as it is spelled
        else:
            options.update(kind._get_kwargs_from_urls(str(url)))
            if url.login:
                names = ("key", "secret") if url.scheme in S3 else ("username", "password")
                options.update(zip(names, map(unquote, url.login.split(":", 1)), strict=True))
        self.files = self.ask(str(url), lambda: kind(**options))

    def key(self, place: str) -> str:
        """The file system's own name for a place."""
        if self.url.scheme in WEB:
            return replace(self.url, place=place).in_full()
        return self.files._strip_protocol(f"{self.url.scheme}://{place}")

    def ask(self, name: str, request: Callable[[], T]) -> T:
        waits = iter(_WAITS)
        while True:
            try:
                return request()
            except Exception as error:
                cause: BaseException = error
                if self.url.scheme in WEB:  # fsspec reports whatever went wrong there as a missing file
                    cause = error.__cause__ or error
                wait = next(waits, None) if _is_passing(cause) else None
                failure = self._failure(name, cause)
            if wait is None:
                raise failure  # out here, so that it does not carry the library's error, with the whole URL
            time.sleep(wait)

    def _failure(self, name: str, error: BaseException) -> OSError:
        if isinstance(error, FileNotFoundError) or getattr(error, "status", None) == 404:
            return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
        code = errno.EACCES if isinstance(error, PermissionError) else errno.EIO
        return OSError(code, self.url.without_secrets(f"{type(error).__name__}: {error}"), name)


class _Stat(NamedTuple):
    st_size: int


class StorePath:
    """A file or a folder on a store. As text it is its URL without the secrets."""

    def __init__(self, store: _Store, place: str, details: dict[str, Any] | None = None):
        self._store = store
        self._place = place
        self._details = details  # once a file has been seen, so that reading it does not ask again

    def __str__(self) -> str:
        return f"{self._store.url.scheme}://{self._place}"

    __repr__ = __str__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StorePath) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __truediv__(self, name: str | PurePosixPath) -> "StorePath":
        return StorePath(self._store, f"{self._place}/{name}")

    @property
    def name(self) -> str:
        return self._place.rpartition("/")[2]

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> "StorePath":
        return StorePath(self._store, self._place.rpartition("/")[0] or self._place)

    @property
    def parents(self) -> list["StorePath"]:
        return [] if self.parent == self else [self.parent, *self.parent.parents]

    def relative_to(self, other: "StorePath") -> PurePosixPath:
        return PurePosixPath(self._place).relative_to(other._place)

    def resolve(self) -> "StorePath":
        return self

    expanduser = resolve

    def _ask(self, request: Callable[[Any, str], T]) -> T:
        store = self._store
        return store.ask(str(self), lambda: request(store.files, store.key(self._place)))

    def _info(self) -> dict[str, Any]:
        details = self._details or self._ask(lambda files, key: files.info(key))
        if details["type"] == "file":
            self._details = details
        return details

    def _kind(self) -> str | None:
        try:
            return self._info()["type"]
        except FileNotFoundError:
            return None

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() not in (None, "directory")

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def is_symlink(self) -> bool:
        return False

    def stat(self) -> _Stat:
        size = self._info().get("size")
        if size is None:
            raise DataError(f"{self}: the server does not tell the file's size; download it first")
        return _Stat(size)

    def version(self) -> str | None:
        """The store's mark of the file's contents, if it keeps one."""
        details = self._info()
        return details.get("ETag") or details.get("md5Hash") or details.get("etag")

    def iterdir(self) -> Iterator["StorePath"]:
        own = self._store.key(self._place).strip("/")
        for details in self._ask(lambda files, key: files.ls(key, detail=True)):
            name = details["name"].strip("/")
            if name != own:  # some tools mark a folder with an empty object of its name
                yield StorePath(self._store, f"{self._place}/{name.rpartition('/')[2]}", details)

    def glob(self, pattern: str) -> Iterator["StorePath"]:
        """As in a shell: ``**`` is any depth of folders, and only a dot matches a name's first dot."""
        first, _, rest = pattern.partition("/")
        for child in list(self.iterdir()) if self.is_dir() else []:
            if child.name.startswith(".") and not first.startswith("."):
                continue
            if first == "**":
                yield from child.glob(pattern)
            if child.name == first or fnmatch.fnmatchcase(child.name, first):
                if not rest:
                    yield child
                elif first != "**":
                    yield from child.glob(rest)
        if first == "**" and rest:
            yield from self.glob(rest)

    def read_bytes(self) -> bytes:
        """In one request, so all of one version."""
        return self._ask(lambda files, key: files.cat_file(key))

    def read_text(self, encoding: str | None = None, errors: str | None = None) -> str:
        return io.TextIOWrapper(io.BytesIO(self.read_bytes()), encoding, errors).read()

    def read_range(self, start: int, stop: int) -> bytes:
        size = self.stat().st_size

        def request(files: Any, key: str) -> bytes:
            data = files.cat_file(key, start=start, end=stop)
            if len(data) == size:  # a plain web server ignores the range
                data = data[start:stop]
            if len(data) != stop - start:
                raise OSError(f"{len(data)} bytes came in place of {stop - start}; has the file changed?")
            return data

        return self._ask(request)

    def open(self, mode: str = "r", encoding: str | None = None, newline: str | None = None) -> IO[Any]:
        """For reading. ``atomic.replacing`` writes."""
        if mode not in ("r", "rb"):
            raise ValueError(f"{self} cannot be opened in the mode {mode!r}")
        reader = _Reader(self)
        if mode == "rb":
            return cast(IO[bytes], reader)
        return io.TextIOWrapper(io.BufferedReader(reader), encoding, newline=newline)

    def upload(self, source: Path) -> None:
        """Replace this file by a local one, whole or not at all."""
        self._details = None
        scheme = self._store.url.scheme
        if scheme in WEB:
            raise DataError(f"{self}: a web address can only be read")
        if scheme in _OBJECT_STORES:
            if "/" not in self._place:
                raise DataError(f"{self} is a bucket; name a file in it")
            self._ask(lambda files, key: files.put_file(str(source), key))
            return
        self.parent.mkdir(parents=True, exist_ok=True)
        partial = self.parent / f".{self.name}.{secrets.token_hex(4)}.partial"
        partial_key = self._store.key(partial._place)

        def request(files: Any, key: str) -> None:
            files.put_file(str(source), partial_key)
            files.mv(partial_key, key)

        try:
            self._ask(request)
        finally:
            with suppress(OSError):
                partial.unlink()

    def mkdir(self, parents: bool = True, exist_ok: bool = True) -> None:
        if self._store.url.scheme not in (*_OBJECT_STORES, *WEB):
            self._ask(lambda files, key: files.makedirs(key, exist_ok=True))

    def rmdir(self) -> None:
        if self._store.url.scheme not in _OBJECT_STORES:
            self._ask(lambda files, key: files.rmdir(key))

    def unlink(self, missing_ok: bool = True) -> None:
        """A missing file is never an error, since a request that is repeated may have removed it."""
        self._details = None
        with suppress(FileNotFoundError):
            self._ask(lambda files, key: files.rm_file(key))


class _Reader(io.RawIOBase):
    """Fetches the bytes that are asked for. Only small reads that follow each other make it fetch further ahead."""

    def __init__(self, path: StorePath):
        self._path = path
        self._size = path.stat().st_size
        self._position = 0
        self._held = b""
        self._held_from = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "a position before the file's start", str(self._path))
        self._position = position
        return position

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start = self._position
        count = min(len(target), self._size - start)
        if count <= 0:
            return 0
        held_to = self._held_from + len(self._held)
        if start < self._held_from or start + count > held_to:
            length = max(count, _LEAST_READ)
            if count <= _SMALL_READ and self._held_from <= start <= held_to:
                length = max(length, min(2 * len(self._held), _MOST_AHEAD))
            self._held = self._path.read_range(start, min(start + length, self._size))
            self._held_from = start
        offset = start - self._held_from
        target[:count] = memoryview(self._held)[offset : offset + count]
        self._position += count
        return count
