import io
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from earmark.demo.sounds import to_wav
from earmark.recordings.decoded_copies import Copies
from earmark.web.review import open_files
from earmark.web.review.open_files import MonoFile, OpenFiles
from earmark.web.review.reader import ROWS, Reader
from earmark.web.review.recording import describe
from rig.encoded import write_encoded


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wav", "flac", "ogg", "mp3", "m4a", "unclosed", "gap.m4a"])
def test_any_part_is_shown_and_played_where_it_is(tmp_path, kind):
    samples = np.random.default_rng(0).normal(0, 1e-3, 150 * 16_000).astype("f")
    samples[100 * 16_000 : 101 * 16_000] += 0.3 * np.sin(2 * np.pi * np.arange(16_000) / 8)
    path = tmp_path / f"a.{kind}"
    if kind == "unclosed":
        path.write_bytes(to_wav(samples[:0]) + to_wav(samples)[44:])
    elif kind == "m4a":
        write_encoded(path, samples, 16_000)
    elif kind == "gap.m4a":
        write_encoded(path, samples, 16_000, lost=range(5, 15))
    else:
        with soundfile.SoundFile(path, "w", 16_000, 1) as file:
            for piece in np.array_split(samples, 100):
                file.write(piece)
    recording, reader = describe(path, Copies()), Reader(OpenFiles(None))
    assert recording.length_s == pytest.approx(150, abs=0.1)

    def loud_columns(span_s, columns, is_wanted=None):
        levels, is_sketch = reader.levels(recording, span_s, 8_000, columns, is_wanted)
        assert levels.shape == (columns, ROWS)
        return np.flatnonzero(levels.max(axis=1) > -16).tolist(), is_sketch

    assert loud_columns((99.05, 102.05), 30) == (list(range(9, 20)), False)
    assert loud_columns((0, 1e6), 50, lambda: True) == ([33], False)
    assert loud_columns((0, 1e6), 50)[1]
    played, rate_hz = soundfile.read(io.BytesIO(reader.sound(recording, (99.5, 100.5), 8_000)))
    assert np.argmax(np.abs(played) > 0.3) / rate_hz == pytest.approx(0.5, abs=0.01)
    assert len(reader.sound(recording, (1e6, 1e6), 8_000)) < 100


@pytest.mark.parametrize(("times_real_time", "is_sketch"), [(400, False), (100, True)])
def test_a_view_that_decodes_slowly_is_sketched_first(
    tmp_path, monkeypatch, times_real_time, is_sketch
):
    soundfile.write(tmp_path / "a.wav", np.zeros(40 * 48_000), 48_000)
    clock, read = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s), MonoFile.read

    def slow_read(file, first, count):
        clock.now_s += count / 48_000 / times_real_time
        return read(file, first, count)

    monkeypatch.setattr("earmark.web.review.reader.time", clock)
    monkeypatch.setattr(MonoFile, "read", slow_read)
    view = (describe(tmp_path / "a.wav", Copies()), (0, 40), 24_000, 1_000)
    reader = Reader(OpenFiles(None))
    assert reader.levels(*view, None)[1] == is_sketch
    assert clock.now_s < 0.3
    assert not reader.levels(*view, lambda: True)[1]


@pytest.fixture
def seeks(monkeypatch):
    """Each seek's thread and second, with seconds in place of the hours that count as long."""
    monkeypatch.setattr(open_files, "_LONG_S", 2.5)
    monkeypatch.setattr(open_files, "_INDEXED_AT_ONCE_S", 2)
    made, seek = [], soundfile.SoundFile.seek

    def noted(file, frame, *rest):
        made.append((threading.current_thread().name, round(frame / file.samplerate)))
        return seek(file, frame, *rest)

    monkeypatch.setattr(soundfile.SoundFile, "seek", noted)
    return made


def variable_mp3s(folder, *lengths_s):
    rng = np.random.default_rng(0)
    for length_s in lengths_s:
        fading = rng.normal(0, 0.1, length_s * 48_000) * np.linspace(1, 0, length_s * 48_000) ** 9
        soundfile.write(folder / f"{length_s}.mp3", fading, 48_000)
    return [describe(folder / f"{length_s}.mp3", Copies()) for length_s in lengths_s]


def test_jumps_in_a_sound_mp3_print_nothing(tmp_path, scene, capfd, caplog):
    caplog.set_level("INFO", "earmark")
    soundfile.write(tmp_path / "a.mp3", scene, 16_000)
    file = MonoFile(describe(tmp_path / "a.mp3", Copies()), None)
    for first in range(20_000, len(scene), 7_000):
        file.read(first, 100)
    assert capfd.readouterr().err == ""


def test_long_mp3s_are_indexed_at_start_up_and_stay_so(tmp_path, seeks):
    *short, long = recordings = variable_mp3s(tmp_path, 1, 2, 7)
    write_encoded(tmp_path / "constant.mp3", np.zeros(9 * 48_000, "f"), 48_000)
    soundfile.write(tmp_path / "a.flac", np.zeros(9 * 48_000), 48_000)
    recordings += [describe(tmp_path / name, Copies()) for name in ("constant.mp3", "a.flac")]
    seeks.clear()
    (files := OpenFiles(None)).index_longest(recordings)
    assert [second for _, second in seeks if second] == [2, 4, 6]
    indexed = files.get(long)
    for each in short:
        files.get(each)
    assert files.get(long) is indexed


@pytest.mark.parametrize(
    ("limit", "value", "seconds"), [("_MOST_INDEXED", 1, [2, 4, 6]), ("_MOST_INDEXING_S", -1, [])]
)
def test_beyond_the_limits_an_mp3_is_indexed_once_it_is_shown(
    tmp_path, monkeypatch, seeks, limit, value, seconds
):
    monkeypatch.setattr(open_files, limit, value)
    recordings = variable_mp3s(tmp_path, 5, 7)
    (files := OpenFiles(None)).index_longest(recordings)
    assert [second for _, second in seeks if second] == seconds
    files.get(recordings[0])
    for thread in threading.enumerate():
        if thread.name == "mp3-index":
            thread.join()
    assert [second for name, second in seeks if second and name == "mp3-index"] == [2, 4]
