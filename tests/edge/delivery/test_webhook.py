import base64
import json
from contextlib import closing

import pytest

from earmark.config.schema import AlertsConfig
from earmark.delivery import webhook
from earmark.delivery.webhook import Target, Webhook
from earmark.errors import SettingError
from earmark.outbox.outbox import Outbox
from helpers import SCRIPT_PHASES, phases, queued_event
from rig.device import Device
from rig.hook import Hook
from rig.waiting import wait_for


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(webhook, "_FIRST_RETRY_S", 0.01)
    with Hook() as server:
        yield server


@pytest.fixture
def posted(tmp_path):
    def run(config, *events, patience_s=30):
        with closing(Outbox(tmp_path, 10)) as outbox:
            sink = Webhook(config, "shed", outbox, wake=lambda: None)
            for each in events:
                sink.put(each)
            sink.finish(patience_s)
            sink.close()
        return sink

    return run


def test_what_may_pass_is_tried_again_in_order_and_the_rest_is_not(hook, posted):
    hook.statuses += [503, 429, 200, 404, 302]
    starts = [queued_event(name, offset_s=None) for name in "abcd"]
    others = queued_event("end"), queued_event("dog", offset_s=None, label="dog")
    sink = posted(AlertsConfig(url=f"{hook.url}/a", classes=("siren",)), *others, *starts)
    assert "".join(json.loads(body)["id"] for *_, body in hook.posts) == "aaabcd"
    assert (sink.backlog.problems, sink.backlog.alerts_lost) == ((), 2)


def test_posts_that_are_crowded_out_or_too_old_are_counted(hook, posted, monkeypatch):
    monkeypatch.setattr(webhook, "MAX_WAITING", 3)
    config, hook.usual_status = AlertsConfig(url=hook.url), 503
    starts = [queued_event(name, offset_s=None) for name in "abcde"]
    backlog = posted(config, *starts, patience_s=0.01).backlog
    assert (backlog.alerts_waiting, backlog.alerts_lost) == (3, 2)
    monkeypatch.setattr(webhook, "MAX_AGE_S", -1e9)
    backlog = posted(config).backlog
    assert (backlog.alerts_waiting, backlog.alerts_lost) == (0, 3)


@pytest.mark.parametrize("name", ["outbox", "posts"])
def test_a_damaged_file_of_posts_is_set_aside_and_counted(hook, posted, tmp_path, name):
    (tmp_path / f"{name}.sqlite").write_bytes(b"rubbish" * 999)
    sink = posted(AlertsConfig(url=hook.url), queued_event("a", offset_s=None))
    assert (hook.accepted_ids(), sink.backlog.alerts_lost) == (["a"], 1)
    assert len(list(tmp_path.glob(f"{name}.damaged-*.sqlite"))) == 1


def test_ntfy_gets_words_and_a_login_and_no_secret_is_shown(hook, posted, caplog):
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
