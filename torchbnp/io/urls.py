"""Telling a URL from a path, and its secrets from what may be shown."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

WEB = ("http", "https")
S3 = ("s3", "s3a")
_SCHEME = re.compile(r"((?:\w+::)*[A-Za-z][\w+.-]+)://")  # one letter would be a Windows drive
_PASSWORD = re.compile(r"([^/:@]*:[^@]*(?:@[^/]*)?)@")  # keys often hold a slash that nobody has escaped
_PORT = re.compile(r"[^/:@]*:\d+/")
_TOKEN = re.compile(r"([^/?]*)@")
_QUERY = re.compile(r"\?([\w.-]+=.*)", re.DOTALL)  # any other question mark is a glob's


@dataclass(frozen=True, repr=False)
class Url:
    """``scheme://login@place?query``. The login and the query are taken for secrets."""

    scheme: str
    login: str
    place: str
    query: str

    def __str__(self) -> str:
        return f"{self.scheme}://{self.place}"

    def in_full(self) -> str:
        login = f"{self.login}@" if self.login else ""
        query = f"?{self.query}" if self.query else ""
        return f"{self.scheme}://{login}{self.place}{query}"

    def without_secrets(self, message: str) -> str:
        """A library's message, which may quote the URL or a part of it."""
        message = re.sub(r"\?[\w.-]+=[^\s'\"]*", "", message)
        secrets = [self.query, self.login, *self.login.split(":", 1)]
        for secret in filter(None, secrets):
            message = message.replace(secret, "***").replace(unquote(secret), "***")
        return message


def parsed(location: object) -> Url | None:
    """None for anything but a URL."""
    if not isinstance(location, str):
        return None
    start = _SCHEME.match(location)
    if start is None:
        return None
    scheme = start[1].lower()
    place = location[start.end() :]
    query = ""
    if scheme in WEB:
        place, _, query = place.partition("?")
    elif found := _QUERY.search(place):
        query = found[1]
        place = place[: found.start()]
    has_port = scheme not in S3 and _PORT.match(place)
    login = None if has_port else _PASSWORD.match(place)
    if login is None and scheme in WEB:  # elsewhere a lone name is a user's or a container's
        login = _TOKEN.match(place)
    if login is None:
        return Url(scheme, "", place, query)
    return Url(scheme, login[1], place[login.end() :], query)


def shown(location: object) -> str:
    """A path or a URL as it may be printed and stored."""
    return str(parsed(location) or location)
