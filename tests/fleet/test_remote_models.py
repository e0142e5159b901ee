import json

import numpy as np
import pytest

from earmark.audio.source import Block
from earmark.demo.sounds import make_scene
from earmark.device.input_health import InputHealth
from earmark.errors import ModelError
from earmark.inference.store import write_model
from earmark.messages.commands import Command, Manifest, chunk_digest, chunk_topic, command_topic
from earmark.mqtt.connection import Incoming
from earmark.remote.download import Download
from earmark.remote.probation import ProbationTimer
from earmark.settings import stored as remote_state
from earmark.settings.stored import (
    MAX_CRASHES,
    MAX_POWER_CUTS,
    Deployed,
    Probation,
    State,
    load_state,
    save_state,
)
from earmark.support.clock import ClockReading
from earmark_host.fleet.operator import split_model
from helpers import cut_to
from remote_helpers import deaf_device, operate, started_settings
from rig.forgery import DEVICE, TARGET, Managed, renamed
from rig.packet_proxy import AwsLimits, PoorLink
from rig.raw_mqtt import USER_PROPERTY, RawPublisher, text
from rig.waiting import wait_for


def just_deployed(folder):
    write_model(renamed("new"), folder / "remote" / "model-1.tflite")
    models = (Deployed("model-1.tflite", TARGET, 1),)
    save_state(State(models=models, probation=Probation()), folder / "remote")


def model_after_restart(folder):
    owner = started_settings(folder)
    return owner.current.model_names


def test_a_crash_is_forgiven_twice(tmp_path):
    just_deployed(tmp_path)
    runs = [model_after_restart(tmp_path) for _ in range(MAX_CRASHES + 2)]
    assert runs == ["new"] * MAX_CRASHES + ["general"] * 2
    assert load_state(tmp_path / "remote").reports["model"].outcome == "rolled_back"


def test_power_cuts_are_forgiven_for_longer(tmp_path, monkeypatch):
    just_deployed(tmp_path)
    runs = []
    for boot in range(MAX_POWER_CUTS + 1):
        monkeypatch.setattr(
            remote_state, "read_clock", lambda b=boot: ClockReading(str(b), 0, True)
        )
        runs.append(model_after_restart(tmp_path))
    assert runs == ["new"] * MAX_POWER_CUTS + ["general"]


@pytest.mark.parametrize("ending", ["clean", "idle"])
def test_a_stop_that_no_model_caused_neither_fails_nor_passes_it(tmp_path, ending):
    just_deployed(tmp_path)
    for _ in range(MAX_CRASHES + 1):
        owner = started_settings(tmp_path)
        timer = ProbationTimer(owner, [health := InputHealth([])])
        if ending == "idle":
            health.note_fault("No microphone was found")
        timer.close() if ending == "clean" else timer.check()
    assert owner.current.model_names == "new"
    assert load_state(tmp_path / "remote").probation.crashes == 0


def test_only_audio_that_is_listened_to_counts():
    health = InputHealth([])
    health.note_open("mic", 8_000)
    noise = np.random.default_rng(0).normal(0, 0.1, 40_000).astype(np.float32)
    for resting, samples in [(False, noise), (True, noise), (False, 0 * noise)]:
        health.note_block(Block(samples[:, None]), samples, 0.1, resting)
    assert health.listened_s == 5


def test_probation_takes_a_minute_of_audio_over_restarts(tmp_path):
    just_deployed(tmp_path / "state")
    with Managed(tmp_path) as managed:
        managed.start().kill()
        for is_over in (False, True):
            device = managed.start()
            device.feed(make_scene([], 35))
            assert device.finish() == 0
            state = load_state(tmp_path / "state" / "remote")
            assert (len(state.models), state.probation is None) == (1, is_over)


def test_a_transfer_resumes_over_cut_links_and_a_restart(tmp_path):
    chunks = split_model(renamed("new"))
    cut_bytes = 18 * len(chunks[0])  # so that even the first twenty need two connections
    with Managed(tmp_path) as managed, PoorLink(managed.broker.port, cut_bytes=cut_bytes) as link:
        for number, chunk in enumerate(chunks[:20]):
            managed.publish(chunk_topic(TARGET, number), chunk)
        managed.publish(command_topic(TARGET, "model"), managed.signed(chunks))
        stored = tmp_path / DEVICE / "remote" / "chunks-v1"
        with deaf_device(managed, link.url):
            wait_for(lambda: len(list(stored.glob("[!.]*"))) == 20, "twenty chunks")
        next(stored.glob("[!.]*")).write_bytes(b"damaged")
        for number, chunk in enumerate(chunks[20:], 20):
            managed.publish(chunk_topic(TARGET, number), chunk)
        with deaf_device(managed, link.url):
            managed.subscriber.wait_for("change/model", 120, outcome="applied", detail="new")
            wait_for(lambda: not stored.exists(), "the chunks to be deleted")
    assert link.connections >= 3
    assert link.down_bytes < sum(map(len, chunks)) + 8 * len(chunks[0])


def test_changes_work_within_the_limits_of_aws(tmp_path):
    write_model(renamed("new"), tmp_path / "new.tflite")
    with Managed(tmp_path) as managed, AwsLimits(managed.broker.port) as aws:
        config = tmp_path / "device.toml"
        groups = json.dumps(["north", *map(str, range(19))])
        config.write_text(config.read_text().replace('["north"]', groups))
        for change in (
            ("configure", "--group=north", "--classes=horn"),
            ("configure", "--group=north", "--hours=sunset to sunrise"),
            ("configure", f"--device={DEVICE}", "--latitude=50", "--longitude=8"),
            ("deploy", tmp_path / "new", "--group=north"),
        ):
            assert operate(managed, *change, "--wait=0", url=aws.url).returncode == 0
        with deaf_device(managed, aws.url):
            managed.subscriber.wait_for("health", 120, model="new")
            # The three commands come in any order.
            wanted = {"classes": ["horn"], "hours": ["sunset to sunrise"]}
            healths = managed.subscriber.decoded
            wait_for(lambda: cut_to(healths("health")[-1]["settings"], wanted) == wanted, "both")
            last = operate(managed, "configure", "--group=3", "--reset", "--wait=8", url=aws.url)
    assert ("van-1\tapplied" in last.stdout, aws.broken) == (True, [])


def test_the_last_models_chunk_is_no_rejection_at_first(tmp_path):
    command = Command(target=TARGET, sequence=1, model=Manifest("a", (chunk_digest(b"new"),)))
    download = Download(command, tmp_path)
    payloads = (b"old", b"", b"old", b"new")
    taken = [download.take(Incoming(chunk_topic(TARGET, 0), p, 0, 1, True)) for p in payloads]
    assert taken == [True, True, False, True]
    # As if loading it stopped the device each time.
    for _ in range(MAX_CRASHES):
        assert Download(command, tmp_path).bundle() == b"new"
    with pytest.raises(ModelError, match="stopped 3 times"):
        Download(command, tmp_path).bundle()


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_nothing_that_the_broker_forwards_stops_a_device(tmp_path, protocol):
    odd_property = USER_PROPERTY + text("a") + text("\ufeff")
    with Managed(tmp_path, f"broker.protocol = '{protocol}'") as managed:
        sign = managed.signer.sign
        signed = [
            {"target": TARGET, "sequence": 2**60, "settings": {}},
            {"target": TARGET, "sequence": 1, "settings": {"classes": ["\0", "x" * 50_000]}},
            {"target": TARGET, "sequence": 2, "settings": {"hours": {"listen": ["9" * 9_999]}}},
            {"target": TARGET, "sequence": 3, "settings": {"rules": {"": {"min_gap_s": 1}}}},
            {
                "target": TARGET,
                "sequence": 4,
                "model": {"name": "", "chunk_digests": ["../..", ""]},
            },
        ]
        payloads = [b"\xff\n\xff", b"[" * 99_000, *[bytes(200_000)] * 25, *map(sign, signed)]
        names = [command_topic(TARGET, kind) for kind in ("settings", "model")]
        names += [chunk_topic(TARGET, number) for number in (0, "x")]
        device = managed.start()
        with RawPublisher(managed.broker.port) as stranger:
            for payload in payloads:
                for name in names:
                    stranger.publish(name, payload)
            for number in range(300):
                stranger.publish(names[0], b"%d" % number)
            stranger.publish(names[1], b"x", odd_property, retain=True)
        managed.send_model(managed.signed([b"no model"]), [b"no model"], "rejected")
        result = operate(managed, "configure", f"--device={DEVICE}", "--classes=alarm", "--wait=0")
        assert result.returncode == 0
        managed.subscriber.wait_for("change/settings", outcome="applied")
        assert [event["label"] for event in managed.listen()] == ["alarm"]
        assert not {"Traceback", "Lost"} & set(device.log.split())
