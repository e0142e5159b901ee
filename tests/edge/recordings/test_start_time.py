import contextlib
import struct
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from earmark.audio.coding import wav_chunk
from earmark.demo.sounds import to_wav
from earmark.errors import SettingError
from earmark.recordings.flac import ClipAudio, encode_flac
from earmark.recordings.name_time import formatted_start, usual_start
from earmark.recordings.start_time import StartHints, start_time
from recorders import guano, moth_comment, with_chunks
from rig.encoded import write_video

DAWN, SAMPLES = "2026-03-02T06:14:07", np.zeros(100, np.float32)


def start_of(path, hints=None):
    found = start_time(Path(path), hints or StartHints())
    return found and found.isoformat()


def bwf(day=b"2026-03-02", clock=b"06:14:07", since_midnight_s=0.0):
    count = round(since_midnight_s * 16_000).to_bytes(8, "little")
    return wav_chunk(b"bext", bytes(320) + day + clock + count + bytes(256))


def wamd(text):
    return wav_chunk(b"wamd", struct.pack("<HIHHI", 0, 2, 1, 5, len(text)) + text)


@pytest.mark.parametrize(
    ("name", "rest"),
    [
        ("20260302_061407.WAV", ""),
        ("24F3190361DA_20260302_061407T.WAV", ""),
        ("20260302_061407_250.WAV", ".250000"),
        ("S4A01234_0+1_20260302$061407_000.wav", ""),
        ("2026-03-02 06.14.07-0001.wav", ""),
        ("cam1-20260302061407.mp4", ""),
        ("20260302T061407Z_siren.flac", "+00:00"),
        ("20260302_061407_Zoo.wav", ""),
        ("S1067_20260302_061407(-0500).wav", "-05:00"),
        ("20260302T061407.123456+05_30_REC.wav", ".123456+05:30"),
        ("20260302_061407_UTC+2.wav", "+02:00"),
        ("S20260302T061407676+1000_E20260302T061907501+1000_-27.4+153.0.flac", ".676000+10:00"),
        ("20260302T061407+1000_REC [-27.4 153.0].flac", "+10:00"),
        ("Wren-90-2026-03-02-birdnet-06:14:07.mp3", ""),
        ("2026-03-02-birdnet-RTSP_1-06_14_07.wav", ""),
        ("5678.260302061407.wav", ""),
        ("260302_061407_Tr1.WAV", ""),
        ("20260302_061407.flac_4.944.wav", None),
    ],
)
def test_recorders_names(name, rest):
    assert start_of(name) == (DAWN + rest if rest is not None else "2026-03-02T06:14:11.694000")


def test_names_that_are_numbers():
    assert start_of("5E90A4D4.WAV") == "2020-04-10T16:54:44+00:00"
    for name in ("60000001.wav", "20261399_061407.wav", "260302_001.wav", "123456_789012.wav"):
        assert start_of(name) is None


@pytest.mark.parametrize(
    ("name", "chunk", "rest"),
    [
        ("20000101_000000.wav", moth_comment(), "+00:00"),
        ("a.wav", moth_comment("-3:30"), "-03:30"),
        ("20260302_061407_250.wav", moth_comment("+2"), ".250000+02:00"),
        ("20260302_061407.wav", moth_comment("+99"), ""),
        ("a.wav", guano(Timestamp="2026-03-02 06:14:07-5:00"), "-05:00"),
        ("a.wav", guano(Timestamp=f"{DAWN}.1234567+0530"), ".123456+05:30"),
        ("20260302T061407+1000.wav", guano(Timestamp=DAWN), "+10:00"),
        ("a.wav", wamd(b"2026-03-02 06:14:07+01:00"), "+01:00"),
        ("ZOOM0001.WAV", bwf(), ""),
        ("a.wav", bwf(b"2026:03:02", b"06-14-07", 22_447.5), ".500000"),
        ("20260302_061407.wav", bwf(b"2026-09-09"), ""),
    ],
)
@pytest.mark.parametrize("place", ["before", "after"])
def test_recorders_metadata(tmp_path, name, chunk, rest, place):
    (tmp_path / name).write_bytes(with_chunks(to_wav(SAMPLES), **{place: chunk}))
    assert start_of(tmp_path / name) == DAWN + rest


@pytest.mark.parametrize("name", ["a.flac", "a.ogg", "a.aiff"])
def test_a_comment_that_a_conversion_kept(tmp_path, name):
    with soundfile.SoundFile(tmp_path / name, "w", 16_000, 1) as file:
        file.comment = "Recorded at 06:14:07.5 02/03/2026 (UTC+2) by AudioMoth"
        file.write(SAMPLES)
    assert start_of(tmp_path / name) == f"{DAWN}.500000+02:00"


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"com.apple.quicktime.creationdate": f"{DAWN}+0100"}, f"{DAWN}+01:00"),
        ({"creation_time": f"{DAWN}Z"}, f"{DAWN}+00:00"),
        ({"creation_time": "2026-03-02T06:14:09Z", "com.android.version": "14"}, f"{DAWN}+00:00"),
        ({"title": "none"}, None),
    ],
)
def test_a_phones_video(tmp_path, tags, expected):
    write_video(tmp_path / "a.mov", np.zeros(32_000, "f"), 16_000, tags=tags)
    assert start_of(tmp_path / "a.mov") == expected


def test_a_devices_clip_gives_its_own_start(tmp_path):
    path = tmp_path / "20260302T061409Z_siren_0.flac"
    start = datetime(2026, 3, 2, 6, 14, 7, 250_000, UTC)
    path.write_bytes(encode_flac(ClipAudio(SAMPLES, 16_000), start))
    assert start_time(path) == start


@pytest.mark.parametrize(
    ("name_format", "name", "rest"),
    [
        ("%d%m%y_%H%M%S", "site_020326_061407.wav", ""),
        ("%d%b%Y*%I.%M.%S%p", "02MAR2026 north 6.14.07am.wav", ""),
        ("%Y/%j/%H%M%S.%f%z", "card/2026/061/061407.25-03:30.wav", ".250000-03:30"),
        ("rec(%s).wav", "rec(1772432047).wav", "+00:00"),
        ("%d%m%y_%H%M%S", "20260302_061407.wav", ""),
    ],
)
def test_a_users_format(name_format, name, rest):
    assert start_of(name, StartHints(name_format)) == DAWN + rest


@pytest.mark.parametrize("name_format", ["%H%M%S", "%Y%m%d%Q", "%Y%m%d%d", "%Y%m%d%", "*a*a*a*a%s"])
def test_a_wrong_format_is_refused(name_format):
    with pytest.raises(SettingError, match="--name-format"):
        formatted_start(Path("a.wav"), name_format)


def test_a_zone_is_for_the_starts_that_lack_one():
    london = StartHints(zone=ZoneInfo("Europe/London"))
    assert start_of("20260302_061407.wav", london) == f"{DAWN}+00:00"
    assert start_of("20260702_061407.wav", london) == "2026-07-02T06:14:07+01:00"
    assert start_of("20260702T061407-0500.wav", london) == "2026-07-02T06:14:07-05:00"


PIECES = [
    "20260302",
    "99991231",
    "061407",
    "235959",
    "_",
    "T",
    "+1400",
    "-9",
    "Z",
    ".",
    "٣",
    "\udce9",
]


@given(
    st.lists(st.sampled_from([*PIECES, ".wav_99999999.999"]), max_size=12).map("".join),
    st.lists(st.sampled_from([*(f"%{x}" for x in "YymbdjHIpMSfzs%"), *"*/_(\\"])).map("".join),
)
def test_any_name_gives_a_time_or_none(name, name_format):
    starts = [usual_start(Path(f"{name}x.wav")), usual_start(Path(f"x{name}.wav"))]
    with contextlib.suppress(SettingError):
        starts.append(formatted_start(Path(f"{name}.wav"), name_format))
    assert all(1900 < start.year < 2300 for start in starts if start)


@given(
    st.sampled_from([moth_comment("+2"), guano(Timestamp=DAWN, TE=9), bwf(), wamd(DAWN.encode())]),
    st.lists(st.tuples(st.integers(0, 400), st.sampled_from(b"09:+-Z\0\xff")), max_size=5),
)
def test_any_damage_to_metadata_gives_a_time_or_none(tmp_path_factory, chunk, changes):
    content, path = bytearray(chunk), tmp_path_factory.getbasetemp() / "tagged.wav"
    for position, value in changes:
        content[position % len(content)] = value
    path.write_bytes(with_chunks(to_wav(SAMPLES), after=bytes(content)))
    assert (start := start_time(path)) is None or 1900 < start.year < 2200
