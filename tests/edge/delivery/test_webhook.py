"""What each kind of address is sent, and what is shown when it refuses."""

import base64
import email.policy
import json
import logging
import socket
import subprocess
import sys
import urllib.request
from email.header import decode_header, make_header
from urllib.parse import parse_qs, urlsplit

import pytest
import requests
from msgspec.structs import replace

from earmark.config.schema import AlertsConfig
from earmark.delivery.notice import NoAnswerError, Notice, NotSentError, without_secrets
from earmark.delivery.notices import target_of
from earmark.errors import EarmarkError, SettingError
from earmark.support.clock import ClockReading
from helpers import SCRIPT_PHASES, phases, queued_event
from rig.device import Device
from rig.hook import Hook, MailServer
from rig.waiting import wait_for

TOKEN = "s3cretT0ken" + "a" * 19
URLS = {
    "ntfy": f"ntfy://{TOKEN}",
    "pover": f"pover://{'u' * 30}@{TOKEN}",
    "gotify": f"gotifys://push.example/{TOKEN}",
    "tgram": f"tgram://123456789:{TOKEN}/4242",
    "slack": f"slack://T0000/B0000/{TOKEN}",
    "discord": f"discord://1234567890/{TOKEN}",
    "bark": f"barks://push.example/{TOKEN}",
    "prowl": f"prowl://{TOKEN}{'a' * 10}",
    "https ntfy": f"https://ntfy.example/{TOKEN}",
    "https slack": f"https://hooks.slack.com/services/T0000/B0000/{TOKEN}",
    "https discord": f"https://discord.com/api/webhooks/1234567890/{TOKEN}",
    "https telegram": f"https://api.telegram.org/bot123456789:{TOKEN}/sendMessage?chat_id=4242",
    "json": f"json://push.example/{TOKEN}",
}
ODD = "<!channel> @everyone *b* [a](b) <b>é\r\nBcc: x"


@pytest.fixture
def hook(monkeypatch):
    """Every web request of the test goes to it, whatever its host."""
    send, open_, look_up = (
        requests.Session.send,
        urllib.request.OpenerDirector.open,
        socket.getaddrinfo,
    )

    def redirected(url):
        return server.url + urlsplit(url)._replace(scheme="", netloc="").geturl()

    def send_here(session, request, **options):
        request.url = redirected(request.url)
        return send(session, request, **options | {"proxies": {}})

    def open_here(opener, request, **options):
        request.full_url = redirected(request.full_url)
        return open_(opener, request, **options)

    def look_up_loopback(host, *rest, **options):
        assert host == "127.0.0.1"
        return look_up(host, *rest, **options)

    monkeypatch.setattr(requests.Session, "send", send_here)
    monkeypatch.setattr(urllib.request.OpenerDirector, "open", open_here)
    monkeypatch.setattr(socket, "getaddrinfo", look_up_loopback)
    with Hook() as server:
        server.answer = b"ok"
        yield server


def notice(urgency="urgent", **fields):
    start = replace(queued_event("a", offset_s=None, label="smoke_alarm"), input="hall")
    return Notice(replace(start, **fields).to_message("flat"), urgency)


def sent(hook, url, *arguments, **fields):
    """Return the request's headers and the fields of its body together."""
    target_of(AlertsConfig(url=url)).send(notice(*arguments, **fields))
    _, headers, body = hook.posts[-1]
    if "json" in headers["Content-Type"]:
        return {**headers, **json.loads(body)}
    if "form" in headers["Content-Type"]:
        return {**headers, **{key: each[0] for key, each in parse_qs(body.decode()).items()}}
    return {**headers, "body": body.decode()}


@pytest.mark.parametrize("service", URLS)
def test_each_service_gets_a_title_the_place_the_time_and_the_level(hook, service):
    said = str(sent(hook, URLS[service], level_dbfs=-23.4))
    assert "Smoke alarm (flat, hall)" in said
    assert notice().body.split()[2] in said  # the local time
    assert "level -23 dBFS" in said
    assert "github" not in said


@pytest.mark.parametrize(
    ("service", "key", "values"),
    [
        ("ntfy", "X-Priority", ["low", None, "max"]),
        ("https ntfy", "Priority", ["low", "default", "max"]),
        ("pover", "priority", ["-1", "0", "1"]),
        ("gotify", "priority", [3, 5, 10]),
        ("bark", "level", ["passive", None, "critical"]),
        ("prowl", "priority", ["-1", "0", "2"]),
        ("tgram", "disable_notification", [True, False, False]),
        ("https telegram", "disable_notification", [True, False, False]),
        ("discord", "flags", [4_096, None, None]),
        ("https discord", "flags", [4_096, 0, 0]),
    ],
)
def test_the_urgency_becomes_the_services_priority(hook, service, key, values):
    assert [sent(hook, URLS[service], x).get(key) for x in ("low", "normal", "urgent")] == values


def test_what_the_user_put_in_the_url_is_kept(hook):
    assert sent(hook, URLS["ntfy"] + "?Priority=min")["X-Priority"] == "min"
    assert sent(hook, URLS["pover"] + "?priority=emergency")["priority"] == "2"
    assert not sent(hook, URLS["tgram"] + "?silent=no", "low")["disable_notification"]
    assert not {"Title", "Priority"} & set(sent(hook, URLS["https ntfy"] + "?p=2&title=Home"))
    assert sent(hook, URLS["https telegram"])["chat_id"] == "4242"


def test_users_text_stays_text(hook):
    def field(service, key):
        return sent(hook, URLS[service], input=ODD)[key]

    for text in (field("https slack", "text"), field("slack", "attachments")[0]["text"]):
        assert "<" not in text
        assert "@everyone" not in text
    for text in (field("https discord", "content"), field("discord", "content")):
        assert text.count(r"\*b\* \[a\](b)") == 2
        assert "@everyone" not in text
    assert field("tgram", "text").count("&lt;") == 4
    assert "parse_mode" not in sent(hook, URLS["https telegram"] + "&parse_mode=HTML")
    title = f"Smoke alarm (flat, {' '.join(ODD.split())})"
    assert str(make_header(decode_header(field("https ntfy", "Title")))) == title
    assert field("ntfy", "title") == field("pover", "title") == title


def test_a_mail_has_a_subject_and_a_priority_and_a_refusal_has_its_reason():
    with MailServer() as server:
        url = f"mailto://{server.address}?from=pi@home.example&to=me@home.example"
        target = target_of(AlertsConfig(url=url))
        target.send(notice(input=ODD))
        target.send(notice("low"))
        for answer, may_pass in ((b"550 No such user", False), (b"451 Try later", True)):
            server.recipient_answer = answer
            with pytest.raises(NotSentError) as caught:
                target.send(notice())
            assert str(caught.value) == f"it answered {answer[:3].decode()} ({answer[4:].decode()})"
            assert caught.value.may_pass == may_pass
    urgent, low = (email.message_from_bytes(x, policy=email.policy.default) for x in server.mails)
    assert urgent["Subject"] == f"Smoke alarm (flat, {' '.join(ODD.split())})"
    assert (urgent["X-Priority"], urgent["Importance"], low["X-Priority"]) == ("1", "high", "5")
    assert (urgent["Bcc"], urgent.get_content_type()) == (None, "text/plain")
    assert "smoke_alarm at " in urgent.get_content()


@pytest.mark.parametrize("service", URLS)
@pytest.mark.parametrize(("status", "may_pass"), [(403, False), (302, False), (503, True)])
def test_a_refusal_has_its_reason_and_no_secret(hook, caplog, service, status, may_pass):
    caplog.set_level(logging.DEBUG)
    secret = TOKEN + "a" * 10 if service == "prowl" else TOKEN
    hook.usual_status = status
    hook.answer = json.dumps({"code": status * 100, "error": f"Quota of {secret} spent"}).encode()
    target = target_of(AlertsConfig(url=URLS[service]))
    with pytest.raises(NotSentError) as caught:
        target.send(notice())
    assert str(caught.value) == f"it answered {status} (Quota of ... spent)"
    assert (caught.value.may_pass, len(hook.posts)) == (may_pass, 1)
    assert "s3cret" not in caplog.text + target.name


@pytest.mark.parametrize("service", ["ntfy", "https ntfy"])
def test_a_server_that_does_not_answer_may_do_so_later(hook, service):
    hook.may_answer.clear()
    with pytest.raises(NoAnswerError) as caught:
        target_of(AlertsConfig(url=URLS[service], timeout_s=0.2)).send(notice())
    assert caught.value.may_pass


def test_a_servers_page_is_cut_to_one_clean_line():
    page = "<style>p{}</style><h1>No topic\n\x1bab</h1> about Basic dXNlcg== " + "x" * 999
    words = without_secrets(page, "https://ntfy.example/ab?topic=1")
    assert words.startswith("No topic ... about Basic ... xxx")
    assert len(words) == 120


def test_a_login_and_an_odd_path_reach_the_server(hook):
    headers = sent(hook, "https://:tk_s%40cret@ntfy.example/töpic?title=At home")
    assert hook.posts[0][0] == "/t%C3%B6pic?title=At%20home"
    assert base64.b64decode(headers["Authorization"].removeprefix("Basic ")) == b":tk_s@cret"


@pytest.mark.parametrize(
    ("waited_s", "ending"), [(119, ""), (150, ", 2 min late"), (12_000, ", over 3 h late")]
)
def test_a_late_notice_says_so(waited_s, ending):
    late = Notice(notice().start, "urgent", waited_s=waited_s)
    assert late.title == f"Smoke alarm (flat, hall){ending}"


def test_a_clock_that_was_never_set_gives_no_false_time():
    assert "at an unknown time" in notice(clock=ClockReading("b", 90_000.0, synced=False)).body


@pytest.mark.parametrize(
    ("url", "words"),
    [
        *(
            (x, "not a web address")
            for x in ("file:///a", "s3cret/topic", "http://", "http://a:b/")
        ),
        ("http://a b/", "not a web address"),
        ("https://api.telegram.org/bot1:s3cret/sendMessage", "chat_id"),
        ("ntyf://s3cret", "cannot use the ntyf://"),
        ("tgram://s3cret", "cannot use the tgram://"),
        ("pover://s3cret", "cannot use the pover://"),
        ("ntfy://ntfy.example/s3cret.topic", "cannot use the ntfy://"),
        ("ntfy://s3cret:8080", "no topic"),
    ],
)
def test_a_wrong_url_is_refused_and_not_shown(url, words, caplog):
    with pytest.raises(SettingError, match=words) as caught:
        target_of(AlertsConfig(url=url))
    assert "s3cret" not in str(caught.value) + caplog.text


def test_without_apprise_only_its_urls_are_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    monkeypatch.delitem(sys.modules, "earmark.delivery.apprise_target", raising=False)
    assert target_of(AlertsConfig(url=URLS["https slack"])).name == "hooks.slack.com"
    with pytest.raises(EarmarkError, match=r"\[notify\]"):
        target_of(AlertsConfig(url=URLS["ntfy"]))


@pytest.mark.slow
def test_only_what_the_config_needs_is_imported():
    script = """if True:
        import sys
        from earmark.config.loading import load_config
        from earmark.config.schema import AlertsConfig
        from earmark.service.running import device_setup
        device_setup(load_config("home"))
        assert not [x for x in sys.modules if "alert" in x or "notice" in x or "apprise" in x]
        from earmark.delivery.notices import target_of
        target_of(AlertsConfig(url="ntfy://a"))
        assert "apprise.plugins.pushover" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_server_that_hangs_delays_no_event(scene, tmp_path):
    with Hook() as hook:
        hook.may_answer.clear()
        (tmp_path / "a.toml").write_text(f'[alerts]\nurl = "{hook.url}"')
        with Device("--config", tmp_path / "a.toml", "--input=-") as device:
            device.feed(scene)
            wait_for(lambda: len(device.printed) == 6 and hook.posts, "every event")
            assert phases(device.printed) == SCRIPT_PHASES
            hook.may_answer.set()
            assert device.finish() == 0
    assert [json.loads(body) for *_, body in hook.posts] == device.printed[::2]
