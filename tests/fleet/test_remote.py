from concurrent.futures import ThreadPoolExecutor, wait

import msgspec
import numpy as np
import pytest

from earmark.config.schema import Config, InputConfig, RemoteConfig
from earmark.demo.sounds import RATE_HZ, SCRIPT, make_scene
from earmark.errors import ModelError
from earmark.events import Event
from earmark.inference.store import write_model
from earmark.messages.commands import command_topic
from earmark.messages.verifier import Verifier
from earmark.service.running import run_service
from earmark.settings.owner import SettingsOwner
from earmark.settings.stored import Deployed, State, save_state
from earmark.support.stop import Stop
from earmark_host.fleet.operator import split_model
from earmark_host.fleet.signer import Signer
from helpers import assert_refused, assert_same_events, earmark, message_events
from remote_helpers import operate
from rig.device import Program
from rig.forgery import DEVICE, TARGET, Managed, forgeries, renamed
from rig.secure import password_of, shipped_broker
from rig.waiting import wait_for


def test_changes_made_while_it_is_away_add_up_and_last(tmp_path):
    write_model(renamed("new"), tmp_path / "new.tflite")
    with Managed(tmp_path) as managed:
        operate(managed, "configure", "--group=north", "--classes=siren,horn,alarm", "--wait=0")
        operate(
            managed, "configure", "--group=north", "--threshold=horn.min_duration_s=9", "--wait=0"
        )
        operate(managed, "deploy", tmp_path / "new", "--group=north", "--wait=0")
        managed.start()
        for kind in ("settings", "model"):
            managed.subscriber.wait_for(f"change/{kind}", outcome="applied", target="group/north")
        assert [(e["label"], e["model"]) for e in managed.listen()] == [
            ("siren", "new"),
            ("alarm", "new"),
        ]

        refused = operate(managed, "configure", f"--device={DEVICE}", "--classes=sirene")
        assert (refused.returncode, "Did you mean 'siren'" in refused.stdout) == (1, True)
        assert (
            "van-1\tapplied"
            in operate(managed, "configure", f"--device={DEVICE}", "--classes=alarm").stdout
        )
        assert managed.device.stop() == 0
        managed.start()
        assert [(e["label"], e["model"]) for e in managed.listen()] == [("alarm", "new")]
        assert "Remote" not in managed.device.log


def test_no_forged_model_runs(tmp_path):
    with Managed(tmp_path) as managed:
        managed.start()
        results = dict(forgeries(managed))
        assert len(results) == 8
        assert {name for name, models in results.items() if models != {"good"}} == set()


def test_a_switch_loses_no_audio(tmp_path, scene):
    chunks, quiet, added_s = split_model(renamed("new")), make_scene([], 3.2), 0

    def switch():
        managed.subscriber.wait_for("event", label="siren", phase="end")
        managed.send_model(managed.signed(chunks), chunks, "applied")

    with Managed(tmp_path) as managed, ThreadPoolExecutor() as pool:
        device = managed.start()
        device.feed(scene[: round(8.4 * RATE_HZ)])
        switching = pool.submit(switch)
        # However long the switch takes, audio flows. A pipe that waited would follow the clock.
        while wait([switching], 0.1).not_done:
            device.feed(quiet)
            added_s += len(quiet) / RATE_HZ
        switching.result()
        device.feed(np.concatenate([scene[round(8.4 * RATE_HZ) :], scene[:RATE_HZ]]))
        assert device.finish() == 0
        managed.subscriber.wait_for("health", state="stopped", model="new", lost_audio_s=0)
        events = managed.subscriber.events()
    assert [event["model"] for event in events] == ["general"] * 2 + ["new"] * 4
    later = [Event(e.label, e.onset_s + added_s, e.offset_s + added_s) for e in SCRIPT[1:]]
    assert_same_events(message_events(events), [SCRIPT[0], *later])


def test_a_model_that_fails_while_listening_is_replaced(
    tmp_path, scene_wav, broker, subscriber, monkeypatch
):
    write_model(renamed("new"), tmp_path / "remote" / "model-1.tflite")
    save_state(State(models=(Deployed("model-1.tflite", TARGET, 1),)), tmp_path / "remote")
    take = SettingsOwner._load_what_works

    def failing_later(owner):
        loaded = take(owner)
        if (detector := loaded.detector_sets[0].detectors[0]).name == "new":
            push, calls = detector.push, iter(range(9))

            def push_once(samples):
                if next(calls):
                    raise ModelError("Inference failed", "")
                return push(samples)

            detector.push = push_once
        return loaded

    monkeypatch.setattr(SettingsOwner, "_load_what_works", failing_later)
    remote = RemoteConfig(Signer.create(tmp_path / "k").public_key)
    source = InputConfig(str(scene_wav))
    config = Config(device_id=DEVICE, state_dir=str(tmp_path), input=source, remote=remote)
    run_service(msgspec.structs.replace(config, broker=type(config.broker)(broker.url)), Stop())
    subscriber.wait_for("change/model", outcome="rolled_back")
    subscriber.wait_for("health", state="stopped")
    ends = [(e["label"], e["model"]) for e in subscriber.events() if e["phase"] == "end"]
    assert ends == [("siren", "new"), ("horn", "general"), ("alarm", "general")]


@pytest.mark.parametrize("section", ["broker", "remote", "clips", "alerts", "models"])
def test_even_the_operator_cannot_change_the_rest(tmp_path, section):
    signer = Signer.create(tmp_path / "k")
    payload = signer.sign({"target": TARGET, "sequence": 1, "settings": {section: {}}})
    with pytest.raises(ValueError, match=f"unknown field `{section}`"):
        Verifier(signer.public_key).open(command_topic(TARGET, "settings"), payload)


def test_without_a_key_nothing_changes(tmp_path):
    with Managed(tmp_path) as managed:
        (tmp_path / "device.toml").write_text("classes = ['horn', 'alarm']")
        operate(managed, "configure", f"--device={DEVICE}", "--classes=siren", "--wait=0")
        managed.start()
        assert [event["label"] for event in managed.listen()] == ["horn", "alarm"]
    assert_refused(earmark("fleet", "keygen", "-o", tmp_path / "operator.key"), 1, "never replaced")


def test_the_shipped_acl_lets_each_role_do_its_part(tmp_path):
    key = earmark("fleet", "keygen", "-o", tmp_path / "k").stdout

    def login(user):
        (tmp_path / f"{user}.password").write_text(password_of(user))
        text = f'username = "{user}"\npassword_file = "{user}.password"\nca_file = "ca.crt"'
        (tmp_path / f"{user}.toml").write_text(f'[broker]\nurl = "{broker.url}"\n{text}\n{key}')
        return f"--config={tmp_path / user}.toml"

    database = f"--db=sqlite:///{tmp_path}/fleet.db"
    with (
        shipped_broker(tmp_path) as broker,
        Program("fleet", "collect", login("collector-1"), database) as collector,
    ):
        collector.wait_for_log("Subscribed")
        change = ("fleet", "configure", "--device=van-1", "--hours=always", "--key", tmp_path / "k")
        assert_refused(earmark(*change, login("van-2")), 1, "refused the topic")
        with Program(
            "run", login("van-1"), "--device-id=van-1", "--input=mic:no such card"
        ) as device:
            assert "applied" in earmark(*change, login("operator")).stdout, device.log
            wait_for(
                lambda: "applied" in earmark("fleet", "devices", database).stdout, "the outcome"
            )
