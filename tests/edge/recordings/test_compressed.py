import re
import sys
from contextlib import closing

import av
import numpy as np
import pytest
import soundfile

from earmark.audio.convert import read_all
from earmark.audio.ffmpeg import NoSoundTrackError
from earmark.audio.signal_check import CheckedSource
from earmark.errors import AudioError
from earmark.recordings.inputs import open_recording
from earmark.recordings.seeking import measure, true_length
from rig.encoded import write_video

RATE_HZ, LENGTH_S = 48_000, 6
TIMES_S = np.arange(LENGTH_S * RATE_HZ) / RATE_HZ
NOISE = np.random.default_rng(0).normal(0, 0.02, 30 * RATE_HZ).astype("f")
# Hiss from the start makes a variable bit rate begin high, so that a guessed length is too short.
HISS = NOISE[: len(TIMES_S)] * (TIMES_S < 1)
BEEP = (0.5 * np.sin(2 * np.pi * 1_000 * TIMES_S) * (TIMES_S >= 5) * (TIMES_S < 5.5) + HISS).astype(
    "f"
)


def beeps_s(path, content=None):
    """When each beep begins. Every way to tell the length must agree."""
    if content is not None:
        path.write_bytes(content)
    samples = read_all(open_recording(path), RATE_HZ)
    frames, rate_hz = true_length(path)
    assert frames / rate_hz == pytest.approx(len(samples) / RATE_HZ, abs=0.06)
    loud = np.flatnonzero(np.abs(samples) > 0.3) / RATE_HZ
    return loud[np.diff(loud, prepend=-9) > 1].tolist()


def encoded(path, samples=BEEP, rate_hz=RATE_HZ):
    options = {"format": "OGG", "subtype": "OPUS"} if path.suffix == ".opus" else {}
    soundfile.write(path, samples, rate_hz, **options)
    return path.read_bytes()


def flac_stating(content, frames):
    return content[:22] + frames.to_bytes(4) + content[26:]


def without_first_frame(mp3):
    return mp3[mp3.index(mp3[:2], 100) :]


@pytest.fixture
def no_pyav(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.flac", "a.ogg", "a.opus", "a.mp3"])
@pytest.mark.parametrize("tail", [b"", bytes(50_000), b"TAG" + 125 * b"x"], ids=["", "0", "tag"])
def test_a_sound_file_needs_no_pyav_and_no_warning(tmp_path, caplog, no_pyav, name, tail):
    content = encoded(tmp_path / name) + tail
    assert beeps_s(tmp_path / name, content) == pytest.approx([5], abs=0.002)
    assert not caplog.text


def test_a_picture_after_an_mp3_is_not_taken_for_more_audio(tmp_path, no_pyav):
    content = encoded(tmp_path / "a.mp3") + np.random.default_rng(0).bytes(90_000)
    (tmp_path / "a.mp3").write_bytes(content)
    assert len(read_all(open_recording(tmp_path / "a.mp3"), RATE_HZ)) == len(BEEP)


@pytest.mark.parametrize("stated_s", [0, 0.5, 4, 5.7, 12])
@pytest.mark.parametrize("padding", [0, 50_000])
def test_a_flac_is_read_to_its_real_end(tmp_path, caplog, stated_s, padding):
    path = tmp_path / "a.flac"
    path.write_bytes(flac_stating(encoded(path), round(stated_s * RATE_HZ)) + bytes(padding))
    np.testing.assert_allclose(read_all(open_recording(path), RATE_HZ), BEEP, atol=1e-4)
    assert true_length(path) == (len(BEEP), RATE_HZ)
    assert "not closed properly" in caplog.text or not stated_s


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.flac", "a.ogg", "a.opus", "a.mp3"])
@pytest.mark.parametrize("second_hz", [RATE_HZ, 24_000])
def test_joined_files_are_heard_in_turn(tmp_path, caplog, name, second_hz):
    path = tmp_path / name
    content = encoded(path) + encoded(path, BEEP[:: RATE_HZ // second_hz], second_hz)
    if (name, second_hz) == ("a.ogg", 24_000):
        assert beeps_s(path, content) == pytest.approx([5], abs=0.002)
        assert "cannot be read beyond 6.0 s" in caplog.text
    else:
        assert beeps_s(path, content) == pytest.approx([5, 11], abs=0.11)
        assert caplog.text


@pytest.mark.parametrize(
    "change",
    [without_first_frame, lambda mp3: mp3[333:], lambda mp3: bytes(5_000) + mp3],
    ids=["untagged", "cut", "padded"],
)
def test_an_mp3_as_splitters_leave_it(tmp_path, change):
    content = change(encoded(tmp_path / "a.mp3"))
    assert beeps_s(tmp_path / "a.mp3", content) == pytest.approx([5], abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.flac", "a.ogg", "a.opus", "a.mp3"])
def test_what_follows_damage_is_heard_and_the_user_is_told(tmp_path, caplog, name):
    content = bytearray(encoded(tmp_path / name, np.concatenate([NOISE, BEEP])))
    content[len(content) // 2 : len(content) // 2 + 8_192] = bytes(8_192)
    (tmp_path / name).write_bytes(content)
    samples = read_all(open_recording(tmp_path / name), RATE_HZ)
    assert np.flatnonzero(np.abs(samples) > 0.3)[-1] / RATE_HZ == pytest.approx(35.5, abs=3)
    assert "damaged" in caplog.text


@pytest.fixture(scope="module", params=[("a.ogg", 48_000), ("a.opus", 16_000)], ids=str)
def long_ogg(request, tmp_path_factory):
    name, rate_hz = request.param
    path = tmp_path_factory.mktemp("ogg") / name
    return name, rate_hz, encoded(path, NOISE[: 30 * rate_hz], rate_hz)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pages", "is_cut_out"),
    [([9], False), ([9, 10, 11, 20, 22], False), ([9, 10], True), ([2], False), ([-3], False)],
    ids=["one page", "several places", "cut out", "the first", "near the end"],
)
def test_damage_does_not_shift_an_ogg(tmp_path, caplog, no_pyav, long_ogg, pages, is_cut_out):
    name, rate_hz, sound = long_ogg
    (path := tmp_path / name).write_bytes(content := bytearray(sound))
    whole = read_all(open_recording(path), rate_hz)
    starts = [match.start() for match in re.finditer(b"OggS", content)]
    for page in reversed(pages):
        if is_cut_out:
            del content[starts[page] : starts[page + 1]]
        else:
            content[starts[page] + 500] ^= 1
    path.write_bytes(content)
    heard = read_all(open_recording(path), rate_hz)
    assert "is damaged" in caplog.text
    assert len(heard) == true_length(path)[0] == len(whole)
    # Each tenth of a second is as it was or is silent, but for those at the edges of the damage.
    tenths, were = heard.reshape(300, -1), whole.reshape(300, -1)
    is_same = np.std(tenths - were, axis=1) < 0.1 * np.std(were, axis=1)
    is_silent = ~tenths.any(axis=1)
    assert np.count_nonzero(~is_same & ~is_silent) <= 5 * len(pages)
    assert 0 < is_silent.sum() <= 11 * len(pages)
    if pages != [2]:  # that one is shown from a decoded copy
        for first in range(0, len(heard), 7 * rate_hz):
            shown = measure(path).open().read(first, 8 * rate_hz)[:, 0]
            assert np.std(shown - heard[first:][: 8 * rate_hz]) < 0.1 * np.std(whole)


@pytest.mark.parametrize("name", ["a.ogg", "a.opus"])
def test_the_last_page_of_an_ogg_is_heard_after_damage(tmp_path, name):
    samples = np.concatenate([NOISE[: 10 * RATE_HZ], BEEP[round(4.8 * RATE_HZ) :][: RATE_HZ // 4]])
    content = bytearray(encoded(tmp_path / name, samples))
    content[content.rindex(b"OggS") - 100] ^= 1
    assert beeps_s(tmp_path / name, content) == pytest.approx([10.2], abs=0.025)


@pytest.mark.slow
def test_one_damaged_place_does_not_shift_a_variable_mp3(tmp_path):
    content = bytearray(encoded(tmp_path / "a.mp3", np.concatenate([NOISE, BEEP])))
    content[len(content) // 2 : len(content) // 2 + 8_192] = bytes(8_192)
    assert beeps_s(tmp_path / "a.mp3", content)[-1] == pytest.approx(35, abs=0.002)


@pytest.mark.slow
def test_a_capture_of_a_live_ogg_stream_begins_at_its_first_sound(tmp_path, caplog):
    content = encoded(path := tmp_path / "a.ogg", np.concatenate([NOISE, BEEP]))
    starts = [match.start() for match in re.finditer(b"OggS", content)]
    (beep_s,) = beeps_s(path, content[: starts[2]] + content[starts[-12] :])
    assert (beep_s < 15, caplog.text) == (True, "")


def test_damage_does_not_shift_joined_oggs(tmp_path):
    samples = np.concatenate([NOISE[: 14 * RATE_HZ], BEEP])
    content = bytearray(encoded(path := tmp_path / "a.ogg", samples) + encoded(path, samples))
    for place in (len(content) // 4, 3 * len(content) // 4):
        content[place] ^= 1
    assert beeps_s(path, content) == pytest.approx([19, 39], abs=0.002)


def test_without_pyav_the_extra_is_named(tmp_path, monkeypatch):
    write_video(tmp_path / "a.mkv", BEEP, RATE_HZ)
    write_video(tmp_path / "a.mp4", BEEP, RATE_HZ)
    (tmp_path / "a.flac").write_bytes(flac_stating(encoded(tmp_path / "a.flac"), RATE_HZ))
    (tmp_path / "a.mp3").write_bytes(without_first_frame(encoded(tmp_path / "a.mp3")))
    monkeypatch.setitem(sys.modules, "av", None)
    for path in tmp_path.iterdir():
        with pytest.raises(AudioError, match=r"pip install '\.\[streams\]'"):
            beeps_s(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "aac"),
        ("a.mov", "pcm_s16le"),
        ("a.mkv", "aac"),
        ("a.webm", "libopus"),
        ("a.ts", "mp2"),
    ],
)
@pytest.mark.parametrize(
    ("stamp_s", "beep_s", "words"),
    [(float, 5, ""), (lambda s: s + 3, 8, ""), (lambda s: s + 4 * (s > 2), 9, "lacks 4.0 s")],
    ids=["even", "late", "gap"],
)
def test_a_video_keeps_its_own_time_line(tmp_path, caplog, name, codec, stamp_s, beep_s, words):
    if codec == "pcm_s16le" and words:
        codec = "aac"  # a MOV's PCM has no time stamps
    write_video(tmp_path / name, BEEP, RATE_HZ, codec, stamp_s)
    assert beeps_s(tmp_path / name) == pytest.approx([beep_s], abs=0.03)
    assert words in caplog.text if words else not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts"])
def test_joined_videos_are_heard_in_turn(tmp_path, caplog, name):
    write_video(tmp_path / name, BEEP, RATE_HZ)
    content = 2 * (tmp_path / name).read_bytes()
    assert beeps_s(tmp_path / name, content) == pytest.approx([5, 11], abs=0.1)
    assert caplog.text


def test_a_video_that_was_cut_off_is_read_with_a_warning(tmp_path, caplog):
    write_video(tmp_path / "a.mkv", np.tile(BEEP, 2) + NOISE[: 2 * len(BEEP)], RATE_HZ)
    content = (tmp_path / "a.mkv").read_bytes()
    assert beeps_s(tmp_path / "a.mkv", content[: len(content) * 2 // 3]) == pytest.approx(
        [5], abs=0.03
    )
    assert "of its 12.0 s" in caplog.text


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.aac", "aac"), ("a.oga", "flac"), ("a.wv", "wavpack"), ("a.wma", "wmav2")],
)
def test_what_only_ffmpeg_reads(tmp_path, name, codec):
    with av.open(tmp_path / name, "w") as file:
        stream = file.add_stream(codec, RATE_HZ, layout="mono")
        stream.bit_rate = 64_000
        frame = av.AudioFrame.from_ndarray(BEEP[None], "flt", "mono")
        frame.sample_rate, frame.pts = RATE_HZ, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    assert beeps_s(tmp_path / name) == pytest.approx([5], abs=0.06)


def test_a_video_without_sound_is_called_that(tmp_path):
    write_video(tmp_path / "a.mp4", None, RATE_HZ)
    with pytest.raises(NoSoundTrackError):
        open_recording(tmp_path / "a.mp4")


def test_a_playlist_in_disguise_leads_nowhere(tmp_path):
    encoded(tmp_path / "b.mp3")
    (tmp_path / "a.mp4").write_text("ffconcat version 1.0\nfile b.mp3\n")
    with pytest.raises(AudioError, match="not audio"):
        open_recording(tmp_path / "a.mp4")


@pytest.mark.parametrize(
    ("frames", "channel", "words"),
    [
        (np.stack([BEEP, -0.9 * BEEP], 1), None, "cancel"),
        (np.stack([BEEP, -BEEP], 1), 2, ""),
        (np.stack([BEEP, 0 * BEEP], 1), None, ""),
        (np.stack([BEEP, 0 * BEEP], 1), 2, "Channel 2 of"),
        (np.full(9_000, 0.25), None, "is digital silence"),
        (np.pad(BEEP, (0, 14 * RATE_HZ)), None, "ends in over 13 s"),
        (4 * BEEP, None, ""),
        (32_768 * BEEP, None, "far over full scale"),
    ],
)
def test_faults_of_the_sound_are_told(tmp_path, caplog, frames, channel, words):
    soundfile.write(tmp_path / "a.wav", frames, RATE_HZ, "FLOAT")
    with closing(CheckedSource(open_recording(tmp_path / "a.wav"), channel)) as source:
        assert sum(len(block.frames) for block in source.blocks()) == len(frames)
    assert len(caplog.records) == bool(words)
    assert words in caplog.text
