"""What the dashboard says needs attention, now and over the last week."""

import csv
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import Mock

import msgspec
import pytest

from earmark.config.schema import ClipsConfig
from earmark.delivery.clip_store import ClipStore
from earmark.delivery.history import History
from earmark.delivery.losses import Losses
from earmark.delivery.outbox_saver import OutboxSaver
from earmark.delivery.sinks import Backlog
from earmark.device.health import HealthMonitor
from earmark.device.input_health import InputHealth
from earmark.messages.commands import ChangeMessage
from earmark.messages.common import timestamp
from earmark.messages.settings import EffectiveSettings
from earmark.outbox.outbox import Outbox
from earmark_host.commands.fleet import fleet
from earmark_host.fleet import health_history, retention
from earmark_host.fleet.database import Database
from earmark_host.fleet.simulation import health
from earmark_host.fleet.troubles import KINDS, reported
from helpers import invoke, queued_event, store

FULL = "The disk that holds /var/lib/earmark is full. Free some of it."


def change(outcome):
    return msgspec.json.encode(ChangeMessage(target="x", sequence=1, outcome=outcome, detail="Why"))


def in_days(days):
    return timestamp(time.time() + days * 86_400)


def names(answer):
    return [device["device"] for device in answer["devices"]]


def test_every_trouble_has_a_count_a_filter_and_a_place_at_the_top(url, ask):
    rejected = EffectiveSettings(rejected={"group/north": ("hours",)})
    troubled = [
        ("certificate expired", "health", health("", certificate_expires=in_days(-0.01))),
        ("deaf", "health", health("", state="no_input", problems=["Plug it in."])),
        ("full disk", "health", health("", problems=[FULL])),
        ("lost events", "health", health("", outbox_lost=5_000)),
        ("rolled-back model", "change/model", change("rolled_back")),
        ("rejected model", "change/model", change("rejected")),
        ("rejected settings", "change/settings", change("rejected")),
        ("rejected settings", "health", health("", settings=rejected)),
        ("other losses", "health", health("", alerts_lost=2)),
        ("other problem", "health", health("", problems=["Something new."])),
        ("offline", "status", b"offline"),
        ("certificate expiring", "health", health("", certificate_expires=in_days(29))),
        ("backlog", "health", health("", outbox_depth=10**30, load=1e308)),
        ("clock not set", "health", health("", clock_synced=False)),
    ]
    states = ["resting", "starting", *["listening"] * 28]
    store(
        url,
        *((f"a-{n:02}/health", health("", state=state)) for n, state in enumerate(states)),
        ("a-05/change/model", change("applied")),
        *((f"z-{n:02}/{leaf}", payload) for n, (_, leaf, payload) in enumerate(troubled)),
    )
    first = ask("devices")
    assert [list(x["troubles"]) for x in first["devices"][:15]] == [[x[0]] for x in troubled] + [[]]
    for kind in KINDS:
        expected = [f"z-{n:02}" for n, each in enumerate(troubled) if each[0] == kind]
        assert names(ask("devices", state=kind)) == expected
        assert dict(first["troubles"])[kind] == len(expected)
    assert dict(first["groups"])["need attention"] == len(troubled)
    assert [names(ask("devices", state=x)) for x in states[:2]] == [["a-00"], ["a-01"]]
    assert len({*names(first), *names(ask("devices", page=99))}) == first["total"] == 44


def test_a_paused_device_is_shown_as_such_unless_it_is_away(url, ask):
    report = health("", state="resting", paused=True)
    store(url, ("a/health", report), ("b/health", report), ("b/status", b"offline"))
    (device,) = ask("devices", state="paused")["devices"]
    assert (device["device"], device["states"], device["troubles"]) == (
        "a",
        ["paused", "online"],
        {},
    )
    assert dict(ask("devices")["groups"])["paused"] == 1


def test_an_offline_devices_certificate_is_watched_by_the_hubs_clock(url, ask, monkeypatch):
    dates = {"van": in_days(40), "odd": "soon", "far": "9999-12-31T23:59:59-01:00"}
    for name, date in dates.items():
        report = health("", certificate_expires=date)
        store(url, (f"{name}/health", report), (f"{name}/status", b"offline"))
    now_s, found = time.time(), []
    for days in (0, 11, 41):
        monkeypatch.setattr(time, "time", lambda days=days: now_s + days * 86_400)
        van, *others = sorted(ask("devices")["devices"], key=lambda x: x["device"] != "van")
        assert [list(x["troubles"]) for x in others] == [["offline"]] * 2
        found.append(", ".join(van["troubles"]))
    assert found == ["offline", "offline, certificate expiring", "certificate expired, offline"]


def test_devices_that_differ_from_the_rest_are_marked_and_found(url, ask):
    runs = {"a": ("2", "aa,bb"), "b": ("2", "bb,aa"), "c": ("2", "cc"), "d": ("1", "")}
    store(url, ("mute/status", b"online"))
    for name, (version, hashes) in runs.items():
        store(url, (f"{name}/health", health("", version=version, model_sha256=hashes)))

    def printed(*options):
        lines = invoke(fleet, "devices", "--db", url, "--format=csv", *options).splitlines()
        columns = ("device", "version", "model_sha256", "differs")
        return [tuple(row[x] for x in columns) for row in csv.DictReader(lines)]

    assert printed("--differing") == [("c", "2", "cc", "model"), ("d", "1", "", "version")]
    assert printed("--device=d") == [("d", "1", "", "version")]
    assert ask("device", device="c")["differs"] == ["model"]
    found = [names(ask("devices", state=x)) for x in ("other version", "model aa,bb", "version 2")]
    assert found == [["d"], ["a", "b"], ["a", "b", "c"]]
    assert [x["differing"] for x in ask("devices")["software"].values()] == [1, 1]
    store(url, ("d/health", health("", version="2", model_sha256="cc")))
    assert [row[3] for row in printed()] == ["model"] * 4 + [""]  # a tie has no usual model


def test_applied_settings_do_not_read_like_a_deployment(url):
    store(url, *((f"van/change/{what}", change("applied")) for what in ("settings", "model")))
    store(url, ("bus/change/settings", change("rejected")))
    table = csv.DictReader(invoke(fleet, "devices", "--db", url, "--format=csv").splitlines())
    found = {row["device"]: (row["settings_change"], row["model_change"]) for row in table}
    assert found == {"van": ("applied", "applied Why"), "bus": ("rejected Why", "")}


def kinds_of(delivery, befall=lambda heard: None, lists_inputs=False):
    """Sorts the sentences that a device's own code writes, so that rewording one fails here."""
    heard = InputHealth([], "porch")
    heard.blocks_heard = 1
    monitor = HealthMonitor("van", [heard], EffectiveSettings, lists_inputs)
    befall(heard)
    report = monitor.health(delivery)
    found = reported(msgspec.structs.replace(report, clock_synced=True))
    assert sorted(words for said in found.values() for words in said) == sorted(report.problems)
    return set(found)


def test_a_devices_warnings_of_a_full_disk_are_known(tmp_path, monkeypatch):
    clips = ClipStore(tmp_path, ClipsConfig())
    with closing(OutboxSaver(Outbox(tmp_path, 10))) as saver:
        monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=0))
        clips.tidy(False)
        saver.work({})
        assert kinds_of(clips.backlog) == kinds_of(saver.backlog) == {"full disk"}


@pytest.mark.parametrize(
    ("pragma", "free_bytes", "kinds"),
    [
        ("max_page_count = 1", 10**9, 2 * [{"full disk"}]),
        ("query_only = 1", 10**9, 2 * [{"other problem"}]),
        ("query_only = 1", 0, [{"full disk", "other problem"}, {"other problem"}]),
    ],
)
def test_a_failed_write_is_a_full_disk_only_if_the_disk_is_full(
    tmp_path, monkeypatch, pragma, free_bytes, kinds
):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"PRAGMA {pragma}")
        with pytest.raises(sqlite3.OperationalError) as refusal:
            database.execute("CREATE TABLE events (id)")
    fail = Mock(side_effect=refusal.value)
    saver, history = OutboxSaver(outbox := Outbox(tmp_path, 10)), History(tmp_path, 10)
    with closing(history), closing(saver), monkeypatch.context() as patch:
        patch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=free_bytes))
        patch.setattr("earmark.outbox.file.OutboxFile.transaction", fail)
        patch.setattr("earmark.delivery.history._insert", fail)
        outbox.events.put(queued_event(1))
        history.put(queued_event(1))
        for sink in (saver, history):
            sink.work({})
        assert [kinds_of(sink.backlog) for sink in (saver, history)] == kinds


@pytest.mark.parametrize(
    ("count", "kind"),
    [
        ("events_lost", "lost events"),
        ("clips_lost", "other losses"),
        ("alerts_lost", "other losses"),
    ],
)
def test_a_devices_own_words_for_a_loss_are_known(count, kind):
    assert kinds_of(Losses(None).added_to(Backlog(**{count: 1}))) == {kind}


@pytest.mark.parametrize("lists_inputs", [False, True])
@pytest.mark.parametrize(
    ("befall", "kind"),
    [
        (lambda heard: heard.note_skipped("general", 1), "other losses"),
        (lambda heard: heard.note_hours_ignored(True), "clock not set"),
        (lambda heard: setattr(heard, "fault", "Plug it in."), "deaf"),
    ],
)
def test_an_inputs_own_words_are_known(befall, kind, lists_inputs):
    assert kinds_of(Backlog(), befall, lists_inputs) == {kind}


def test_a_device_is_found_by_part_of_its_name_in_any_case(url, ask):
    store(url, *((f"{name}/health", health("")) for name in ("wood-90", "wood-91", "Étang")))
    found = [names(ask("devices", find=x)) for x in ("wood", "Wood-90", "wood-91 ", "étang", "_")]
    assert found == [["wood-90", "wood-91"], ["wood-90"], ["wood-91"], ["Étang"], []]


def test_a_loss_needs_attention_for_three_days_after_its_count_rose(url, ask):
    def troubles_after(days_ago, lost):
        written = timestamp(time.time() - days_ago * 86_400)
        store(url, ("van/health", health("", time=written, outbox_lost=lost)))
        return list(ask("device", device="van")["troubles"])

    reports = [(4, 7), (0, 7), (2, 8), (4, 7), (0, 8)]
    assert [troubles_after(*each) for each in reports] == [[], [], *[["lost events"]] * 3]


def test_a_week_of_health_is_kept_whatever_the_order_and_no_more(url, ask, monkeypatch):
    now_s = 3_600 * 490_000 + 1_800
    monkeypatch.setattr(time, "time", lambda: now_s)

    def report(minutes_ago, **fields):
        return "van/health", health("", time=timestamp(now_s - 60 * minutes_ago), **fields)

    reports = [report(ago) for ago in range(150) if not 40 <= ago < 62]
    reports += [report(100, problems=[FULL], outbox_depth=7, input_level_dbfs=None)]
    reports += [report(60 * health_history.KEPT_HOURS)]
    for each in (reports[::2], reports, reports[::-3]):
        store(url, *each)
    week = ask("device", device="van")["week"]
    assert (len(week), list(week[-4])) == (168, ["start_ms"])
    assert [(x["troubles"], x["silent_min"], x["waiting"], x["level_dbfs"]) for x in week[-3:]] == [
        (["full disk"], 0, 7, -42),
        ([], 20, 0, -42),
        ([], 0, 0, -42),
    ]
    with closing(Database(url, writer=True)) as database:

        def hours():
            return database.rows("SELECT COUNT(*) FROM hourly_health")[0][0]

        assert hours() == 3
        retention.Retention(1 / 24).step(database)
        assert hours() == 2
        now_s += 3_600 * health_history.KEPT_HOURS
        store(url, report(0))
        assert hours() == 1
