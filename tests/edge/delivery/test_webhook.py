import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from earmark.config.schema import AlertsConfig
from earmark.delivery import webhook
from earmark.delivery.webhook import Target, Webhook
from earmark.errors import SettingError
from helpers import SCRIPT_PHASES, phases, queued_event
from rig.device import Device
from rig.waiting import wait_for


@pytest.fixture
def hook(monkeypatch):
    """Answers with each of `statuses` and then with 200, once `may_answer` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            server.posts.append((self.path, self.headers, body))
            server.may_answer.wait(60)
            self.send_response(server.statuses.pop(0) if server.statuses else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def do_GET(self):
            server.posts.append((self.path, self.headers, b"{}"))

        def log_message(self, *_):
            pass

    monkeypatch.setattr(webhook, "_FIRST_RETRY_S", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.statuses, server.may_answer = [], [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.may_answer.set()
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.may_answer.set()
        server.shutdown()


def posted(config, *events):
    sink = Webhook(config, "shed")
    for each in events:
        sink.put_at_once(each)
    sink.finish(30)
    return sink


def test_what_may_pass_is_tried_again_in_order_and_the_rest_is_not(hook):
    hook.statuses += [503, 429, 200, 404, 302]
    starts = [queued_event(name, offset_s=None) for name in "abcd"]
    others = queued_event("end"), queued_event("dog", offset_s=None, label="dog")
    sink = posted(AlertsConfig(url=f"{hook.url}/a", classes=("siren",)), *others, *starts)
    assert "".join(json.loads(body)["id"] for *_, body in hook.posts) == "aaabcd"
    assert sink.backlog.problems == ()


def test_ntfy_gets_words_and_a_login_and_no_secret_is_shown(hook, caplog):
    hook.statuses.append(403)
    url = hook.url.replace("//", "//:tk_s%40cret@") + "/töpic?title=At home"
    start = queued_event("a", offset_s=None, label="Käuzchen\r\nX: 1")
    sink = posted(AlertsConfig(url=url, format="ntfy"), start)
    ((path, headers, body),) = hook.posts
    assert path == "/t%C3%B6pic?title=At%20home"
    assert base64.b64decode(headers["Authorization"].removeprefix("Basic ")) == b":tk_s@cret"
    assert body.decode().startswith("Käuzchen\r\nX: 1 at ")
    assert sink.backlog.problems == (
        "Alerts do not reach 127.0.0.1: it answered 403. Check alerts.url.",
    )
    assert "cret" not in caplog.text
    assert "pic" not in caplog.text
    assert Target(AlertsConfig(url="https://ntfy.example/topic")).is_text


@pytest.mark.parametrize(
    "url", ["file:///etc/passwd", "example/topic", "http://", "http://a:b/", "http://a b/"]
)
def test_what_is_no_web_address(url):
    with pytest.raises(SettingError, match="not a web address"):
        Target(AlertsConfig(url=url))


def test_a_server_that_hangs_delays_no_event(hook, scene, tmp_path):
    hook.may_answer.clear()
    (tmp_path / "a.toml").write_text(f'[alerts]\nurl = "{hook.url}"')
    with Device("--config", tmp_path / "a.toml", "--input=-") as device:
        device.feed(scene)
        wait_for(lambda: len(device.printed) == 6 and hook.posts, "every event")
        assert phases(device.printed) == SCRIPT_PHASES
        hook.may_answer.set()
        assert device.finish() == 0
    assert [json.loads(body) for *_, body in hook.posts] == device.printed[::2]
