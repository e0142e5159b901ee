"""Which notices go out, when, and to which address."""

import json
import sqlite3
import time
from contextlib import closing, contextmanager
from datetime import datetime

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from earmark.cli.check import check
from earmark.config.schema import AlertsConfig, Config, WebConfig
from earmark.delivery import cooldown, notice_queue
from earmark.delivery.alert_choice import AlertChoice
from earmark.delivery.notice import NoAnswerError
from earmark.delivery.notices import Notices, send_tests
from earmark.delivery.sinks import ModelClasses, Selection
from earmark.delivery.webhook import Webhook
from earmark.demo.sounds import to_wav
from earmark.errors import SettingError
from earmark.outbox.outbox import Outbox
from earmark.service.checks import check_settings
from earmark.support.clock import ClockReading, read_clock, uptime_s
from helpers import queued_event
from rig.hook import Hook
from rig.waiting import wait_for

LABELS = ("smoke_alarm", "alarm", "siren", "glass_break", "dog")
HEARD = [ModelClasses(name, "general", LABELS) for name in (None, "hall")]
OLD_POST = """{"queued_uptime_s":2.0,"start":{"id":"old","label":"dog","score":0.5,
"model":"general","onset_uptime_s":1.0,"offset_uptime_s":null,
"clock":{"boot_id":"b","boot_unix_s":1.8e9,"synced":false}}}"""


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(notice_queue, "_FIRST_RETRY_S", 0.01)
    monkeypatch.setattr(notice_queue, "MAX_AGE_S", 1e12)  # the events' clock is made up
    monkeypatch.setattr(cooldown, "HOLD_S", 600)
    with Hook() as server:
        yield server


@pytest.fixture
def running(tmp_path):
    @contextmanager
    def run(*alerts, patience_s=30):
        choices = [AlertChoice(each, number) for number, each in enumerate(alerts)]
        with closing(Outbox(tmp_path, 10)) as outbox:
            sink = Notices(choices, Selection(HEARD, alerts, ()), "shed", outbox, lambda: None)
            try:
                yield sink
            finally:
                sink.finish(patience_s)
            sink.close()

    return run


def start(name, label="siren", onset_s=1.0, **fields):
    return replace(queued_event(name, onset_s, None, label), **fields)


def play(sink, *sounds):
    """Each is a label, an onset, an offset and perhaps an input."""
    events = []
    for number, (label, onset_s, offset_s, *input_) in enumerate(sounds):
        began = start(number, label, onset_s, input=next(iter(input_), None))
        events += [began, replace(began, offset_s=offset_s)]
    for event in sorted(events, key=lambda each: each.offset_s or each.onset_s):
        sink.put(event)


def phone(hook, **settings):
    return AlertsConfig(url=hook.url, format="ntfy", **settings)


def told(hook):
    return sorted(body.decode().split()[0] for body in hook.accepted)


def titles(hook):
    return sorted(headers["Title"] for _, headers, _ in hook.posts)


def arrivals(hook):
    return sorted((path, json.loads(body)["id"]) for path, _, body in hook.posts)


SMOKE, ALARM, SIREN, GLASS, DOG = LABELS


@pytest.mark.parametrize(
    ("sounds", "expected"),
    [
        ([(SIREN, 0, 4), (ALARM, 0.3, 10), (SMOKE, 1, 3), (SMOKE, 6, 10)], [SMOKE]),
        ([(SMOKE, 0, 2), (ALARM, 5, 8), (SIREN, 12, 14)], [SMOKE]),
        ([(SMOKE, 0, 5), (ALARM, 30, 35), (SMOKE, 30.5, 35), (SIREN, 32, 33)], [SMOKE]),
        ([(SMOKE, at_s, at_s + 5) for at_s in range(0, 590, 10)], [SMOKE]),
        ([(SMOKE, at_s, at_s + 5) for at_s in range(0, 700, 10)], [SMOKE, SMOKE]),
        ([(SMOKE, 0, 5), (SMOKE, 70, 75)], [SMOKE, SMOKE]),
        ([(SMOKE, 0, 5), (SMOKE, 1, 5, "hall")], [SMOKE, SMOKE]),
        ([(ALARM, 0, 5), (SMOKE, 30, 35)], [ALARM, SMOKE]),
        ([(DOG, 0, 1), (SMOKE, 2, 9), (GLASS, 3, 4), (DOG, 40, 41)], [DOG, GLASS, SMOKE]),
        ([(DOG, 0, 1), (DOG, 40, 41), (DOG, 65, 66)], [DOG, DOG]),
    ],
)
def test_each_sound_gives_one_notice_of_what_says_most(hook, running, sounds, expected):
    with running(phone(hook)) as sink:
        play(sink, *sounds)
    assert told(hook) == expected


def test_an_alarm_waits_only_a_moment_and_a_fire_that_is_recognised_later_is_told_too(
    hook, running, monkeypatch
):
    monkeypatch.setattr(cooldown, "HOLD_S", 0.01)
    with running(phone(hook)) as sink:
        sink.put(start("a", ALARM))
        wait_for(lambda: told(hook) == [ALARM], "the alarm")
        sink.put(start("b", SMOKE, 5))
    assert told(hook) == [ALARM, SMOKE]
    assert {headers["Priority"] for _, headers, _ in hook.posts} == {"max"}


def test_nothing_waits_for_a_class_that_the_alert_does_not_have(hook, running):
    with running(phone(hook, classes=(SIREN,))) as sink:
        sink.put(start("a"))
        wait_for(lambda: told(hook) == [SIREN], "the siren")


def test_an_urgent_sound_that_outlasts_the_cooldown_is_told(hook, running):
    with running(phone(hook)) as sink:
        play(sink, (SMOKE, 0, 1), (DOG, 0, 1))
        sink.put(start("dog", DOG, 59.99))
        sink.put(start("fire", SMOKE, 59.99))
        wait_for(lambda: len(hook.accepted) == 3, "the fire")
    assert told(hook) == [DOG, SMOKE, SMOKE]


def test_a_refused_notice_starts_no_cooldown(hook, running):
    hook.statuses.append(403)
    hook.answer = b"Topic reserved"
    with running(phone(hook)) as sink:
        play(sink, (SMOKE, 0, 1))
        wait_for(lambda: sink.work({}) or sink.backlog.alerts_lost, "the refusal")
        assert sink.backlog.problems == (
            "Alerts do not reach 127.0.0.1: it answered 403 (Topic reserved). Check alerts.url.",
        )
        play(sink, (SMOKE, 2, 3))
    assert (told(hook), sink.backlog.problems) == ([SMOKE], ())


def test_a_program_gets_every_start_and_so_does_a_phone_without_a_cooldown(hook, running):
    with running(AlertsConfig(url=hook.url), phone(hook, cooldown_s=0)) as sink:
        play(sink, (ALARM, 0, 4), (SMOKE, 1, 2), (SMOKE, 3, 4))
    assert len(hook.accepted) == 6


def test_inputs_and_hours_choose_but_a_clock_that_was_never_set_hides_nothing(hook, running):
    def at(year, hour):
        return ClockReading("b", datetime(year, 6, 1, hour).timestamp(), synced=False)

    with running(AlertsConfig(url=hook.url, inputs=("hall",), hours=("22:00 to 06:00",))) as sink:
        sink.put(start("night", input="hall", clock=at(2027, 23)))
        sink.put(start("day", input="hall", clock=at(2027, 12)))
        sink.put(start("elsewhere", clock=at(2027, 23)))
        sink.put(start("unset", input="hall", clock=at(1970, 12)))
    assert hook.accepted_ids() == ["night", "unset"]


def test_a_sound_that_goes_on_into_the_hours_is_told_once(hook, running):
    nine = ClockReading("b", datetime(2027, 6, 1, 21).timestamp(), synced=False)
    with running(phone(hook, hours=("22:00 to 06:00",))) as sink:
        sink.put(start("fire", SMOKE, clock=nine))
        sink.put(glass := start("glass", GLASS, clock=nine))
        sink.work({None: 3_599})
        sink.put(replace(glass, offset_s=3_599))
        assert (sink.backlog.alerts_waiting, hook.posts) == (0, [])
        sink.work({None: 3_601})
        sink.work({None: 3_603})
    assert told(hook) == [SMOKE]


def test_an_urgent_sound_without_a_break_is_told_every_ten_minutes(hook, running):
    dog, alarm, fire = (start(x, x, clock=read_clock()) for x in (DOG, ALARM, SMOKE))
    with running(phone(hook)) as sink:
        for event in (dog, alarm, fire):
            sink.put(event)
        for heard_s in range(0, 1_300, 50):
            sink.work({None: heard_s})
        sink.put(replace(fire, offset_s=1_300))
        sink.work({None: 1_900})
        sink.put(replace(alarm, offset_s=1_910))
        sink.work({None: 9_000})
    assert titles(hook) == [
        *("Alarm goes on (shed)", "Dog (shed)", "Smoke alarm (shed)"),
        *["Smoke alarm goes on (shed)"] * 2,
    ]


def test_a_held_notice_is_stored_in_case_of_a_crash_and_sent_once_at_a_stop(hook, running):
    with running(phone(hook)) as sink:
        sink.put(start("a", ALARM))
        sink.work({})
        assert [x.start.id for x in sink._outbox.posts.by_id.values()] == ["a"]
        assert not hook.posts
    with running(phone(hook)):
        pass
    assert told(hook) == [ALARM]


def test_a_notice_that_has_waited_says_so_and_stays_urgent(hook, running, monkeypatch):
    monkeypatch.setattr(notice_queue, "uptime_s", lambda: uptime_s() + 3 * 3_600)
    with running(phone(hook)) as sink:
        sink.put(start("a", SMOKE, clock=read_clock()))
        wait_for(lambda: hook.accepted, "the notice")
    ((_, headers, _),) = hook.posts
    assert (headers["Title"], headers["Priority"]) == ("Smoke alarm (shed), over 3 h late", "max")


def test_a_notice_that_may_have_arrived_is_not_repeated_soon_unless_the_server_is_back(
    hook, running, monkeypatch
):
    def send_slowly(target, notice):
        send(target, notice)
        if len(hook.posts) == 1:
            raise NoAnswerError

    send = Webhook.send
    monkeypatch.setattr(Webhook, "send", send_slowly)
    monkeypatch.setattr(notice_queue, "_FIRST_UNANSWERED_S", 600)
    with running(phone(hook)) as sink:
        sink.put(start("a", SMOKE))
        wait_for(lambda: sink.work({}) or sink.backlog.problems, "the silence")
        time.sleep(0.1)  # for several ordinary retries
        assert told(hook) == [SMOKE]
        sink.put(start("b", DOG))
    assert (told(hook), sink.backlog.alerts_waiting) == ([DOG, SMOKE, SMOKE], 0)


def test_a_spent_quota_keeps_every_urgent_notice_and_sends_those_first(hook, running, monkeypatch):
    monkeypatch.setattr(notice_queue, "_LONGEST_RETRY_S", 0.01)
    hook.usual_status = 429
    with running(phone(hook)) as sink:
        play(sink, (SMOKE, 0, 1))
        wait_for(lambda: sink.work({}) or sink.backlog.problems, "the refusal")
        play(sink, (SMOKE, 100, 101), *((DOG, at_s, at_s + 1) for at_s in range(0, 2_000, 100)))
        wait_for(lambda: len(hook.posts) > 6, "more tries")
        assert not [body for *_, body in hook.posts if body.startswith(b"dog")]
        hook.usual_status = 200
    assert (told(hook), sink.backlog.alerts_lost) == ([DOG, SMOKE, SMOKE], 19)


def test_an_urgent_notice_waits_for_no_other_while_the_server_hangs(hook, running):
    hook.may_answer.clear()
    with running(phone(hook, cooldown_s=0)) as sink:
        for number, label in enumerate([DOG] * 50 + [GLASS, SMOKE]):
            sink.put(start(number, label))
        wait_for(lambda: len(hook.posts) >= 3, "both urgent ones")
        assert {body.split()[0].decode() for *_, body in hook.posts[:3]} == {DOG, GLASS, SMOKE}
        hook.may_answer.set()
    assert len(hook.accepted) >= 52


def test_an_urgent_notice_waits_for_no_retry(hook, running, monkeypatch):
    monkeypatch.setattr(notice_queue, "_FIRST_RETRY_S", 600)
    hook.statuses += [503, 429]
    with running(phone(hook), patience_s=0.01) as sink:
        sink.put(start("a", DOG))
        sink.put(start("b", GLASS))
        wait_for(lambda: not hook.statuses, "both to fail")
        sink.put(start("c", SMOKE))
        wait_for(lambda: SMOKE in told(hook), "the fire")
        assert DOG not in told(hook)


def test_an_urgent_notice_is_tried_again_after_its_rush(hook, running, monkeypatch):
    monkeypatch.setattr(notice_queue, "_RUSH_S", 0)
    hook.statuses += [503, 503]
    with running(phone(hook)) as sink:
        sink.put(start("a", SMOKE))
    assert (told(hook), len(hook.posts)) == ([SMOKE], 3)


def test_what_may_pass_is_tried_again_in_order_and_the_rest_is_not(hook, running):
    hook.statuses += [503, 429, 200, 404, 302]
    with running(AlertsConfig(url=f"{hook.url}/a", classes=(SIREN,))) as sink:
        for event in (queued_event("end"), start("dog", DOG), *map(start, "abcd")):
            sink.put(event)
    assert "".join(json.loads(body)["id"] for *_, body in hook.posts) == "aaabcd"
    assert (sink.backlog.problems, sink.backlog.alerts_lost) == ((), 2)


def test_posts_that_are_crowded_out_or_too_old_are_counted(hook, running, monkeypatch, tmp_path):
    monkeypatch.setattr(notice_queue, "MAX_WAITING", 3)
    hook.usual_status = 503
    with running(phone(hook, cooldown_s=0), patience_s=0.01) as sink:
        for number, label in enumerate([SMOKE, DOG, DOG, DOG, DOG]):
            sink.put(start(number, label))
    assert (sink.backlog.alerts_waiting, sink.backlog.alerts_lost) == (3, 2)
    with closing(Outbox(tmp_path, 10)) as outbox:
        assert [x.start.label for x in outbox.posts.by_id.values()] == [SMOKE, DOG, DOG]
    monkeypatch.setattr(notice_queue, "MAX_AGE_S", -1e12)
    with running(phone(hook)) as sink:
        pass
    assert (sink.backlog.alerts_waiting, sink.backlog.alerts_lost) == (0, 3)


@pytest.mark.parametrize(
    ("paths", "expected", "lost"),
    [("cba", "abc", 0), ("ca", "ac", 1), ("cxa", "acx", 0)],
    ids=["reordered", "removed", "corrected"],
)
def test_after_a_restart_each_notice_goes_to_its_own_alert(
    hook, running, monkeypatch, tmp_path, paths, expected, lost
):
    def alerts(paths):
        return (AlertsConfig(url=f"{hook.url}/{path}") for path in paths)

    monkeypatch.setattr(notice_queue, "_FIRST_RETRY_S", 600)
    hook.statuses += [503] * 3
    with running(*alerts("abc"), patience_s=0.01) as sink:
        sink.put(start("e"))
        wait_for(lambda: not hook.statuses, "each to fail")
    assert hook.url.encode() not in (tmp_path / "outbox.sqlite").read_bytes()
    hook.posts.clear()
    with running(*alerts(paths)) as sink:
        pass
    assert arrivals(hook) == [(f"/{path}", "e") for path in expected]
    assert (sink.backlog.alerts_waiting, sink.backlog.alerts_lost) == (0, lost)


def test_after_a_restart_the_urgent_go_first(hook, running):
    hook.usual_status = 503
    with running(phone(hook), patience_s=0.01) as sink:
        play(sink, (DOG, 0, 1), (SMOKE, 2, 3))
    with Hook() as corrected, running(phone(corrected)):
        wait_for(lambda: len(corrected.accepted) == 2, "both")
    assert corrected.accepted[0].startswith(b"smoke_alarm")


@pytest.mark.parametrize("release", ["50cfdc5", "7420fb1"])
def test_posts_of_earlier_releases_are_delivered(hook, running, tmp_path, release):
    if release == "7420fb1":
        Outbox(tmp_path, 10).close()
    name = "posts" if release == "50cfdc5" else "outbox"
    with closing(sqlite3.connect(tmp_path / f"{name}.sqlite")) as database, database:
        database.execute("CREATE TABLE IF NOT EXISTS posts (id TEXT UNIQUE, post BLOB)")
        database.execute("INSERT INTO posts VALUES ('old', ?)", [OLD_POST.encode()])
    fires = AlertsConfig(url=f"{hook.url}/fires", classes=(SMOKE,))
    for _ in range(2):
        with running(fires, AlertsConfig(url=f"{hook.url}/all")):
            pass
    assert arrivals(hook) == [("/all", "old")]


@pytest.mark.parametrize("name", ["outbox", "posts"])
def test_a_damaged_file_of_posts_is_set_aside_and_counted(hook, running, tmp_path, name):
    (tmp_path / f"{name}.sqlite").write_bytes(b"rubbish" * 999)
    with running(AlertsConfig(url=hook.url)) as sink:
        sink.put(start("a"))
    assert (hook.accepted_ids(), sink.backlog.alerts_lost) == (["a"], 1)
    assert len(list(tmp_path.glob(f"{name}.damaged-*.sqlite"))) == 1


def test_a_test_notice_is_as_urgent_as_its_alert(hook):
    alerts = [AlertsConfig(("true",)), phone(hook, classes=(DOG,)), phone(hook, classes=(SMOKE,))]
    outcomes = send_tests(alerts, "shed")
    assert outcomes == [("127.0.0.1 (alert 2)", None), ("127.0.0.1 (alert 3)", None)]
    assert sorted((x["Title"], x["Priority"]) for _, x, _ in hook.posts) == [
        ("Test notice (shed)", "default"),
        ("Test notice (shed)", "max"),
    ]


def test_check_refuses_a_wrong_shown_in():
    with pytest.raises(SettingError, match="not an origin"):
        check_settings(Config(web=WebConfig(shown_in=("homeassistant.local",))))


def test_check_sends_a_test_notice_only_when_told_to(hook, tmp_path, scene):
    (tmp_path / "a.wav").write_bytes(to_wav(scene[:16_000]))
    settings = f"state_dir = 's'\ninput.source = 'a.wav'\n[[alerts]]\nurl = '{hook.url}/s3cret'"
    (tmp_path / "a.toml").write_text(settings)

    def run(*flags):
        return CliRunner().invoke(check, ["--config", str(tmp_path / "a.toml"), *flags])

    assert (run().exit_code, hook.posts) == (0, [])
    hook.usual_status, hook.answer = 429, b'{"error":"daily quota of s3cret reached"}'
    result = run("--test-notice")
    assert result.exit_code == 1
    assert "it answered 429 (daily quota of ... reached)" in result.output
