"""The recognisers, and the times of their words."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile

from earmark.audio.convert import read_all
from earmark.errors import ModelError, SettingError
from earmark.recordings.file import FileSource
from earmark_host.commands.engines import load_recogniser
from earmark_host.transcription.alignment import Aligner
from earmark_host.transcription.words import RATE_HZ
from helpers import earmark

NOISE = np.random.default_rng(0).normal(0, 0.1, 3 * RATE_HZ).astype("f")


@pytest.fixture(scope="module")
def moonshine():
    return load_recogniser("moonshine")


def spoken(folder, *phrases):
    """Each phrase begins 3 s after the one before, and the first at 0.5 s."""
    samples = np.zeros(3 * len(phrases) * RATE_HZ, np.float32)
    for number, phrase in enumerate(phrases):
        subprocess.run(["flite", "-voice", "slt", "-t", phrase, folder / "a.wav"], check=True)
        voice = read_all(FileSource(folder / "a.wav"), RATE_HZ)
        voice = voice[np.argmax(np.abs(voice) > 0.02) :]
        samples[round((0.5 + 3 * number) * RATE_HZ) :][: len(voice)] = voice
    return samples + 0.01 * np.resize(NOISE, len(samples))


@pytest.mark.parametrize("level", [1, 0.001])
def test_words_come_with_the_times_at_which_they_were_said(moonshine, tmp_path, level):
    samples = spoken(tmp_path, "today is very cold", "bring a warm coat")
    words = moonshine.words(level * samples)
    said = " ".join(each.word.strip(".,").lower() for each in words)
    assert said == "today is very cold bring a warm coat"
    assert [words[0].onset, words[4].onset] == pytest.approx([0.5, 3.5], abs=0.12)
    assert words[3].offset < 2.2


def test_a_lone_word_is_kept(moonshine, tmp_path):
    (word,) = moonshine.words(spoken(tmp_path, "hello"))
    assert word.word.lower().startswith("hello")


@pytest.mark.parametrize(
    "samples",
    [NOISE, NOISE[:4_000], NOISE[:10], NOISE[:0], 0 * NOISE, np.sin(np.arange(16_000, dtype="f"))],
)
def test_no_words_are_invented(moonshine, samples):
    assert moonshine.words(samples) == []


def test_words_that_the_dictionary_lacks_are_timed_and_kept_as_written(tmp_path):
    written = ["Zorblat,", "42", "«café»"]
    words = Aligner().timed(written, spoken(tmp_path, "zorblat", "forty two", "cafe"))
    assert [each.word for each in words] == written
    assert [each.onset for each in words] == pytest.approx([0.5, 3.5, 6.5], abs=0.25)


def test_words_that_cannot_fit_share_the_time():
    words = Aligner().timed(["(extraordinary|", "雨"] * 10, NOISE[: RATE_HZ // 5])
    assert (len(words), words[0].onset, words[-1].offset) == (20, 0, 0.2)
    assert words[0].offset == words[1].onset == pytest.approx(0.02 * 13 / 14)


def test_without_moonshine_the_default_says_so_and_the_name_is_refused(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "moonshine_voice", None)
    assert load_recogniser(None).name == "pocketsphinx"
    assert "pip install moonshine-voice" in caplog.text
    with pytest.raises(ModelError, match="Cannot load Moonshine"):
        load_recogniser("moonshine")


def test_two_recognisers_are_refused():
    with pytest.raises(SettingError, match="both"):
        load_recogniser("pocketsphinx", "small")


@pytest.mark.parametrize(
    ("flags", "name"), [((), "moonshine-tiny"), (("--recogniser=pocketsphinx",), "pocketsphinx")]
)
def test_the_command_names_its_recogniser_and_exits_cleanly(tmp_path, flags, name):
    samples = spoken(tmp_path, "the weather is very cold")
    # One of the two runs has channels in opposite phase, whose average is silence.
    soundfile.write(tmp_path / "b.wav", np.outer(samples, [1] if flags else [1, -1]), RATE_HZ)
    result = earmark("transcribe", tmp_path / "b.wav", *flags)
    assert result.returncode == 0
    assert f'"recogniser": "{name}"' in result.stdout
    assert "weather" in result.stdout
