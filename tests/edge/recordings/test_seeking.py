import shutil
import tempfile
from contextlib import closing, suppress
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from earmark.audio.convert import read_all
from earmark.audio.ffmpeg import Decoder
from earmark.audio.source import held_warnings
from earmark.demo.sounds import to_wav
from earmark.errors import AudioError, DeliveryError
from earmark.recordings.decoded_copies import Copies
from earmark.recordings.inputs import open_recording
from earmark.recordings.media_index import measure_mp4
from earmark.recordings.mp3 import open_constant_mp3
from earmark.recordings.seeking import measure
from rig.encoded import CODECS, write_encoded, write_video

RATE_HZ = 48_000
TIMES_S = np.arange(9 * RATE_HZ + 77) / RATE_HZ
SWEEP = (0.5 * np.sin(2 * np.pi * (300 + 200 * TIMES_S) * TIMES_S)).astype("f")
STAMPS = {
    "even": float,
    "late": lambda s: s + 3,
    "gaps": lambda s: s + 4 * (s > 2) + 0.06 * (s > 3) + 0.06 * (s > 4) + 0.5 * (s > 8.9),
    "jitter": lambda s: 1.03 * s + 0.005 * np.sin(90 * s) ** 2,
    "fast": lambda s: 0.97 * s,
}
NO_TAGS = {"write_xing": "0", "id3v2_version": "0"}
LAYOUTS = {
    "plain": {},
    "index first": {"movflags": "faststart"},
    "no edit list": {"use_editlist": "0"},
    "fragments": {"movflags": "empty_moov+default_base_moof", "frag_duration": "300000"},
    "table and fragments": {"frag_duration": "2000000"},
    "short table and fragments": {"frag_duration": "300000"},
}


def check_parts(path, file):
    """Any part is what reading from the start gives."""
    rng = np.random.default_rng(0)
    with closing(open_recording(path)) as source:
        whole = np.concatenate([block.frames for block in source.blocks()])
    assert (file.frames, file.channels) == whole.shape
    for first in [0, 1, *rng.integers(len(whole), size=20).tolist(), len(whole) - 5, 0]:
        part = np.concatenate([file.read(first, 3), file.read(min(first + 3, len(whole)), 3_000)])
        # A shift of one sample would be 0.02 or more.
        np.testing.assert_allclose(part, whole[first : first + 3_003], atol=0.01)
    np.testing.assert_allclose(file.read(0, len(whole) + 9), whole, atol=0.01)


def written(path):
    if path.suffix in CODECS and path.stem != "variable":
        write_encoded(path, SWEEP, RATE_HZ)
    elif path.stem == "unclosed":
        path.write_bytes(to_wav(SWEEP[:0]) + to_wav(SWEEP)[44:] + b"\1")
    else:
        soundfile.write(path, SWEEP, RATE_HZ)
    return path


def joined(path):
    path.write_bytes(2 * written(path).read_bytes())
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["a.wav", "unclosed.wav", "a.flac", "a.ogg", "variable.mp3", *(f"a{x}" for x in CODECS)],
)
def test_each_format(tmp_path, name):
    path = written(tmp_path / name)
    check_parts(path, measure(path).open())


def test_no_seek_lands_in_the_last_block_of_a_flac(tmp_path, monkeypatch):
    path, places, seek = written(tmp_path / "a.flac"), [], soundfile.SoundFile.seek
    monkeypatch.setattr(soundfile.SoundFile, "seek", lambda *x: places.append(x[1]) or seek(*x))
    np.testing.assert_allclose(measure(path).open().read(len(SWEEP) - 1, 1), SWEEP[-1], atol=1e-4)
    assert 0 < max(places) < len(SWEEP) - 65_535


def test_a_flac_without_a_length(tmp_path):
    content = (path := written(tmp_path / "a.flac")).read_bytes()
    path.write_bytes(content[:22] + bytes(4) + content[26:])
    check_parts(path, measure(path).open())


@pytest.mark.slow
@pytest.mark.parametrize("stamps", STAMPS)
@pytest.mark.parametrize(
    ("name", "codec"), [("a.mkv", "aac"), ("a.ts", "mp2"), ("a.mov", "pcm_s16le")]
)
def test_a_video_is_sought_by_its_time_stamps(tmp_path, name, codec, stamps):
    write_video(path := tmp_path / name, SWEEP, RATE_HZ, codec, STAMPS[stamps])
    check_parts(path, measure(path).open())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.m4a", "a.mka", "a.flac", "a.mp3"])
def test_joined_files_are_decoded_once_and_warn_once(tmp_path, caplog, name):
    path = joined(tmp_path / name)
    assert not measure(path)
    assert not caplog.records
    found = Copies().measure(path)
    assert len(set(caplog.messages)) == len(caplog.messages) > 0
    assert found.frames == pytest.approx(2 * len(SWEEP), abs=RATE_HZ / 10)
    check_parts(path.rename(tmp_path / f"moved {name}"), found.open())


def test_copies_keep_apart_and_leave_no_file(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(room := tmp_path / "room"))
    monkeypatch.setattr(tempfile, "tempdir", str(room))
    room.mkdir()
    soundfile.write(tmp_path / "b.flac", np.stack([SWEEP, -SWEEP], 1)[99:], RATE_HZ)
    paths, copies = [joined(tmp_path / "a.mp3"), tmp_path / "b.flac"], Copies()
    for path, found in [(path, copies.measure(path)) for path in paths]:
        check_parts(path, found.open())
    assert not any(room.iterdir())


def test_copies_take_at_most_half_of_the_room(tmp_path, monkeypatch, caplog):
    room = SimpleNamespace(free=7 * len(SWEEP))  # a joined file takes 4, and a single one 2
    monkeypatch.setattr(shutil, "disk_usage", lambda _: room)
    long, short, copies = joined(tmp_path / "a.flac"), written(tmp_path / "b.flac"), Copies()
    uncopied = copies.measure(long)
    assert "no room to keep a copy" in caplog.text
    check_parts(long, uncopied.open())
    copied = copies.measure(short)
    room.free = 0
    check_parts(short, copied.open())
    with pytest.raises(DeliveryError, match="TMPDIR"):
        uncopied.open()


def test_a_file_that_is_measured_gives_its_warnings_to_whoever_holds_them(tmp_path, caplog):
    write_video(path := tmp_path / "a.mkv", SWEEP, RATE_HZ, "aac", STAMPS["gaps"])
    with held_warnings() as outer:
        with held_warnings() as inner:
            measure(path)
        assert not outer
        measure(path)
    measure(path)
    assert len(inner) == 1
    assert inner == outer == caplog.messages


@pytest.mark.slow
@pytest.mark.parametrize("stamps", STAMPS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_mp4_is_read_by_its_index(tmp_path, layout, stamps):
    write_video(
        path := tmp_path / "a.mp4", SWEEP, RATE_HZ, "aac", STAMPS[stamps], **LAYOUTS[layout]
    )
    check_parts(path, measure_mp4(path).open())


@pytest.mark.slow
@pytest.mark.parametrize("codec", ["aac", "alac", "ac3", "libopus", "flac"])
def test_the_codecs_of_an_mp4(tmp_path, codec):
    write_encoded(path := tmp_path / "a.mp4", SWEEP, RATE_HZ, lost=range(70, 80), codec=codec)
    check_parts(path, measure_mp4(path).open())


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["index first", "fragments"])
def test_an_mp4_that_was_cut_off_ends_with_its_last_whole_packet(tmp_path, layout):
    write_encoded(path := tmp_path / "a.m4a", SWEEP, RATE_HZ, **LAYOUTS[layout])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    check_parts(path, measure_mp4(path).open())


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_long_mp4_is_measured_and_sought_without_decoding_it(tmp_path, monkeypatch, layout):
    write_encoded(path := tmp_path / "a.m4a", SWEEP, RATE_HZ, repeats=20, **LAYOUTS[layout])
    decoded, frames_of = [], Decoder._frames_of
    monkeypatch.setattr(Decoder, "_frames_of", lambda *x: decoded.append(1) or frames_of(*x))
    assert np.abs(measure(path).open().read(175 * RATE_HZ, 999)).max() > 0.4
    assert 0 < len(decoded) < 400  # of 8,400 packets


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["dash", "dash+global_sidx", "frag_keyframe+skip_trailer"])
def test_an_mp4_whose_fragments_are_listed_elsewhere_or_nowhere(tmp_path, flags):
    write_encoded(
        path := tmp_path / "a.m4a", SWEEP, RATE_HZ, movflags=flags, frag_duration="300000"
    )
    check_parts(path, measure(path).open())


def test_an_mp4_that_an_edit_trims_at_both_ends(tmp_path):
    content = bytearray((path := written(tmp_path / "a.m4a")).read_bytes())
    edit = content.index(b"elst") + 12
    content[edit : edit + 8] = (5_000).to_bytes(4) + (50_000).to_bytes(4)  # 5 s, from this frame
    path.write_bytes(content)
    found = measure_mp4(path)
    assert found.frames == pytest.approx(5 * RATE_HZ, abs=1_024)
    check_parts(path, found.open())


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["index first", "fragments"])
def test_a_damaged_index_is_read_or_refused(tmp_path, layout):
    write_video(path := tmp_path / "a.mp4", SWEEP[: 2 * RATE_HZ], RATE_HZ, **LAYOUTS[layout])
    content, rng, outcomes = path.read_bytes(), np.random.default_rng(0), set()
    for _ in range(150):
        damaged = bytearray(content)
        for place in rng.integers(content.index(b"mdat"), size=3):
            damaged[place] = rng.choice([0, 1, 127, 255])
        path.write_bytes(damaged)
        outcomes.add(bool(found := measure_mp4(path)))
        with suppress(AudioError):
            assert not found or len(found.open().read(found.frames - 1, 9)) == 1
    assert outcomes == {False, True}


@pytest.mark.slow
@pytest.mark.parametrize("rate_hz", [48_000, 44_100, 22_050])
@pytest.mark.parametrize("has_tag", ["0", "1"])
@pytest.mark.parametrize("tail", [b"", b"TAG" + 125 * b"x"], ids=["", "ID3"])
def test_an_mp3_of_constant_bit_rate_needs_no_index(tmp_path, rate_hz, has_tag, tail):
    write_encoded(path := tmp_path / "a.mp3", SWEEP, rate_hz, write_xing=has_tag)
    path.write_bytes(path.read_bytes() + tail)
    assert open_constant_mp3(path)
    check_parts(path, measure(path).open())


def test_an_mp3_that_was_split_begins_with_its_first_packet(tmp_path):
    write_encoded(path := tmp_path / "a.mp3", SWEEP, RATE_HZ, lost=range(9), **NO_TAGS)
    check_parts(path, open_constant_mp3(path))


@pytest.mark.parametrize("has_tag", ["0", "1"])
@pytest.mark.parametrize("junk", [bytes(4_096), np.random.default_rng(0).bytes(4_096)], ids=len)
def test_damage_does_not_shift_a_constant_mp3(tmp_path, caplog, has_tag, junk):
    write_encoded(path := tmp_path / "a.mp3", SWEEP, RATE_HZ, write_xing=has_tag)
    whole, content = read_all(open_recording(path), RATE_HZ), path.read_bytes()
    path.write_bytes(content[:30_000] + junk + content[30_000 + len(junk) :])
    later = slice(5 * RATE_HZ, 8 * RATE_HZ)
    heard, shown = read_all(open_recording(path), RATE_HZ), measure(path).open()
    np.testing.assert_allclose(heard[later], whole[later], atol=0.01)
    np.testing.assert_allclose(shown.read(later.start, 3 * RATE_HZ)[:, 0], whole[later], atol=0.01)
    assert "damaged after 3." in caplog.text


def test_an_mp3_with_a_part_cut_out_is_not_constant(tmp_path):
    write_encoded(path := tmp_path / "a.mp3", SWEEP, RATE_HZ)
    path.write_bytes(path.read_bytes()[:-4_100] + path.read_bytes()[-4_000:])
    assert not open_constant_mp3(path)


@pytest.mark.parametrize("click_frames", [700, 1_700, 2_500])
def test_a_variable_mp3_that_is_mostly_silent(tmp_path, click_frames):
    """After these clicks, its packets lie where those of a constant one would."""
    samples = np.zeros(30 * RATE_HZ)
    click = np.random.default_rng(click_frames).normal(0, 0.2, click_frames)
    samples[7 * RATE_HZ :][:click_frames] = click
    soundfile.write(path := tmp_path / "a.mp3", samples, RATE_HZ)
    assert not open_constant_mp3(path)


def test_an_untagged_mp3_of_variable_bit_rate(tmp_path):
    content = (path := written(tmp_path / "variable.mp3")).read_bytes()
    path.write_bytes(content[content.index(content[:2], 100) :])
    assert not open_constant_mp3(path)
    check_parts(path, measure(path).open())


def test_an_mp3_whose_tag_trims_it_to_nothing_is_refused(tmp_path):
    content = bytearray((path := written(tmp_path / "a.mp3")).read_bytes()[:500])
    tag = content.index(b"Info")
    content[tag + 8 : tag + 16] = (1).to_bytes(4) + (500).to_bytes(4)  # packets and bytes
    content[tag + 141 : tag + 144] = (576 << 12 | 576).to_bytes(3)  # its delay and padding
    path.write_bytes(content)
    with pytest.raises(AudioError, match="no audio"):
        measure(path)


def test_a_name_that_is_not_utf8(tmp_path):
    for name in ("a.flac", "a.m4a", "a.mp3", "a.mka"):
        path = written(tmp_path / name).rename(tmp_path / f"caf\udce9{name}")
        assert measure(path).open().frames == pytest.approx(len(SWEEP), abs=2_048)
