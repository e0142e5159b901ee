"""Speech is kept out of what `detect` saves."""

import base64
import io
import json
import re

import numpy as np
import pytest
import soundfile

from earmark.cli.detect import detect
from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.events import Event
from helpers import invoke, table_events

pytestmark = pytest.mark.slow

TALK_S = (6, 9)


@pytest.fixture
def recording(tmp_path, speech):
    """Two sirens on the left. On the right, somebody speaks as the first one ends."""
    sirens = make_scene([Event("siren", 2, 7), Event("siren", 14, 19)], 21)
    talk = np.random.default_rng(0).normal(0, 1e-3, len(sirens))
    talk[TALK_S[0] * RATE_HZ : TALK_S[1] * RATE_HZ] += speech[: 3 * RATE_HZ]
    soundfile.write(path := tmp_path / "a.wav", np.stack([sirens, talk], 1), RATE_HZ)
    return path


def config(folder, text):
    (folder / "a.toml").write_text(f'classes = ["siren"]\n{text}')
    return "--config", folder / "a.toml"


@pytest.mark.parametrize(
    ("text", "kept"), [("", 1), ("clips.privacy = true", 1), ("clips.privacy = false", 2)]
)
def test_no_clip_holds_speech_on_any_channel(tmp_path, recording, caplog, text, kept):
    options = (*config(tmp_path, text), "--channel=1", "--clips", tmp_path / "clips")
    events = table_events(invoke(detect, recording, *options))
    assert len(events) == 2
    names = {f"a.wav_{event.onset_s:.3f}.wav" for event in events[-kept:]}
    assert {path.name for path in tmp_path.glob("clips/*/*")} == names
    assert ("withheld 1 clip" in caplog.text) == (kept == 1)


@pytest.mark.parametrize(
    ("flags", "kept"),
    [("--classes=siren", 1), ("--classes=siren --keep-speech", 2), ("--classes=siren,speech", 2)],
)
def test_without_a_config_speech_is_saved_only_when_asked_for(tmp_path, recording, flags, kept):
    invoke(detect, recording, *flags.split(), "--channel=1", "--clips", tmp_path / "clips")
    assert len(list(tmp_path.glob("clips/siren/*"))) == kept


def test_speech_far_below_a_siren_is_found(tmp_path, speech):
    siren, words = make_scene([Event("siren", 1, 7)], 8), speech[: 3 * RATE_HZ]
    soundfile.write(tmp_path / "plain.wav", siren, RATE_HZ)
    masker = siren[2 * RATE_HZ : 5 * RATE_HZ]
    masker += 0.1 * words * masker.std() / words.std()  # 20 dB below it
    soundfile.write(tmp_path / "spoken.wav", siren, RATE_HZ)
    assert "spoken.wav" in invoke(detect, tmp_path, "--classes=siren", "--clips", tmp_path / "cut")
    assert [path.name[:5] for path in tmp_path.glob("cut/*/*")] == ["plain"]


def test_the_report_neither_holds_speech_nor_links_to_it(tmp_path, recording):
    for privacy in ("false", "true"):
        options = config(tmp_path, f"clips.privacy = {privacy}")
        invoke(detect, recording, *options, "--report", report := tmp_path / "r.html")
        data = re.search(r'id="data"[^>]*>(.*?)</script>', report.read_text(), re.DOTALL)[1]
        (shown,) = json.loads(data)["recordings"]
        (excerpt,) = shown["preview"]["excerpts"]
        sound, rate_hz = soundfile.read(io.BytesIO(base64.b64decode(excerpt["audio"])))
        spoken = np.abs(sound[TALK_S[0] * rate_hz : TALK_S[1] * rate_hz]).max() > 1e-3
        assert spoken == bool(shown["link"]) == (privacy == "false")
        assert np.abs(sound[15 * rate_hz : 18 * rate_hz]).max() > 0.1
