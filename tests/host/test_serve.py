import json

import numpy as np
import pytest

from earmark.delivery.clip_store import ClipAudio, encode_flac
from earmark.delivery.upload import ClipHeader, pack_clip, unpack_clip
from earmark.demo.sounds import RATE_HZ, to_wav
from earmark_host.serving.store import StemStore, folder_of
from helpers import earmark
from rig.device import Program
from rig.mosquitto import Mosquitto, Subscriber
from rig.waiting import wait_for


def sending(folder, *lines):
    (folder / "a.toml").write_text("\n".join(["[clips]", "enabled = true", *lines]))
    return (
        "run",
        "--config",
        folder / "a.toml",
        "--device-id=van",
        "--state-dir",
        folder / "state",
    )


def clip(event_id, length_s=0.5):
    silence = ClipAudio(np.zeros(round(length_s * 8_000), np.float32), 8_000)
    return pack_clip(ClipHeader(id=event_id, label="x"), encode_flac(silence))


def test_a_clip_survives_a_host_that_is_killed_and_then_down(
    tmp_path, broker, subscriber, scene_wav
):
    serve, publish = (
        ("serve", "--broker", broker.url, "-o", tmp_path / "out"),
        subscriber.client.publish,
    )
    device = (*sending(tmp_path, "send = ['siren']"), "--input", scene_wav, "--broker", broker.url)
    with Program(*serve) as host:
        host.wait_for_log("Subscribed", timeout_s=120)
        assert "Running on the CPU" in host.log
        assert earmark(*device).returncode == 0
        host.wait_for_log("Separating")
    assert not subscriber.under("result")

    earmark(*device)
    bad = [b"", b"{}\n", clip("a")[:60], clip("long", 200), clip("big") + bytes(4_000_000)]
    for payload in (*bad, clip("../../up")):
        publish("earmark/../clip", payload, qos=1)
    with Program(*serve) as host:
        subscriber.wait_for("result", timeout_s=120, id="../../up")
        assert host.stop() == 0
    assert "3 clips done, 5 rejected" in host.log
    sirens = [e["id"] for e in subscriber.events() if (e["label"], e["phase"]) == ("siren", "end")]
    results = subscriber.decoded("result")
    assert [result["id"] for result in results] == [*sirens, "../../up"]
    assert "siren" in json.dumps(results[0]["timeline"])
    kept = {path.parent for path in tmp_path.rglob("speech.wav")}
    assert kept == {tmp_path / "out" / result["stems"] for result in results}
    assert all(folder.resolve().parents[1] == tmp_path / "out" for folder in kept)


def test_clips_wait_on_disk_follow_the_events_and_fit_the_limit(tmp_path, scene_wav, scene):
    run = sending(tmp_path, "send = ['siren', 'horn']", "send_max_kb = 50")
    broker = Mosquitto(tmp_path)
    with Program(*run, "--input", scene_wav, "--broker", broker.url):
        wait_for(lambda: len(list(tmp_path.glob("state/outgoing/*.json"))) == 2, "two clips")
    (tmp_path / "quiet.wav").write_bytes(to_wav(scene[:999]))
    with broker, Subscriber(broker.port) as subscriber:
        assert (
            earmark(*run, "--input", tmp_path / "quiet.wav", "--broker", broker.url).returncode == 0
        )
        subscriber.wait_for("health", state="stopped")
    leaves = [
        m.topic.split("/")[2] for m in subscriber.messages if m.topic.endswith(("event", "clip"))
    ]
    assert leaves == sorted(leaves, reverse=True)
    assert [unpack_clip(m.payload)[0].label for m in subscriber.under("clip")] == ["siren", "horn"]
    assert all(35_000 < len(message.payload) <= 50_000 for message in subscriber.under("clip"))
    assert not list(tmp_path.glob("state/outgoing/*"))


@pytest.mark.parametrize("lines", [(), ("send = ['speech']",)])
def test_nothing_is_sent_by_default_or_against_the_privacy_rule(
    tmp_path, broker, subscriber, scene, speech, lines
):
    (tmp_path / "a.wav").write_bytes(to_wav(np.concatenate([scene[: 8 * RATE_HZ], speech])))
    earmark(*sending(tmp_path, *lines), "--input", tmp_path / "a.wav", "--broker", broker.url)
    assert subscriber.wait_for("health", state="stopped")["clips_withheld"] >= 1
    assert not subscriber.under("clip")


def test_the_oldest_stems_go_and_nothing_else(tmp_path):
    (tmp_path / "van" / "mine").mkdir(parents=True)
    for number in range(4):
        store = StemStore(tmp_path, 2_500)
        store.finish(store.begin("van", str(number), bytes(1_000)), b"{}")
    assert sorted(path.name for path in (tmp_path / "van").iterdir()) == ["2", "3", "mine"]
    assert folder_of(tmp_path, "..", "/etc").resolve().parents[1] == tmp_path
