import json
import subprocess

import numpy as np
import pytest
import soundfile
import soxr

from earmark.audio.convert import read_all
from earmark.errors import ModelError
from earmark.messages.result import Segment, Timeline
from earmark.recordings.file import FileSource
from earmark_host.commands import engines
from earmark_host.commands.separate import separate
from earmark_host.commands.transcribe import transcribe
from earmark_host.separation.sdr import improvement_db
from earmark_host.separation.spec import STEMS
from earmark_host.transcription.tags import YamnetTagger
from earmark_host.transcription.webvtt import to_webvtt
from helpers import assert_refused, earmark, invoke, tune


@pytest.fixture(scope="module")
def separator():
    return engines.load_separator(None)


@pytest.fixture(autouse=True)
def _loaded_once(separator, monkeypatch):
    for module in ("engines", "separate"):
        monkeypatch.setattr(f"earmark_host.commands.{module}.load_separator", lambda _: separator)


@pytest.fixture(scope="module")
def stems(tmp_path_factory):
    """32 s of music, with a voice from 4 s on, and bursts of noise near the end."""
    path = tmp_path_factory.mktemp("voice") / "voice.wav"
    subprocess.run(
        ["flite", "-voice", "slt", "-t", "the weather is very cold this morning", path], check=True
    )
    voice, stems = read_all(FileSource(path), 16_000), np.zeros((3, 32 * 16_000), np.float32)
    stems[0, : 24 * 16_000] = tune(24) / 3
    stems[1, 64_000 : 64_000 + len(voice)] = voice
    bursts = np.exp(np.arange(80_000) % 16_000 / -3_000)
    stems[2, -96_000:-16_000] = np.random.default_rng(0).normal(0, 0.15, 80_000) * bursts
    return stems


def read_stems(folder, names=STEMS):
    return np.stack([soundfile.read(folder / f"{name}.wav", always_2d=True)[0] for name in names])


def test_stereo_stems_keep_the_rate_and_add_up(stems, tmp_path):
    mixture = soxr.resample(stems.sum(axis=0), 16_000, 44_100)
    treble = np.random.default_rng(0).normal(0, 1e-3, len(mixture))
    stereo = np.stack([mixture + treble, 0 * mixture], axis=1)
    soundfile.write(tmp_path / "in.flac", stereo, 44_100, "PCM_24")
    invoke(separate, tmp_path / "in.flac", "-o", tmp_path, "--remix=speech", "--snr=17.5")
    found, (remix,) = read_stems(tmp_path), read_stems(tmp_path, ["remix"])
    assert soundfile.info(tmp_path / "sfx.wav").samplerate == 44_100
    np.testing.assert_allclose(found.sum(axis=0), stereo, atol=1e-5)
    assert np.abs(found[..., 1]).max() < 1e-6
    left = soxr.resample(found[..., 0].T, 44_100, 16_000).T
    assert improvement_db(stems, left[:, : stems.shape[1]]).min() > 4
    rest = remix - found[1]
    assert 10 * np.log10(np.sum(found[1] ** 2) / np.sum(rest**2)) == pytest.approx(17.5, abs=0.01)


@pytest.mark.parametrize("samples", [np.zeros(9_000), np.full(1, 0.5), np.linspace(-1, 1, 300)])
def test_silence_and_very_short_files(tmp_path, samples):
    soundfile.write(tmp_path / "in.wav", samples, 48_000, "FLOAT")
    invoke(
        separate, tmp_path / "in.wav", "-o", tmp_path, "--gains=music=0.5,speech=-6.0206dB,sfx=.5"
    )
    np.testing.assert_allclose(read_stems(tmp_path).sum(axis=0)[:, 0], samples, atol=1e-5)
    np.testing.assert_allclose(read_stems(tmp_path, ["remix"])[0, :, 0], samples / 2, atol=1e-4)
    assert json.loads(invoke(transcribe, tmp_path / "in.wav"))["duration"] == round(
        len(samples) / 48e3, 3
    )


def test_a_timeline_has_the_words_where_they_were_said(stems, tmp_path):
    soundfile.write(tmp_path / "film.wav", stems.sum(axis=0), 16_000)
    invoke(transcribe, tmp_path / "film.wav", "-o", tmp_path / "out")
    segments = json.loads((tmp_path / "out/film.json").read_text())["segments"]
    assert {segment["stem"] for segment in segments} == set(STEMS)
    words = [word for segment in segments for word in segment.get("words", [])]
    assert 4 < next(word["onset"] for word in words if word["word"] == "weather") < 5
    assert "<v speech>" in (tmp_path / "out/film.vtt").read_text()


def test_a_browser_reads_the_captions_as_text(page):
    text = "<b>a</b> --> &amp;\n\nb"
    segments = [Segment("speech", 3_661.5, 3_662, text=text), Segment("music", 4_000, 4_001)]
    vtt = to_webvtt(Timeline(duration=4_001, recogniser="", tagger="", segments=segments))
    cues = page.evaluate(
        """vtt => new Promise(done => {
            const track = document.createElement('track');
            document.createElement('video').append(track);
            const shown = cue => [cue.startTime, cue.getCueAsHTML().textContent];
            track.onload = () => done([...track.track.cues].map(shown));
            track.src = URL.createObjectURL(new Blob([vtt], {type: 'text/vtt'}));
            track.track.mode = 'hidden';
        })""",
        vtt,
    )
    assert cues == [[3_661.5, "<b>a</b> --> &amp; b"], [4_000, "♪ music ♪"]]


def test_bad_input_is_refused(tmp_path, scene_wav):
    (tmp_path / "speech.wav").write_bytes(scene_wav.read_bytes())
    assert_refused(earmark("separate", tmp_path / "speech.wav", "-o", tmp_path), 2, "would replace")
    assert_refused(earmark("separate", scene_wav, "-o", tmp_path, "--gains=musik=1"), 2, "'music'?")
    assert_refused(earmark("separate", tmp_path / "gone.wav", "-o", tmp_path), 1, "No such file")
    with pytest.raises(ModelError, match="YAMNet"):
        YamnetTagger(scene_wav)
