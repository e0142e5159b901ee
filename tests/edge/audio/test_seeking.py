from contextlib import closing

import numpy as np
import pytest
import soundfile

from earmark.audio.inputs import open_recording
from earmark.audio.seeking import open_seekable
from earmark.demo.sounds import to_wav
from rig.encoded import CODECS, write_encoded

RATE_HZ = 48_000
TIMES_S = np.arange(6 * RATE_HZ) / RATE_HZ
SWEEP = (0.5 * np.sin(2 * np.pi * (300 + 200 * TIMES_S) * TIMES_S)).astype("f")


def written(path):
    if path.suffix in CODECS:
        write_encoded(path, SWEEP, RATE_HZ)
    elif path.stem == "unclosed":
        path.write_bytes(to_wav(SWEEP[:0]) + to_wav(SWEEP)[44:] + b"\1")
    else:
        soundfile.write(path, SWEEP, RATE_HZ)
    return path


@pytest.mark.parametrize(
    "name", ["a.wav", "unclosed.wav", "a.flac", "a.ogg", "a.opus", "a.mp3", "a.m4a"]
)
def test_any_part_is_what_reading_from_the_start_gives(tmp_path, name):
    path, rng = written(tmp_path / name), np.random.default_rng(0)
    with closing(open_recording(path)) as source:
        whole = np.concatenate([block.frames for block in source.blocks()])
    file = open_seekable(path)
    assert (file.frames, file.channels) == whole.shape
    for first in [0, 1, *rng.integers(len(whole), size=20).tolist(), len(whole) - 5, 0]:
        part = np.concatenate([file.read(first, 3), file.read(min(first + 3, len(whole)), 3_000)])
        # A shift of one sample would be 0.02 or more.
        np.testing.assert_allclose(part, whole[first : first + 3_003], atol=0.01)


def test_an_m4a_with_a_gap_must_be_read_from_its_start(tmp_path):
    write_encoded(tmp_path / "a.m4a", SWEEP, RATE_HZ, lost=range(50, 60))
    assert open_seekable(tmp_path / "a.m4a") is None


def test_a_name_that_is_not_utf8(tmp_path):
    path = written(tmp_path / "a.wav").rename(tmp_path / "caf\udce9.wav")
    assert open_seekable(path).frames == len(SWEEP)
