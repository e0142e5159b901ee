import json
import time

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.config.schema import Config, HoursConfig, RuleConfig
from earmark.errors import SettingError
from earmark.messages.commands import Command, HoursChange, Settings, flatten, unflatten
from earmark.messages.settings import MAX_LISTED, effective_settings
from earmark.mqtt.connection import Incoming
from earmark.remote.changes import apply_settings
from earmark.settings.layers import settle
from earmark_host.fleet.roster import Roster
from earmark_host.fleet.signer import Signer
from helpers import assert_refused, earmark, store
from remote_helpers import deaf_device, operate, started_settings
from rig.device import Device, Program
from rig.forgery import DEVICE, TARGET, Managed
from rig.page import Page
from rig.waiting import wait_for

DAWN = "sunrise-1h to sunrise+3h"
HORN = {"horn": RuleConfig(threshold=0.9)}
FOR_EVER = "--wait=86400"  # so a command that returns has not waited it out


def send(owner, settings, target=TARGET):
    """The outcomes that it gives, in order."""
    owner.unsent.clear()
    apply_settings(
        owner, Command(target=target, sequence=time.time_ns() // 1_000, settings=settings)
    )
    return [(report.target, report.outcome) for _, report in owner.unsent]


def test_hours_by_the_sun_wait_for_a_place_and_hold_up_nothing(tmp_path):
    with Managed(tmp_path) as managed, deaf_device(managed):

        def configure(*arguments):
            return operate(managed, "configure", FOR_EVER, *arguments)

        def settings(**expected):
            healths = managed.subscriber.decoded
            wait_for(lambda: healths("health")[-1]["settings"] == expected, f"{expected}")

        refused = configure(f"--device={DEVICE}", "--hours", DAWN)
        assert (refused.returncode, "--latitude" in refused.stderr) == (1, True)
        later = configure(f"--device={DEVICE}", "--threshold=horn=0.9")
        assert (later.returncode, "Still rejected: hours" in later.stdout) == (0, True)

        before = len(managed.subscriber.under("change/settings"))
        assert "van-1\tapplied" in configure("--group=north", "--classes=horn").stdout
        managed.subscriber.wait_for("change/settings", after=before, outcome="rejected")
        assert managed.subscriber.decoded("change/settings")[-1]["target"] == TARGET
        same = {"remote": True, "groups": ["north"], "classes": ["horn"]}
        same["rules"] = {"horn": {"threshold": 0.9}}
        settings(**same, rejected={TARGET: ["hours"]})

        assert configure("--group=north", "--latitude=52.5", "--longitude=0").returncode == 0
        settings(**same, hours=[DAWN], latitude=52.5, longitude=0)


def test_an_operators_change_beats_the_pages_which_beats_the_config(tmp_path):
    change = {"inputs": {"": {"thresholds": {"horn": 0.2, "dog": 0.3}}}}
    with Managed(tmp_path, "[web]\nport = 0\n[rules.dog]\nthreshold = 0.8") as managed:
        with deaf_device(managed) as device:
            device.wait_for_log("Connected")
            operate(managed, "configure", FOR_EVER, f"--device={DEVICE}", "--threshold=horn=0.9")
            views = [Page(device).ask("api/settings", change)]
        with deaf_device(managed) as device:
            views += [Page(device).ask("api/settings", x) for x in (None, {"resets": True})]
    thresholds = [view["inputs"][0]["thresholds"] for view in views]
    assert [(x["horn"], x["dog"]) for x in thresholds] == [(0.9, 0.3), (0.9, 0.3), (0.9, 0.8)]
    assert views[0]["set_remotely"] == ["horn.threshold"]


def test_a_command_names_the_second_stage_only_if_it_sets_it():
    assert b"second_stage" not in msgspec.json.encode(Settings(rules=HORN))
    skipping = Settings(rules={"siren": RuleConfig(second_stage=0)})
    assert flatten(skipping) == {"siren.second_stage": 0}
    assert unflatten(flatten(skipping)) == skipping


def test_a_device_that_missed_a_bad_change_takes_the_next(tmp_path):
    with Managed(tmp_path) as managed:
        operate(managed, "configure", f"--device={DEVICE}", "--classes=sirene", "--wait=0")
        key = ("--key", tmp_path / "operator.key", "--broker", managed.broker.url)
        with Program(
            "fleet", "configure", f"--device={DEVICE}", "--threshold=0.8", FOR_EVER, *key
        ) as operator:
            operator.wait_for_log("The broker holds")
            with deaf_device(managed):
                assert operator.finish() == 0
                health = managed.subscriber.decoded
                wait_for(lambda: health("health")[-1]["settings"].get("rules"), "the rule")
        assert health("health")[-1]["settings"]["rules"] == {"*": {"threshold": 0.8}}


def test_a_group_is_awaited_only_for_its_online_members_and_a_wrong_name_fails(tmp_path):
    (tmp_path / "keyless.toml").write_text("")
    with (
        Managed(tmp_path) as managed,
        deaf_device(managed),
        deaf_device(managed, name="van-2"),
        deaf_device(managed, name="van-3") as leaving,
        deaf_device(managed, name="keyless", config="keyless.toml"),
    ):
        for name in ("van-1", "van-2", "van-3", "keyless"):
            managed.subscriber.wait_for("health", device=name)
        leaving.stop()

        def configure(*arguments):
            return operate(managed, "configure", "--classes=horn", *arguments)

        result = configure("--group=north", FOR_EVER)
        assert [row.split("\t")[:2] for row in result.stdout.splitlines()[1:]] == [
            ["van-1", "applied"],
            ["van-2", "applied"],
        ]
        assert (result.returncode, "No answer yet from 'van-3'." in result.stderr) == (0, True)
        assert configure("--device=van-3", "--wait=2").returncode == 0
        assert_refused(configure("--device=keyles", "--wait=2"), 1, "Did you mean 'keyless'")
        assert_refused(configure("--group=nroth", "--wait=2"), 1, "Did you mean 'north'")
        assert_refused(configure("--device=keyless", "--wait=2"), 1, "takes no remote changes")


def test_a_device_too_old_to_name_its_groups_is_awaited():
    roster = Roster("group/north")
    roster.note(Incoming("earmark/new/health", b'{"settings": {"groups": ["south"]}}', 0, 1, False))
    assert roster.awaited() is None
    for name, payload in [("old/status", b"online"), ("old/health", b"{}"), ("odd/health", b"[")]:
        roster.note(Incoming(f"earmark/{name}", payload, 0, 1, True))
    assert roster.awaited() == {"old", "odd"}


def test_a_rejected_setting_keeps_its_old_value_and_is_remembered_over_a_restart(tmp_path):
    owner = started_settings(tmp_path)
    send(owner, Settings(("alarm", "horn")))
    assert send(owner, Settings(("sirene",))) == [(TARGET, "rejected")]
    owner = started_settings(tmp_path)
    assert send(owner, Settings(("sirene",))) == [(TARGET, "rejected")]
    assert send(owner, Settings(("sirene",), HORN)) == [(TARGET, "applied")]
    assert (owner.current.config.classes, owner.current.config.rules) == (
        ("alarm", "horn"),
        HORN,
    )
    assert send(owner, Settings()) == [(TARGET, "applied")]
    assert (owner.current.config.classes, owner.state.pending) == ((), {})


def test_settings_follow_a_place_that_comes_and_goes_in_the_config(tmp_path):
    placed = HoursConfig(("22:00 to 06:30",), 52.5, 0)
    owner = started_settings(tmp_path, hours=placed)
    send(owner, Settings(hours=HoursChange(None, 10, 20)))
    assert owner.current.config.hours == HoursConfig(placed.listen, 10, 20)
    send(owner, Settings(rules=HORN, hours=HoursChange((DAWN,))))
    for hours, listen, outcome in [(HoursConfig(), (), "rejected"), (placed, (DAWN,), "applied")]:
        owner = started_settings(tmp_path, hours=hours)
        assert (owner.current.config.hours.listen, owner.current.config.rules) == (
            listen,
            HORN,
        )
        assert owner.state.reports["settings"].outcome == outcome


NAMED = st.dictionaries(
    st.sampled_from([f"{label}.min_gap_s" for label in ("a", "b.c", "classes", "d", "e")]),
    st.sampled_from([0.0, 1.0, 13.0]),
)


@given(NAMED, NAMED)
def test_exactly_the_settings_that_fail_are_left_out(present, wanted):
    present, passed = {name: value for name, value in present.items() if value != 13}, []

    def check(layers):
        if 13 in flatten(layers["t"]).values():
            raise SettingError("Unlucky", "")
        passed.append(layers)

    layers = {"t": unflatten(present)}
    settled, rejected = settle(
        layers, {"t": unflatten(wanted)}, ["a", "b.c", "classes", "d"], check
    )
    bad = {n for n, v in wanted.items() if (v == 13 or n[0] == "e") and present.get(n) != v}
    assert set(rejected.get("t", ())) == bad
    expected = {name: (present if name in bad else wanted).get(name) for name in wanted}
    assert flatten(settled["t"]) == {n: v for n, v in expected.items() if v is not None}
    assert settled == [layers, *passed][-1]


def test_fleet_devices_shows_the_effective_settings_and_no_secret(tmp_path, broker, subscriber):
    key = Signer.create(tmp_path / "k").public_key
    (tmp_path / "hush.password").write_text("hush")
    (tmp_path / "a.toml").write_text(f"""
        classes = ["siren", "horn"]
        rules.siren.threshold = 0.7
        hours = {{listen = ["22:00 to 06:30"], latitude = 52.5, longitude = -1.25}}
        clips = {{enabled = true, classes = ["horn"]}}
        alerts.command = ["true", "hush"]
        remote = {{public_key = "{key}", groups = ["north"]}}
        broker = {{username = "hush", password_file = "hush.password"}}
        input.source = "rtsp://hush:hush@127.0.0.1:{broker.port}/hush"
    """)
    with Device("--config", tmp_path / "a.toml", "--broker", broker.url, "--device-id=van"):
        health = subscriber.wait_for("health")
    assert "hush" not in json.dumps(health["settings"])
    old = {name: value for name, value in health.items() if name != "settings"}
    url = f"sqlite:///{tmp_path}/fleet.db"
    store(url, ("van/health", json.dumps(health).encode()), ("a/health", json.dumps(old).encode()))
    header, *rows = (
        x.split("\t") for x in earmark("fleet", "devices", "--db", url).stdout.splitlines()
    )
    assert [row[header.index("settings")] for row in rows] == [
        "",
        "classes=siren,horn; siren.threshold=0.7; hours=22:00 to 06:30; place=52.5,-1.25; "
        "clips=horn; clips.privacy=on; remote=on; groups=north",
    ]


def test_long_lists_are_cut_short_in_health():
    labels = tuple(f"species {number}" for number in range(6_000))
    settings = effective_settings(Config(classes=labels), {})
    assert (settings.classes, settings.truncated) == (labels[:MAX_LISTED], True)


@pytest.mark.parametrize("flag", ["--latitude=52", "--longitude=0"])
def test_half_a_place_is_refused(flag):
    assert_refused(earmark("fleet", "configure", "--device=a", flag), 2, "needs two numbers")
