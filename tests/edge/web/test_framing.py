"""A page inside another's frame, as Home Assistant shows it."""

import pytest

from earmark.errors import SettingError
from earmark.web.server import as_json, make_app, posted

TOKEN = "a long enough secret"
HOME = "http://homeassistant.local:8123"


def framed_app(*shown_in, token=TOKEN):
    app, changes = make_app("test", token, shown_in=shown_in), []
    app.add_url_rule("/", "page", lambda: "The page")
    app.add_url_rule("/clip", "clip", lambda: "A clip")
    app.add_url_rule(
        "/api/change", "change", lambda: as_json(changes.append(posted(int))), methods=["POST"]
    )
    return app, changes


@pytest.mark.parametrize(
    ("shown_in", "ancestors"),
    [
        ((), "'none'"),
        (
            (" HTTP://Home.local:8123/", "https://10.0.0.2"),
            "http://home.local:8123 https://10.0.0.2",
        ),
    ],
)
def test_only_the_named_origins_may_frame(shown_in, ancestors):
    answer = framed_app(*shown_in, token=None)[0].test_client().get("/")
    assert answer.headers["Content-Security-Policy"].endswith(f"; frame-ancestors {ancestors}")


@pytest.mark.parametrize(
    "address",
    [
        *("*", "http:", "http://*.local", "home.local:8123", f"{HOME}/lovelace", "http://a:99999"),
        *("http://a; script-src *", "http://a *", "http://a\r\nSet-Cookie: a=b", "http://[::1]"),
        *("http://user@a", "http://\u212a"),
    ],
)
def test_what_is_no_origin(address):
    with pytest.raises(SettingError, match=r"web\.shown_in"):
        framed_app(address)


def test_a_frames_key_needs_the_token_and_lets_no_other_site_change_anything():
    app, changes = framed_app(HOME)
    client = app.test_client(use_cookies=False)
    assert client.post("/?cookie-tried=1", data={"token": "wrong"}).status_code == 401
    again = client.post("/?class=dog", data={"token": TOKEN}).location
    keyed = client.post(f"/{again}", data={"token": TOKEN}).location[1:]
    view, _, key = keyed.partition("&frame-key=")
    assert (view, client.get(keyed).text) == ("/?class=dog", "The page")
    assert TOKEN not in key
    header = {"Frame-Key": key}
    for other in ({"Origin": HOME}, {"Sec-Fetch-Site": "same-site"}):
        assert client.post("/api/change", json=0, headers=header | other).status_code == 403
    assert client.post("/api/change", json=0, headers={"Frame-Key": "00"}).status_code == 401
    assert client.get(f"/clip?frame-key={key}").status_code == 401
    client.post("/api/change", json=1, headers=header)
    assert changes == [1]
    assert client.get("/parts/connection.js").status_code == 200
    assert client.get("/static/../clip").status_code == 404
    unframed = framed_app()[0].test_client()
    assert unframed.get(keyed, headers=header).status_code == 401
    assert unframed.get("/parts/connection.js").status_code == 401
