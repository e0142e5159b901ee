"""Downloads playlists, keys and segments, over HTTP and HTTPS alone."""

import ssl
import string
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPException, HTTPResponse, responses
from urllib import request
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote, urlsplit

from earmark.errors import AudioError
from earmark.sources.trust import Trust, untrusted
from earmark.version import VERSION

_TIMEOUT_S = 8.0
_PARTIAL_CONTENT = 206


class HttpClient:
    """Its errors give `name` and never an address. A login goes only to its own server."""

    def __init__(self, name: str, trust: Trust) -> None:
        self._name = name
        self._logins = request.HTTPPasswordMgrWithDefaultRealm()
        self._digest = request.HTTPDigestAuthHandler(self._logins)
        # Without urllib's other handlers, a playlist cannot lead to a local file.
        self._opener = request.OpenerDirector()
        self._opener.addheaders = [("User-Agent", f"earmark/{VERSION}")]
        for handler in (
            request.ProxyHandler(),
            request.UnknownHandler(),
            request.HTTPHandler(),
            request.HTTPSHandler(context=trust.context()),
            request.HTTPCookieProcessor(),
            request.HTTPRedirectHandler(),
            request.HTTPBasicAuthHandler(self._logins),
            self._digest,
            request.HTTPDefaultErrorHandler(),
            request.HTTPErrorProcessor(),
        ):
            self._opener.add_handler(handler)

    def peek(self, url: str) -> bytes:
        """The first bytes of what may be an endless stream."""
        with self._response(url, {}) as response:
            return response.read(16)

    def get(self, url: str, max_bytes: int, span: range | None = None) -> tuple[bytes, str]:
        """The content, and the address that it came from in the end."""
        headers = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
        with self._response(url, headers) as response:
            content = response.read(max_bytes + 1)
            if len(content) > max_bytes:
                cause = f"{self._name} sent a playlist, key or segment of over {max_bytes:,} bytes"
                raise AudioError(cause, "Check the address, or use a stream of lower quality.")
            if response.length:
                raise HTTPException
            if span and response.status != _PARTIAL_CONTENT:
                content = content[span.start : span.stop]
            return content, response.url

    @contextmanager
    def _response(self, url: str, headers: dict[str, str]) -> Iterator[HTTPResponse]:
        # urllib counts refused logins across requests, and would give up for good.
        self._digest.reset_retry_count()
        try:
            asked = request.Request(self._without_login(url), headers=headers)
            with self._opener.open(asked, timeout=_TIMEOUT_S) as response:
                yield response
        except (OSError, HTTPException, ValueError, OverflowError) as error:
            raise self._explain(error) from None

    def _without_login(self, url: str) -> str:
        parts = urlsplit(url)
        login, _, server = parts.netloc.rpartition("@")
        if login:
            user, _, password = login.partition(":")
            origin = f"{parts.scheme}://{server}/"
            self._logins.add_password(None, origin, unquote(user), unquote(password))
        path, query = (quote(text, string.punctuation) for text in (parts.path, parts.query))
        return parts._replace(netloc=server, path=path, query=query).geturl()

    def _explain(self, error: Exception) -> AudioError:
        reason = error.reason if isinstance(error, URLError) else error
        if isinstance(reason, ssl.SSLCertVerificationError):
            return untrusted(self._name, reason)
        if isinstance(error, HTTPError):
            error.close()
            why = f"the server returned {error.code} {responses.get(error.code, '')}".rstrip()
        elif isinstance(reason, TimeoutError):
            why = "it sends nothing"
        elif isinstance(reason, OSError) and reason.strerror:
            why = reason.strerror
        else:
            why = "an address or an answer is not valid HTTP"
        fix = "Check its address, its login and the network."
        return AudioError(f"Cannot read {self._name}: {why}", fix)
