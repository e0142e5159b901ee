import contextlib
import os
import struct
import threading

import av
import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

import earmark
from earmark.audio.convert import read_all, to_mono
from earmark.demo.sounds import to_wav
from earmark.errors import AudioError, SettingError
from earmark.recordings.file import FileSource
from earmark.recordings.inputs import open_recording
from earmark.recordings.wav_pipe import WavPipeSource, parse_header
from helpers import assert_same_events

NOISE = np.random.default_rng(0).uniform(-0.9, 0.9, (3_000, 3)).astype(np.float32)


def piped(content, piece_bytes):
    reader, writer = os.pipe()

    def write():
        with contextlib.suppress(BrokenPipeError), os.fdopen(writer, "wb", 0) as pipe:
            for start in range(0, len(content), piece_bytes):
                pipe.write(content[start : start + piece_bytes])

    threading.Thread(target=write).start()
    return WavPipeSource(os.fdopen(reader, "rb"), "the pipe")


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
def test_a_pipe_decodes_as_libsndfile_does(tmp_path, container, subtype):
    path = tmp_path / "a.wav"
    soundfile.write(path, NOISE, 16_000, subtype, format=container)
    heard = read_all(piped(path.read_bytes(), 37), 16_000)
    np.testing.assert_allclose(heard, read_all(FileSource(path), 16_000), atol=1e-7)


@pytest.mark.parametrize("piece_bytes", [3, 65_536])
def test_a_pipe_goes_on_past_a_length_that_was_a_guess(piece_bytes):
    content = to_wav(0.01 * NOISE[:100, 0]) + to_wav(0.01 * NOISE[100:, 0])[44:]
    heard = read_all(piped(content, piece_bytes), 16_000)
    np.testing.assert_allclose(heard, 0.01 * NOISE[:, 0], atol=1e-4)


@pytest.mark.parametrize("piece_bytes", [5, 4_096])
def test_files_joined_with_cat_are_heard_in_turn(piece_bytes):
    tagged = to_wav(NOISE[:, 0]) + b"guan" + struct.pack("<I", 3) + b"abc\0"
    heard = read_all(piped(tagged + to_wav(NOISE[:, 1]) + tagged, piece_bytes), 16_000)
    np.testing.assert_allclose(heard, NOISE[:, [0, 1, 0]].T.ravel(), atol=1e-4)
    with pytest.raises(AudioError, match="another format"):
        read_all(piped(tagged + to_wav(NOISE[:, 0], 8_000), piece_bytes), 16_000)


def test_audio_that_spells_a_name_is_not_taken_for_tags():
    content = to_wav(NOISE[:100, 0]) + b"Loud" + to_wav(NOISE[102:, 0])[44:]
    assert len(read_all(piped(content, 4_096), 16_000)) == len(NOISE)


def test_tags_after_the_audio_are_not_heard():
    content = to_wav(NOISE[:, 0]) + b"LIST" + struct.pack("<I", 400) + bytes(400)
    assert len(read_all(piped(content, 4_096), 16_000)) == len(NOISE)


@pytest.mark.parametrize("padding", [b"", b"\0"])
def test_a_pipe_takes_a_chunk_of_odd_length_with_or_without_its_padding(padding):
    plain = to_wav(NOISE[:, 0])
    content = plain[:36] + b"note" + struct.pack("<I", 3) + b"abc" + padding + plain[36:]
    np.testing.assert_allclose(read_all(piped(content, 5), 16_000), NOISE[:, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("chunks", "words"),
    [
        (b"JUNK" + struct.pack("<I", 2**25), "no audio in its first 16 MB"),
        (b"data" + bytes(4), "does not say what format"),
        (bytes(8), "is not WAV"),
    ],
)
def test_a_pipe_with_a_bad_header_is_refused_with_its_cause(chunks, words):
    with pytest.raises(AudioError, match=words):
        parse_header(b"RIFF\0\0\0\0WAVE" + chunks, "it")


@given(st.lists(st.tuples(st.integers(0, 43), st.integers(0, 255)), max_size=4), st.integers(0, 60))
def test_any_header_is_read_or_refused(changes, length):
    head = bytearray(to_wav(NOISE[:8, 0]))
    for position, value in changes:
        head[position] = value
    with contextlib.suppress(AudioError):
        if header := parse_header(bytes(head[:length]), "it"):
            coding = header.coding
            assert coding.decode(bytes(coding.block_bytes)).shape == (1, coding.channels)


@pytest.mark.parametrize("length", [0, 10**8, 0xFFFFFFFF])
def test_a_wav_with_a_wrong_length_is_read_whole(tmp_path, length):
    content = to_wav(NOISE[:, 0])
    path = tmp_path / "cut.wav"
    path.write_bytes(content[:40] + struct.pack("<I", length) + content[44:])
    assert len(read_all(open_recording(path), 16_000)) == len(NOISE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rate_hz", "channels"),
    [
        ("é b.WAV", 48_000, 2),
        ("a.flac", 44_100, 1),
        ("a.ogg", 22_050, 1),
        ("a.mp3", 32_000, 2),
        ("a.rf64", 768_000, 1),
        ("c.wav", 384_002, 1),
        ("b.wav", 11_025, 12),
    ],
)
def test_other_formats_give_the_same_events(tmp_path, scene, name, rate_hz, channels):
    samples = soxr.resample(scene, 16_000, rate_hz)[:, None].repeat(channels, axis=1)
    with soundfile.SoundFile(tmp_path / name, "w", rate_hz, channels) as file:
        for piece in np.array_split(samples, 20):
            file.write(piece)
    assert_same_events(earmark.detect_file(tmp_path / name))


@pytest.mark.slow
@pytest.mark.parametrize("codec", ["aac", "alac"])
def test_m4a_gives_the_same_events(tmp_path, scene, codec):
    with av.open(tmp_path / "a.M4A", "w", "ipod") as file:
        file.metadata["title"] = "Caf? at dawn"
        stream = file.add_stream(codec, 48_000, layout="mono")
        frame = av.AudioFrame.from_ndarray(
            soxr.resample(scene, 16_000, 48_000)[None], "flt", "mono"
        )
        frame.sample_rate = 48_000
        file.mux([*stream.encode(frame), *stream.encode(None)])
    in_latin_1 = (tmp_path / "a.M4A").read_bytes().replace(b"Caf? at", b"Caf\xe9 at")
    (tmp_path / "a.M4A").write_bytes(in_latin_1)
    assert_same_events(earmark.detect_file(tmp_path / "a.M4A"))
    (tmp_path / "cut.m4a").write_bytes((tmp_path / "a.M4A").read_bytes()[:20_000])
    with pytest.raises(AudioError, match="never closed"):
        earmark.detect_file(tmp_path / "cut.m4a")


@pytest.mark.parametrize(
    ("kind", "length_at"), [("FLAC", None), ("FLAC", 22), ("RF64", 28), ("WAV", None)]
)
def test_a_file_that_was_cut_off_is_read_with_a_warning(tmp_path, scene, caplog, kind, length_at):
    path = tmp_path / "cut"
    soundfile.write(path, scene, 16_000, "PCM_16", format=kind)
    content = bytearray(path.read_bytes())
    if length_at:
        content[length_at : length_at + 4] = bytes(4)
    path.write_bytes(content[:-1_001])
    heard = read_all(open_recording(path), 16_000)
    assert len(heard) > len(scene) - 8_200
    np.testing.assert_allclose(heard, scene[: len(heard)], atol=1e-4)
    assert "not closed properly" in caplog.text


def test_a_channel_can_be_chosen():
    np.testing.assert_array_equal(to_mono(NOISE, "it", channel=2), NOISE[:, 1])
    np.testing.assert_allclose(to_mono(NOISE, "it"), NOISE.mean(axis=1), atol=1e-6)
    with pytest.raises(SettingError, match="no channel 4"):
        to_mono(NOISE, "it", channel=4)
