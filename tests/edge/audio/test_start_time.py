import struct

import numpy as np
import pytest

from earmark.audio.start_time import start_time
from earmark.demo.sounds import to_wav

MOTH = b"INFOICMT\x40\0\0\0Recorded at 06:14:07 02/03/2026 (UTC%s) by AudioMoth 24F3190361DA"


@pytest.mark.parametrize(
    ("name", "chunk", "expected"),
    [
        ("20260302_061407.WAV", None, "2026-03-02T06:14:07"),
        ("S4A01234_0+1_20260302$061407_000.wav", None, "2026-03-02T06:14:07"),
        ("5E90A4D4.WAV", None, "2020-04-10T16:54:44+00:00"),
        ("20000101_000000.wav", (b"LIST", MOTH % b""), "2026-03-02T06:14:07+00:00"),
        ("a.wav", (b"LIST", MOTH % b"-3:30"), "2026-03-02T06:14:07-03:30"),
        (
            "a.wav",
            (b"guan", b"GUANO|Version: 1.0\nTimestamp: 2026-03-02 06:14:07-5:00"),
            "2026-03-02T06:14:07-05:00",
        ),
        (
            "a.wav",
            (b"wamd", b"\5\0\x19\0\0\0002026-03-02 06:14:07+01:00"),
            "2026-03-02T06:14:07+01:00",
        ),
        ("20261399_061407.wav", (b"LIST", MOTH % b"+99"), None),
        ("60000001.wav", None, None),
    ],
)
def test_recorders_names_and_metadata(tmp_path, name, chunk, expected):
    tail = chunk[0] + struct.pack("<I", len(chunk[1])) + chunk[1] if chunk else b""
    (tmp_path / name).write_bytes(to_wav(np.zeros(100, np.float32)) + tail)
    found = start_time(tmp_path / name)
    assert (found and found.isoformat()) == expected
