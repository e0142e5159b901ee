import pytest

from earmark.config.web_address import Address, page_token, parse_address
from earmark.errors import SettingError
from earmark.web.server import as_json, make_app, posted

TOKEN = "a long enough secret"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


def client_for(token):
    app, changes = make_app("test", token), []
    app.add_url_rule("/", "read", lambda: "secret")
    app.add_url_rule("/", "write", lambda: as_json(changes.append(posted(int))), methods=["POST"])
    return app.test_client(), changes


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("8751", ("127.0.0.1", 8751)),
        ("0.0.0.0:80", ("0.0.0.0", 80)),
        ("[::1]:0", ("::1", 0)),
        ("pi.local:8751", ("pi.local", 8751)),
    ],
)
def test_addresses(text, address):
    assert parse_address(text) == address
    assert parse_address(str(Address(*address))) == address


@pytest.mark.parametrize(
    "text", ["", "pi", "65536", "::1:80", "http://pi:80", "-1", "\u0668\u0660"]
)
def test_what_is_no_address(text):
    with pytest.raises(SettingError, match="such as 8751"):
        parse_address(text)


def test_only_loopback_goes_without_a_token(monkeypatch):
    assert page_token("::1") is None
    with pytest.raises(SettingError, match="EARMARK_WEB_TOKEN"):
        page_token("0.0.0.0")
    monkeypatch.setenv("EARMARK_WEB_TOKEN", "short")
    with pytest.raises(SettingError, match="easy to guess"):
        page_token("0.0.0.0")


@pytest.mark.parametrize(
    "host", ["other.example", "localhost.other.example", "127.0.0.1.other.example"]
)
def test_a_rebound_name_neither_reads_nor_changes(host):
    client, changes = client_for(None)
    headers = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
    assert client.get("/", headers=headers).status_code == 403
    assert client.post("/", json=1, headers=headers).status_code == 403
    assert changes == []


@pytest.mark.parametrize("token", [None, TOKEN])
def test_only_the_page_itself_and_programs_change_anything(token):
    client, changes = client_for(token)
    for headers in (
        {"Origin": "http://other.example"},
        {"Origin": "http://localhost:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        assert client.post("/", json=0, headers=BEARER | headers).status_code == 403
    assert client.post("/", data="0", content_type="text/plain", headers=BEARER).status_code == 415
    assert client.post("/", json="x" * 70_000, headers=BEARER).status_code == 413
    assert "not valid" in client.post("/", json="x", headers=BEARER).json["error"]
    client.post("/", json=1, headers=BEARER)
    client.post("/", json=2, headers=BEARER | {"Origin": "http://localhost"})
    assert changes == [1, 2]


def test_a_token_is_asked_for_once():
    client, changes = client_for(TOKEN)
    assert (client.get("/").status_code, client.post("/", json=1).status_code) == (401, 401)
    assert client.get("/parts/look.css").status_code == 200
    assert client.post("/", data={"token": TOKEN}).status_code == 303
    assert client.get("/").text == "secret"
    assert changes == []


def test_a_program_gets_every_refusal_as_json_and_a_person_the_login_page():
    client, _ = client_for(TOKEN)
    answers = [client.get("/api/none"), client.get("/api/none", headers=BEARER)]
    assert [(x.status_code, list(x.json)) for x in answers] == [(401, ["error"]), (404, ["error"])]
    assert client.get("/").mimetype == "text/html"


def test_signing_in_says_what_is_wrong_keeps_the_view_and_can_be_undone():
    client, _ = client_for(TOKEN)
    assert "not this page's token" not in client.get("/").text
    assert "not this page's token" in client.post("/", data={"token": "wrong"}).text
    answer = client.post("/?class=a+b", data={"token": f" {TOKEN} "})
    assert (answer.status_code, answer.location) == (303, "./?class=a+b")
    assert client.get(f"/?token={TOKEN}&class=a").location == "./?class=a"
    assert "Signed-In" in client.get("/").headers
    client.post("/sign-out", headers={"Origin": "http://localhost"})
    assert client.get("/").status_code == 401


def test_the_cookie_is_renewed_on_each_day_of_use_but_never_after_a_sign_out(monkeypatch):
    day = 20_000
    monkeypatch.setattr("earmark.web.server.unix_s", lambda: 86_400 * day)
    client, _ = client_for(TOKEN)
    name, value = client.post("/", data={"token": TOKEN}).headers["Set-Cookie"].split("=", 1)
    assert "Set-Cookie" not in client.get("/").headers
    day += 1
    assert "Max-Age=2592000" in client.get("/").headers["Set-Cookie"]
    assert "Set-Cookie" not in client.get("/").headers
    client.set_cookie(name, value.partition(".")[0])  # as earlier releases set it
    assert "Set-Cookie" in client.get("/").headers
    day += 1
    client.post("/sign-out")
    assert "Set-Cookie" not in (refused := client.get("/")).headers
    assert refused.status_code == 401


def test_two_pages_on_one_host_keep_each_others_cookies():
    first, second = (
        client_for(token)[0].post("/", data={"token": token}).headers["Set-Cookie"].split("=")[0]
        for token in (TOKEN, TOKEN + "!")
    )
    assert first != second
