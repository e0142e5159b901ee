"""Makes and serves a page's application. docs/page.md says who is let in."""

import hashlib
import hmac
import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlencode, urlsplit

import flask
import msgspec
import waitress
from werkzeug import Response
from werkzeug.exceptions import HTTPException

from earmark.config.web_address import Address, is_loopback
from earmark.errors import DataError, EarmarkError, SettingError
from earmark.support.clock import unix_s
from earmark.support.names import printable
from earmark.web.review_page import STATIC

MAX_BODY_BYTES = 60_000
_THREADS = 6
_DAY_S = 86_400
_COOKIE_S = 30 * _DAY_S
_POLICY = "default-src 'self'; img-src {images}; media-src {media}; frame-ancestors {ancestors}"
_PUBLIC_PATHS = ("/parts/look.css", "/parts/login.js", "/sign-out")
_HEADERS = {
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    # With no-referrer, a form's Origin would be null, and signing out would be refused.
    "Referrer-Policy": "same-origin",
}

T = TypeVar("T")


class ConflictError(EarmarkError):
    """What the page shows is no longer what is stored."""


def make_app(
    name: str,
    token: str | None,
    static: Path = STATIC,
    images_from: str = "",
    shown_in: Sequence[str] = (),
    signed_out_warning: str = "",
) -> flask.Flask:
    """`static` is served under /static, and the shared parts under /parts.

    `images_from` is the one other origin from which the page may load images, and `shown_in` are
    those that may show it in a frame. The login form shows `signed_out_warning`.
    """
    app = flask.Flask(name, static_folder=static.absolute(), static_url_path="/static")
    ancestors, copies = "'none'", ""
    if shown_in:
        from earmark.web import framing

        # A frame with a key fetches its pictures and clips, and shows its own copies.
        ancestors, copies = framing.frame_ancestors(shown_in), "blob:"
    policy = _POLICY.format(
        images=f"'self' data: {images_from} {copies}".strip(),
        media=f"'self' {copies}".strip(),
        ancestors=ancestors,
    )
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    # A browser sends a host's cookies to all its ports, so each token's has a name of its own.
    digest = hashlib.sha512(f"cookie {token}".encode(errors="replace")).hexdigest()
    cookie_name, cookie = f"earmark-{digest[:8]}", digest[64:]
    frame_key = digest[8:40]

    def todays_cookie() -> str:
        return f"{cookie}.{int(unix_s() // _DAY_S)}"

    def with_cookie(response: Response) -> Response:
        response.set_cookie(cookie_name, todays_cookie(), _COOKIE_S, httponly=True, samesite="Lax")
        return response

    @app.before_request
    def admit() -> Response | tuple[str, int] | None:
        request = flask.request
        # Else any web page could point a name of its own at this port, and read it.
        if not token and not is_loopback(_host_name(request.host)):
            flask.abort(403, "Without a token, this page answers only to localhost.")
        given = request.values.get("token")
        has_token = bool(token and _same((given or "").strip(), token.strip()))
        given_cookie = request.cookies.get(cookie_name, "")
        has_cookie = _same(given_cookie.partition(".")[0], cookie)
        has_key = bool(token and shown_in) and _same(framing.given_key(), frame_key)
        if has_token and shown_in:
            return with_cookie(framing.next_step(has_cookie, frame_key))
        if has_token:
            kept = urlencode([x for x in request.args.items(multi=True) if x[0] != "token"])
            return with_cookie(flask.redirect(f"./?{kept}" if kept else "./", 303))
        flask.g.is_signed_in = has_cookie or has_key
        # Once a day, since an answer that was on its way would otherwise undo a sign-out.
        if has_cookie and given_cookie != todays_cookie() and request.path != "/sign-out":
            flask.after_this_request(with_cookie)
        is_public = request.path in _PUBLIC_PATHS or (shown_in and framing.is_code(request.path))
        is_bearer = _same(request.headers.get("Authorization", ""), f"Bearer {token}")
        if token and not (flask.g.is_signed_in or is_bearer or is_public):
            if _is_for_programs(request):
                flask.abort(401, "This needs the page's token.")
            form = (STATIC / "login.html").read_text()
            fields = {"was_wrong": given is not None, "may_be_framed": bool(shown_in)}
            return flask.render_template_string(form, warning=signed_out_warning, **fields), 401
        if request.method not in ("GET", "HEAD") and _is_from_another_site(request):
            flask.abort(403, "Another site may not change anything here.")
        return None

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.update({"Content-Security-Policy": policy, **_HEADERS})
        if flask.g.get("is_signed_in"):
            response.headers["Signed-In"] = "1"
        if not response.cache_control.private:
            response.headers["Cache-Control"] = "no-store"
        return response

    @app.errorhandler(EarmarkError)
    def explain(error: EarmarkError) -> Response:
        statuses = {SettingError: 400, DataError: 400, ConflictError: 409}
        return as_json({"error": printable(str(error))}, statuses.get(type(error), 503))

    @app.errorhandler(HTTPException)
    def refuse(error: HTTPException) -> Response | HTTPException:
        if _is_for_programs(flask.request):
            return as_json({"error": error.description}, error.code or 500)
        return error

    @app.post("/sign-out")
    def sign_out() -> Response:
        response = flask.redirect("./", 303)
        response.delete_cookie(cookie_name)
        return response

    @app.get("/parts/<name>")
    def part(name: str) -> Response:
        return flask.send_from_directory(STATIC, name)

    return app


def _is_for_programs(request: flask.Request) -> bool:
    return request.path.startswith("/api/")


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode(errors="replace"))


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _is_from_another_site(request: flask.Request) -> bool:
    """Browsers send the first header only to a secure or local address. Programs send neither."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site != "same-origin"
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("Host")


def as_json(content: object, status: int = 200) -> Response:
    return flask.Response(msgspec.json.encode(content), status, mimetype="application/json")


def posted(kind: type[T]) -> T:
    """The request's body. A form cannot send this type, so no other site's form gets here."""
    if flask.request.mimetype != "application/json":
        flask.abort(415, "Send application/json.")
    try:
        return msgspec.json.decode(flask.request.get_data(), type=kind)
    except (ValueError, RecursionError) as error:
        cause = f"The request is not valid: {str(error).replace('`', '')[:300]}"
        raise SettingError(cause, "Correct it, and send it again.") from error


def number(name: str, default: float, lowest: float, highest: float) -> float:
    """From the query. One that is missing or no number has the default."""
    value = flask.request.args.get(name, default, type=float)
    return min(max(value, lowest), highest) if value == value else default


def _open_server(app: flask.Flask, address: Address) -> Any:
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    try:
        return waitress.create_server(
            app,
            host="127.0.0.1" if address.host == "localhost" else address.host,
            port=address.port,
            threads=_THREADS,
            max_request_body_size=app.config["MAX_CONTENT_LENGTH"],
            # So that a slow answer can tell when nobody waits for it any more.
            channel_request_lookahead=1,
        )
    except (OSError, ValueError) as error:
        cause = f"Cannot listen on {address}: {getattr(error, 'strerror', None) or error}"
        raise EarmarkError(cause, "Give another host or port.") from error


@contextmanager
def serving(app: flask.Flask, address: Address) -> Iterator[Address]:
    """On threads that end with the process. Gives the address with the port that it got."""
    server = _open_server(app, address)
    threading.Thread(target=server.run, name="web", daemon=True).start()
    try:
        # A name with several addresses gets a server for each.
        listening = getattr(server, "effective_listen", None)
        yield Address(address.host, int(listening[0][1] if listening else server.effective_port))
    finally:
        server.task_dispatcher.shutdown(timeout=1)
