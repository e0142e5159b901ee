"""Canaries and rollbacks, through a real broker."""

import json
import signal
import threading
from contextlib import contextmanager
from pathlib import Path
from subprocess import CompletedProcess

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from earmark.cli.join import join
from earmark.demo.sounds import make_scene
from earmark.errors import EarmarkError
from earmark.inference.store import Model, load_model, write_model
from earmark.messages.commands import ChangeMessage, Command, Settings, command_topic
from earmark.mqtt.connection import Incoming
from earmark.support.clock import uptime_s
from earmark_host.commands.fleet import fleet
from earmark_host.fleet import canary_watch, operator_link
from earmark_host.fleet.canary_watch import CanaryWatch
from earmark_host.fleet.change_history import MAX_STEPS_BACK, History
from earmark_host.fleet.roster import Roster
from helpers import ROOT, assert_refused, earmark, invoke
from remote_helpers import deaf_device
from rig.device import Device, Program
from rig.forgery import DEVICE, TARGET, Managed
from rig.mosquitto import Subscriber
from rig.secure import connected, fleet_broker
from rig.waiting import wait_for

NORTH = ("--group=north", "--wait=120")
VAN = (f"--device={DEVICE}", "--wait=120")
SMALL = load_model(str(ROOT / "tests/compatibility/released/sounds.plca"))
LISTENING = {"state": "listening", "version": "0.2.0", "model_sha256": "ab", "problems": []}


@pytest.fixture(autouse=True)
def short_quiet(monkeypatch):
    """Mosquitto keeps order, so these few retained messages have come before any wait begins."""
    monkeypatch.setattr(operator_link, "_QUIET_S", 0.05)


def run(*arguments):
    """Runs `earmark fleet` in this process."""
    result = CliRunner().invoke(fleet, list(map(str, arguments)))
    error = result.exception
    if not isinstance(error, EarmarkError | SystemExit | None):
        raise error
    said = result.stderr + (f"Error: {error}" if isinstance(error, EarmarkError) else "")
    return CompletedProcess(arguments, result.exit_code, result.stdout, said)


def login_of(managed):
    return "--key", managed.folder / "operator.key", "--broker", managed.broker.url


def operate(managed, *arguments):
    return run(*arguments, *login_of(managed))


def members(managed, *names):
    """Gives the option that says who is in north."""
    path = managed.folder / "members.csv"
    path.write_text("device,groups\n" + "".join(f"{name},north\n" for name in names))
    return f"--members={path}"


def small_model(folder, name):
    write_model(
        Model(replace(SMALL.card, name=name), SMALL.content), path := folder / f"{name}.plca"
    )
    return path


def health(managed, name=DEVICE):
    reports = [x for x in managed.subscriber.decoded("health") if x["device"] == name]
    return reports[-1] if reports else {"settings": {}}


def await_settings(managed, name=DEVICE, **expected):
    def matches():
        return {key: health(managed, name)["settings"].get(key) for key in expected} == expected

    wait_for(matches, f"{expected}")


def pretend(managed, name, status=b"online", **fields):
    """Leaves the retained messages of a member that will say nothing more."""
    settings = {"remote": True, "groups": ["north"], "health_interval_s": 1}
    report = LISTENING | {"device": name, "settings": settings} | fields
    report = {key: value for key, value in report.items() if value is not None}
    managed.publish(f"earmark/{name}/health", json.dumps(report).encode())
    managed.publish(f"earmark/{name}/status", status)


@contextmanager
def listening(managed):
    device, done, quiet = managed.start(), threading.Event(), make_scene([], 0.2)

    def feed():
        while not done.wait(0.2):
            device.feed(quiet)

    (feeder := threading.Thread(target=feed)).start()
    try:
        managed.subscriber.wait_for("health", state="listening")
        yield device
    finally:
        done.set()
        feeder.join()


@pytest.fixture
def enrolled(tmp_path, monkeypatch):
    """Yields the broker of a fleet in the working folder, whose group north has two vans."""
    monkeypatch.chdir(tmp_path)
    Path("van.toml").write_text("broker.health_interval_s = 1\n")
    invoke(fleet, "init", ".", "--host=127.0.0.1")
    invoke(fleet, "enroll", "van-0", DEVICE, "--group=north", "--profile=van.toml")
    invoke(join, f"bundles/{DEVICE}.tar", "--folder", DEVICE)
    with fleet_broker(tmp_path) as broker:
        config = Path("operator.toml")
        config.write_text(config.read_text().replace(":8883", f":{broker.port}"))
        yield broker


def leave_health(broker, name):
    """The device says that it is a healthy member of north."""
    invoke(join, f"bundles/{name}.tar", "--folder", name)
    report = LISTENING | {"settings": {"remote": True, "groups": ["north"]}}
    with connected(Path(name, "earmark.toml"), broker.url) as van:
        van.publish(f"earmark/{name}/health", json.dumps(report).encode(), True)
        van.publish(f"earmark/{name}/status", b"online", True)
        wait_for(lambda: len(van.acknowledgements) == 2, "the broker")


@pytest.mark.slow
def test_canaries_and_rollbacks_under_a_fleets_acl(enrolled, tmp_path, monkeypatch):
    def answers(*arguments):
        result = run(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout.splitlines()[1:]

    def note_as_listening(roster, message, note=Roster.note):
        note(roster, message)
        vars(roster.device(DEVICE)).update(state="listening", problems=())

    # The device has no input, so that the load on this machine cannot change its health.
    monkeypatch.setattr(Roster, "note", note_as_listening)
    monkeypatch.setattr(canary_watch, "offline_after_s", lambda _: 120)
    trial = ("--canaries=1", "--watch=1", *NORTH)
    with (
        connected(Path("collector.toml"), enrolled.url, "earmark/+/health") as collector,
        Device(
            *(f"--config={DEVICE}/earmark.toml", "--broker", enrolled.url),
            *("--state-dir=state", "--input=mic:no such card"),
        ) as van,
    ):
        wait_for(lambda: collector.inbox, "its health")
        failed = run("configure", "--classes=sirene", *trial)
        assert_refused(failed, 1, "van-1 failed. It rejected", "the canaries are back")
        assert answers("deploy", small_model(tmp_path, "new"), *trial) == ["van-1\tapplied\tnew"]
        assert answers("rollback", *VAN) == ["van-1\tapplied\tgeneral"]
        assert answers("deploy", "--reset", *VAN) == ["van-1\tapplied\tnew"]
        assert answers("rollback", *NORTH) == ["van-1\tapplied\tgeneral"]
        assert "refused" not in van.log


@pytest.mark.slow
def test_a_device_that_only_says_it_is_a_member_gets_nothing_of_the_groups(enrolled):
    config = Path("operator.toml").read_text()
    leave_health(enrolled, "van-0")
    invoke(fleet, "enroll", "van-0", "--group=", "--update")
    Path("operator.toml").write_text(config)  # with the port that the broker really has
    for degrees in (1, 2):
        place = (f"--latitude={degrees}", "--longitude=0", "--group=north", "--wait=0")
        invoke(fleet, "configure", *place)
    assert_refused(run("rollback", "--device=van-0", "--wait=0"), 1, "no change of device/van-0")
    assert_refused(run("configure", *place, "--canary=van-0"), 1, "van-0 cannot be a canary")


@pytest.mark.slow
def test_a_second_command_leaves_a_trial_alone_and_stopping_the_first_ends_it(enrolled):
    leave_health(enrolled, DEVICE)
    change = ("configure", "--classes=horn", "--wait=0")
    with (
        connected(Path(DEVICE, "earmark.toml"), enrolled.url, "earmark-fleet/device/#") as van,
        Program("fleet", *change, "--group=north", "--canaries=1", "--fleet", Path.cwd()) as first,
    ):
        wait_for(lambda: van.inbox, "the trial")
        assert_refused(run(*change, "--device=van-0"), 1, "Another command", "Nothing was sent")
        first.process.terminate()
        assert first.finish() == 1
        wait_for(lambda: len(van.inbox) == 2, "the way back")
        sent = [json.loads(each.payload.partition(b"\n")[2]) for each in van.inbox]
        assert [len(each["stand_ins"]) for each in sent] == [1, 0]


@pytest.mark.release
def test_a_change_reaches_the_group_only_through_a_healthy_canary(tmp_path):
    rules = {"siren": {"threshold": 0.7}}
    with (
        Managed(tmp_path, "broker.health_interval_s = 15") as managed,
        listening(managed),
        deaf_device(managed, name="van-0"),
        Subscriber(managed.broker.port, "earmark-fleet/group/north/settings") as group,
    ):
        managed.subscriber.wait_for("health", device="van-0")
        operate(managed, "configure", "--threshold=siren=0.7", *VAN)
        trial = ("--canaries=1", "--watch=0", members(managed, "van-0", DEVICE), *NORTH)
        hidden = operate(managed, "configure", "--threshold=siren=0.6", *trial)
        assert_refused(hidden, 1, "van-0: it is not listening", "device/van-1 override siren")

        failed = operate(managed, "configure", "--classes=sirene", "--hours=00:00 to 23:59", *trial)
        assert_refused(failed, 1, "van-1 failed. It rejected", "the canaries are back")
        await_settings(managed, hours=None, rejected=None, on_trial=None, rules=rules)

        for ending in (signal.SIGTERM, signal.SIGKILL):
            long = ("--canary=van-1", "--watch=3600", *NORTH, *login_of(managed))
            with Program("fleet", "configure", "--classes=horn,siren", *long) as operator:
                operator.wait_for_log("Watching")
                await_settings(managed, on_trial=["settings of group/north"])
                operator.process.send_signal(ending)
                assert operator.finish() != 0
            if ending == signal.SIGKILL:
                assert_refused(operate(managed, "configure", "--reset", *trial), 1, "has not ended")
                assert "ends the trial" in operate(managed, "rollback", *NORTH).stderr
            await_settings(managed, classes=None, on_trial=None, rules=rules)
        assert group.under("settings") == []

        passed = operate(managed, "deploy", small_model(tmp_path, "new"), *trial)
        assert (passed.returncode, passed.stdout.count("applied\tnew")) == (0, 2), passed.stderr
        await_settings(managed, model_from="group/north", on_trial=None, rules=rules)


@pytest.mark.slow
def test_a_silent_canary_fails_and_unfit_ones_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(canary_watch, "offline_after_s", lambda _: 0.1)
    with Managed(tmp_path) as managed:
        pretend(managed, "away", b"offline")
        pretend(managed, "ill", problems=["The disk is full.\x1b[2J"])
        pretend(managed, "old", model_sha256=None, version="0.1.0")
        pretend(managed, "silent")
        change = ("configure", "--classes=horn", "--group=north", "--wait=0.2")
        assert_refused(operate(managed, *change, "--canaries=1"), 1, "could claim", "--members")
        pretend(managed, "a-stranger")
        change += (members(managed, "away", "ill", "old", "silent"),)
        refused = operate(managed, *change, "--canaries=2")
        assert_refused(refused, 1, "Only 1 of the 4", "offline", "disk is full", "Earmark 0.1.0")
        assert "\x1b" not in refused.stderr
        failed = operate(managed, *change, "--canaries=1", "--watch=0")
        assert_refused(failed, 1, "silent failed. It has sent no health", "way back for 'silent'")
        removal = operate(managed, "deploy", "--reset", "--group=north", "--wait=1")
        assert_refused(removal, 1, "cannot be removed from 'old' (Earmark 0.1.0)")


@pytest.mark.slow
def test_any_machine_rolls_back_a_van_that_is_away(tmp_path, monkeypatch):
    def send(*arguments):
        # Each command has a state folder of its own, as on another computer.
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / str(len(said))))
        result = operate(managed, *arguments)
        assert result.returncode == 0, result.stderr
        said.append(result.stderr)
        return result.stderr

    said, away = [], ("--group=north", "--wait=0")
    with Managed(tmp_path) as managed, Subscriber(managed.broker.port, "earmark-fleet/#") as spy:
        send("deploy", small_model(tmp_path, "first"), *away)
        send("configure", "--classes=siren", *away)
        send("deploy", small_model(tmp_path, "second"), *away)
        undone = wait_for(lambda: spy.under("model")[1:], "the command")[0].payload
        told = send("rollback", *away)
        assert "from the model second to the model first" in told
        assert "Another rollback would go back to no remote settings" in told
        with deaf_device(managed) as device:
            managed.subscriber.wait_for("health", 120, model="first")
            await_settings(managed, classes=["siren"])
            assert_refused(operate(managed, "rollback", *VAN), 1, "only device/van-1 says")
            assert "van-1 alone" in send("rollback", *VAN, members(managed, DEVICE))
            await_settings(managed, classes=None, held_back=["settings of group/north"])
            send("configure", "--threshold=horn=0.9", *VAN)
            await_settings(managed, classes=None, rules={"horn": {"threshold": 0.9}})
            device.stop()
        assert "to the configured model" in send("rollback", "--only=model", *away)
        assert_refused(operate(managed, "rollback", "--only=model", *away), 1, "no change of")
        send("configure", "--classes=horn", *away)
        with deaf_device(managed):
            await_settings(managed, classes=["horn"], held_back=None, model_from=None)
            managed.publish(command_topic("group/north", "model"), undone)
            assert (
                "older" in managed.subscriber.wait_for("change/model", outcome="rejected")["detail"]
            )
            wait_for(lambda: health(managed)["model"] == "general", "the configured model")


@pytest.mark.slow
def test_a_change_by_an_earlier_release_can_be_returned_to_but_not_undone(tmp_path):
    away = (f"--device={DEVICE}", "--wait=0")
    with Managed(tmp_path) as managed:
        chunks = [SMALL.card.to_json() + b"\0" + SMALL.content]
        managed.publish(command_topic(TARGET, "chunk/0"), chunks[0])
        managed.publish(command_topic(TARGET, "model"), managed.signed(chunks))
        operate(managed, "deploy", small_model(tmp_path, "new"), *away)
        assert "to the model a model" in operate(managed, "rollback", *away).stderr
        assert_refused(operate(managed, "rollback", *away), 1, "earlier release", "--reset")


def test_the_history_is_bounded_and_a_repeat_is_no_step():
    history, last = History(target=TARGET, kind="settings"), None
    for number in range(2, 60):
        new = Command(target=TARGET, sequence=number, settings=Settings((str(number // 2),)))
        history, last = history.after_change(last, new), new
    entry, reached = history.entry_of(last), []
    while entry := history.find(entry.before):
        reached.append(int(*entry.command.settings.classes))
    assert reached == list(range(28, 28 - MAX_STEPS_BACK["settings"], -1))


@pytest.mark.parametrize(
    ("leaf", "news", "failure"),
    [
        ("health", {}, None),
        ("health", {"problems": []}, None),
        ("health", {"problems": ["Old.", "New."]}, "It has a new problem. New."),
        ("health", {"state": "resting"}, "It stopped listening (resting)."),
        ("health", {"model_sha256": "cd"}, "It does not run the new model."),
        ("health", {"settings": {}}, "Another change has ended its trial."),
        ("status", b"offline", "It went offline."),
        ("status", b"online", "It restarted or reconnected."),
        ("change", "rolled_back", "It rolled back the change. Why."),
    ],
)
def test_what_fails_a_canary(leaf, news, failure):
    def hear(leaf, news, after_s):
        payload = json.dumps(usual | news).encode() if leaf == "health" else news
        roster.note(message := Incoming(f"earmark/{DEVICE}/{leaf}", payload, 0, 1, False))
        return message, began_s + after_s

    def answer(outcome):
        report = ChangeMessage(target=TARGET, sequence=1, outcome=outcome, detail="Why.")
        watch.note_answer(report, True, began_s)

    usual = LISTENING | {"problems": ["Old."], "settings": {"on_trial": [f"model of {TARGET}"]}}
    roster, began_s = Roster(TARGET), uptime_s()
    hear("health", {}, 0)
    watch = CanaryWatch(roster.device(DEVICE), "model", "ab", False, 120, 60)
    answer("applied")
    watch.note(*hear("health", {}, 59))
    assert not watch.has_passed
    answer(news) if leaf == "change" else watch.note(*hear(leaf, news, 61))
    assert (watch.failure(began_s + 61), watch.has_passed) == (failure, failure is None)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("deploy",), "either a model or --reset"),
        (("deploy", "--reset", "--watch=9"), "no canaries"),
        (("configure", "--reset", "--canaries=1", "--canary=a"), "counted or named"),
    ],
)
def test_flags_that_do_not_fit_are_refused(arguments, words):
    assert_refused(earmark("fleet", *arguments, "--device=a"), 2, words)
