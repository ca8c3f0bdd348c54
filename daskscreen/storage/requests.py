"""One policy for every request to an object store or a web server: time-outs, retries and errors.

The libraries' own retries are turned off, since they would multiply ours and outlast `retry-for`.
"""

import os
import random
import re
import time
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any

import fsspec
from dask.utils import parse_timedelta

from daskscreen.errors import InputError, StoreError, log
from daskscreen.storage.configuration import configured

RETRY_FOR = "2 minutes"
# Seconds of silence after which a request is broken off, however `retry-for` is set.
SHORTEST_SILENCE, LONGEST_SILENCE = 2, 30
S3, GCS, WEB = ("s3", "s3a"), ("gs", "gcs"), ("http", "https")
_PASSING_STATUS = (408, 429, 500, 502, 503, 504)
# Each library has exceptions of its own, and they share no base class.
_PASSING_KIND = re.compile(r"Connect|Timeout|Payload|Incomplete|HTTPClientError|ResponseParser")
_REFUSING_KIND = re.compile(r"Permission|Credential|Token|RefreshError")
# S3 calls these bad requests. Its answer to a HEAD has no body, and so no code but the status.
_STATUS_OF = {"RequestTimeout": 408, "ExpiredToken": 401, "InvalidToken": 401, "400": 401}
# The buckets that let this process read without keys but not with them, and the hosts it reached.
_public: set[str] = set()
_reached: set[str] = set()


class Refused(StoreError):
    """The server does not accept the credentials for this request."""


class Unsupported(StoreError):
    """The server is up, and does not understand this request."""


def request(address: str, ask: Callable[[Any, str], Any], sending: int | None = None) -> Any:
    """What `ask(file system, path)` gives. A failure is a FileNotFoundError or a StoreError.

    A request that changes something says how many bytes it is `sending`.
    """
    may_be_public = address.startswith(S3) and sending is None
    if may_be_public and _host(address) in _public:
        with suppress(Refused):
            return _patiently(address, ask, sending, anon=True)
    for _ in range(2):
        try:
            return _patiently(address, ask, sending)
        except Refused as error:
            # A new connection reads the credentials again, as they may have been renewed.
            refusal = error
            connect(address)[0].clear_instance_cache()
    with suppress(Refused):
        if may_be_public and _is_public(address, ask):
            _public.add(_host(address))
            return _patiently(address, ask, sending, anon=True)
    raise refusal


def _is_public(address: str, ask: Callable) -> bool:
    """A server may tell any stranger that nothing is there, so then it must list for one."""
    for probe in (ask, lambda system, path: system.find(f"{path}/.none")):
        with suppress(FileNotFoundError):
            _patiently(address, probe, None, anon=True)
            return True
    return False


def _host(address: str) -> str:
    return "/".join(address.split("/")[:3])


def _patiently(address: str, ask: Callable, sending: int | None, anon: bool = False) -> Any:
    patience, host = _patience(), _host(address)
    deadline, pause = time.monotonic() + patience, 0.25
    while True:
        system, path = connect(address, anon)
        try:
            if sending is not None and system.async_impl:
                # No library times the sending of a body, so a stall there would never end.
                limit = max(patience / 2, SHORTEST_SILENCE) * (1 + sending / 2**24)
                system = _Timed(system, limit)
            answer = ask(system, path)
            _reached.add(host)
            return answer
        except (MemoryError, InputError):
            raise
        except Exception as raised:
            error: Any = raised
        # fsspec calls any failure of a web server a missing file.
        if isinstance(error, FileNotFoundError) and host.startswith(WEB):
            error = error.__cause__ or error
        status, wait, kinds = _symptoms(error)
        if isinstance(error, FileNotFoundError) or status in (404, 410):
            raise FileNotFoundError(address) from None
        cause = f"{type(error).__name__}: {str(error).rstrip('.') or 'no answer'}"
        if status in (401, 403) or _REFUSING_KIND.search(kinds) or "Error: Forbidden" in cause:
            raise Refused(
                f"Access to {address} is refused ({cause}). Check that the credentials are right "
                "and have not expired. They come from the environment or from fsspec's "
                "configuration, here and on every worker."
            ) from None
        passing = status in _PASSING_STATUS or _PASSING_KIND.search(kinds)
        # A web server that has never taken a connection is most likely misspelt.
        unknown = host.startswith(WEB) and host not in _reached and "Connector" in kinds
        if not passing or unknown or re.search("SSL|Certificate", kinds):
            raise (StoreError if passing else Unsupported)(
                f"{address} cannot be reached, or its server cannot serve it ({cause}). Check the "
                "URL, and the server's settings in fsspec's configuration."
            ) from None
        if (left := deadline - time.monotonic()) <= wait:
            how = f"asks for a pause of {wait:.0f} s" if wait else f"has failed for {patience:g} s"
            raise StoreError(
                f"The server of {address} {how} ({cause}). Check its endpoint and the network, or "
                "raise dask's setting daskscreen.retry-for, and run again: what is finished in "
                "--scratch is reused."
            ) from None
        if pause == 0.25:
            log.info(f"{host} is failing. Trying for up to {patience:g} s…")
        # Workers must not all return at once.
        time.sleep(min(wait + pause * random.uniform(0.5, 1.5), left))
        pause = min(2 * pause, 4)


def _symptoms(error: BaseException | None) -> tuple[Any, float, str]:
    """An error's HTTP status, its Retry-After in seconds, and its classes and its causes'."""
    if error is None:
        return None, 0, ""
    status, wait, kinds = _symptoms(error.__cause__)
    own = getattr(error, "status", None) or getattr(error, "code", None)
    headers = getattr(error, "headers", None) or {}
    if isinstance(response := getattr(error, "response", None), dict):
        told, code = response.get("ResponseMetadata", {}), response.get("Error", {}).get("Code")
        own, headers = _STATUS_OF.get(code, told.get("HTTPStatusCode")), told.get("HTTPHeaders", {})
    with suppress(ValueError, TypeError):
        when, now = headers.get("retry-after", ""), time.time()
        wait = int(when) if when.isdigit() else parsedate_to_datetime(when).timestamp() - now
    kinds += " ".join(kind.__name__ for kind in type(error).__mro__)
    return own or status, max(wait, 0), kinds


class _Timed:
    """An asynchronous file system whose calls are broken off after so many seconds."""

    def __init__(self, system: Any, seconds: float) -> None:
        self.system, self.seconds = system, seconds

    def __getattr__(self, method: str) -> Any:
        return partial(getattr(self.system, method), timeout=self.seconds)


def _patience() -> float:
    return configured("retry-for", RETRY_FOR, parse_timedelta)


def connect(address: str, anon: bool = False) -> tuple[Any, str]:
    """The file system at a URL, and the path in it."""
    protocol = address.partition("://")[0]
    try:
        system, path = fsspec.url_to_fs(str(address), **_settings(protocol, anon))
    except ImportError as error:
        extra = "s3" if protocol in S3 else "gcs" if protocol in GCS else None
        remedy = f'Install the extra {extra}, with pip install ".[{extra}]"' if extra else error
        raise StoreError(
            f"{address} needs a package that is missing. {remedy}, here and on every worker."
        ) from None
    except FileNotFoundError:
        raise
    except Exception as error:  # An archive is read as it is opened.
        raise StoreError(f"{address} cannot be opened: {error}. Check the URL.") from None
    if protocol in S3:
        system.retries = 1
    elif protocol in GCS and (once := getattr(type(system)._request, "__wrapped__", None)):
        system._request = partial(once, system)
    else:
        system.invalidate_cache()
    return system, path


def _settings(protocol: str, anon: bool) -> dict[str, Any]:
    """Our options for a file system. Those in fsspec's configuration win."""
    silence = min(max(_patience() / 2, SHORTEST_SILENCE), LONGEST_SILENCE)
    theirs = fsspec.config.conf.get(protocol, {})
    ours: dict[str, Any] = {}
    if protocol in S3:
        # A signature makes the checksum needless. It costs a third more, and many stores refuse it.
        names = ("request_checksum_calculation", "response_checksum_validation")
        boto: Any = {n: "when_required" for n in names if f"AWS_{n.upper()}" not in os.environ}
        boto |= {"connect_timeout": silence, "read_timeout": silence}
        boto |= {"retries": {"total_max_attempts": 1}}
        # With more at once, s3fs would ask for the size of each file before it reads it.
        ours = {"config_kwargs": boto, "max_concurrency": 1}
    elif protocol in (*GCS, *WEB):
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(sock_connect=silence, sock_read=silence)
        ours = {"client_kwargs": {"timeout": timeout}}
        if protocol in GCS:
            ours = {"requests_timeout": timeout, "session_kwargs": {"raise_for_status": _if_busy}}
    for name in ours.keys() & theirs.keys():
        ours[name] = ours[name] | theirs[name] if isinstance(ours[name], dict) else theirs[name]
    # Workers write behind this process's back, so a listing is never kept.
    listing = {"use_listings_cache": False} if protocol in (*S3, *GCS) else {}
    return ours | listing | ({"anon": True} if anon else {})


async def _if_busy(response: Any) -> None:
    """Raise aiohttp's own error for a passing fault. Unlike gcsfs's, it has the headers."""
    if response.status in _PASSING_STATUS:
        response.raise_for_status()
