import contextlib
import struct
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from earmark.audio.coding import wav_chunk
from earmark.demo.sounds import to_wav
from earmark.errors import AudioError
from earmark.recordings.inputs import open_recording
from earmark.recordings.seeking import measure
from recorders import guano, moth_comment, skipped_blocks, with_chunks

RATE_HZ = 8_000
SOUND = np.random.default_rng(0).uniform(-0.5, 0.5, (RATE_HZ, 2)).astype("f")
MONO = SOUND[:, 0]
KINDS = [
    *(("WAV", each) for each in ("PCM_U8", "PCM_16", "PCM_24", "FLOAT", "DOUBLE", "ULAW", "ALAW")),
    *(("WAV", each) for each in ("IMA_ADPCM", "MS_ADPCM", "GSM610")),
    *(("WAVEX", "PCM_32"), ("RF64", "PCM_24"), ("W64", "PCM_16"), ("W64", "IMA_ADPCM")),
    *(("AIFF", each) for each in ("PCM_S8", "PCM_16", "PCM_24", "FLOAT", "ULAW")),
    *(("CAF", "PCM_24"), ("CAF", "FLOAT"), ("CAF", "ALAW"), ("AU", "PCM_16"), ("AU", "ULAW")),
]
# By container: the marker before the audio's stated size, how far on that lies, and its form.
SIZES = {
    "RF64": (b"ds64", 16, "<Q"),
    "W64": (b"data", 16, "<Q"),
    "AIFF": (b"SSND", 4, ">I"),
    "CAF": (b"data", 4, ">Q"),
    "AU": (b".snd", 8, ">I"),
}


def heard(path, content=None):
    if content is not None:
        path.write_bytes(content)
    with closing(open_recording(path)) as source:
        whole = np.concatenate([block.frames for block in source.blocks()])
    file = measure(path).open()
    assert file.frames == len(whole)
    np.testing.assert_allclose(
        file.read(len(whole) // 3, 999), whole[len(whole) // 3 :][:999], atol=0.02
    )
    return whole


def written(path, container, subtype, **options):
    samples = SOUND[:, : 1 if subtype == "GSM610" else 2]
    soundfile.write(path, samples, RATE_HZ, subtype, format=container, **options)
    return path.read_bytes(), soundfile.read(path, 10**5, dtype="float32", always_2d=True)[0]


def stating(content, container, share):
    marker, offset, form = SIZES.get(container, (b"data", 4, "<I"))
    at, edited = content.index(marker) + offset, bytearray(content)
    struct.pack_into(form, edited, at, int(share * struct.unpack_from(form, content, at)[0]))
    return bytes(edited)


@pytest.mark.parametrize(("container", "subtype"), KINDS)
def test_a_sound_file_is_what_libsndfile_reads(tmp_path, caplog, container, subtype):
    whole = written(tmp_path / "a", container, subtype)[1]
    np.testing.assert_array_equal(heard(tmp_path / "a")[:RATE_HZ], whole[:RATE_HZ])
    assert not caplog.text


@pytest.mark.parametrize(
    ("container", "endian"), [("WAV", "BIG"), ("AIFF", "LITTLE"), ("CAF", "LITTLE")]
)
def test_the_other_byte_order(tmp_path, container, endian):
    whole = written(tmp_path / "a", container, "PCM_16", endian=endian)[1]
    np.testing.assert_array_equal(heard(tmp_path / "a"), whole)


@pytest.mark.slow
@pytest.mark.parametrize(("container", "subtype"), KINDS)
@pytest.mark.parametrize("share", [0, 0.1337, 40])
@pytest.mark.parametrize("padding", [b"", bytes(50_000), b"\xff" * 50_000], ids=["", "0", "ff"])
def test_no_stated_length_is_trusted(tmp_path, caplog, container, subtype, share, padding):
    content, whole = written(tmp_path / "a", container, subtype)
    found = heard(tmp_path / "a", stating(content, container, share) + padding)
    # The last block may end in the very bytes that the padding is made of.
    assert RATE_HZ - 2 <= len(found) <= len(whole) + 2
    np.testing.assert_array_equal(found[: RATE_HZ - 2], whole[: RATE_HZ - 2])
    assert "not closed properly" in caplog.text


@pytest.mark.parametrize(("container", "subtype"), KINDS)
def test_joined_recordings_are_heard_in_turn(tmp_path, caplog, container, subtype):
    content, _ = written(tmp_path / "a", container, subtype)
    one = heard(tmp_path / "a")
    np.testing.assert_array_equal(heard(tmp_path / "a", 3 * content), np.tile(one, (3, 1)))
    assert "is 3 recordings" in caplog.text


def test_erased_flash_within_the_stated_length_is_not_taken_for_nan(tmp_path):
    content, whole = written(tmp_path / "a", "WAV", "FLOAT")
    found = heard(tmp_path / "a", stating(content, "WAV", 2) + b"\xff" * whole.nbytes)
    np.testing.assert_array_equal(found, whole)


def test_a_join_of_two_formats_is_refused(tmp_path):
    with pytest.raises(AudioError, match=r"After 1\.0 s, .* changes its format"):
        heard(tmp_path / "a", to_wav(MONO, RATE_HZ) + to_wav(MONO, 16_000))


def test_a_rare_encoding_is_not_cut_short_in_silence(tmp_path):
    soundfile.write(tmp_path / "a", SOUND, RATE_HZ, "IMA_ADPCM", format="AIFF")
    assert len(heard(tmp_path / "a")) >= RATE_HZ
    with pytest.raises(AudioError, match="more audio than its header states"):
        heard(tmp_path / "a", stating((tmp_path / "a").read_bytes(), "AIFF", 0.2))


ID3 = b"ID3\3\0\0\0\0\x10\0" + bytes(range(256)) * 8


@pytest.mark.parametrize(
    "tail",
    [
        wav_chunk(b"LIST", b"x" * 4_001) + wav_chunk(b"guan", b"y" * 3_000),
        wav_chunk(b"Odd1", b"x" * 4_001)[:-1] + wav_chunk(b"Odd2", b"y" * 3_000),
        wav_chunk(b"wamd", b"x" * 9_000)[:5_000],
        wav_chunk(b"Mine", b"x" * 4_000) + bytes(9_000),
        bytes(9_000),
        ID3 + b"TAG" + b"x" * 125,
    ],
    ids=["tags", "unpadded", "cut", "padded tags", "padded", "id3"],
)
def test_what_follows_the_audio_is_not_heard(tmp_path, caplog, tail):
    assert len(heard(tmp_path / "a", ID3 + to_wav(MONO) + tail)) == RATE_HZ
    assert not caplog.text


@pytest.mark.parametrize("share", [0, 0.5, 2])
def test_tags_are_found_after_a_wrong_length(tmp_path, share):
    content = stating(to_wav(MONO, RATE_HZ), "WAV", share) + guano(TE=10)
    assert len(heard(tmp_path / "a", content)) == RATE_HZ
    assert open_recording(tmp_path / "a").rate_hz == 10 * RATE_HZ


def test_a_length_that_wrapped_at_4_gb(tmp_path):
    content = to_wav(MONO)
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(content)
        file.seek(2**32 + 44)
        file.write(content[44:])
    file = measure(tmp_path / "a.wav").open()
    assert file.frames == 2**31 + RATE_HZ
    np.testing.assert_allclose(file.read(2**31, RATE_HZ)[:, 0], MONO, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "comment", "skipped"),
    [
        ("20240601_210000T.WAV", "", 2_500 * 256),
        ("renamed.wav", " Amplitude threshold was 1%.", 2_500 * 256),
        ("20240601_210000.WAV", "", 256),
    ],
)
def test_a_triggered_file_keeps_its_true_times(tmp_path, name, comment, skipped):
    samples = np.concatenate([skipped_blocks(2_500), MONO, skipped_blocks(2_500), MONO])
    whole = heard(tmp_path / name, with_chunks(to_wav(samples), before=moth_comment(more=comment)))
    assert len(whole) == 2 * (skipped + RATE_HZ)
    for first in (skipped, 2 * skipped + RATE_HZ):
        np.testing.assert_allclose(whole[first:][:RATE_HZ, 0], MONO, atol=1e-4)
    assert skipped == 256 or not whole[:skipped].any()


def test_a_skip_of_years_is_refused(tmp_path):
    with pytest.raises(AudioError, match="claims to skip"):
        heard(tmp_path / "210000T.WAV", to_wav(skipped_blocks(2**30)))


@pytest.mark.parametrize(
    ("stated_hz", "tag", "true_hz"),
    [
        (38_400, guano(TE=10, Samplerate=384_000), 384_000),
        (384_000, guano(TE=10, Samplerate=384_000), 384_000),
        (38_400, guano(TE=1, Note="TE: 10"), 38_400),
        (25_600, wav_chunk(b"wamd", struct.pack("<HIHHIH", 0, 2, 1, 15, 2, 8)), 204_800),
    ],
)
def test_time_expansion_is_undone(tmp_path, stated_hz, tag, true_hz):
    (tmp_path / "a").write_bytes(to_wav(MONO, stated_hz) + tag)
    assert open_recording(tmp_path / "a").rate_hz == measure(tmp_path / "a").rate_hz == true_hz


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    path = tmp_path_factory.mktemp("originals") / "a"
    tagged = with_chunks(to_wav(MONO[:300]), moth_comment(more=" trigger"), guano(TE=2))
    return [tagged, *(written(path, *kind)[0][:5_000] for kind in KINDS)]


@given(
    st.integers(0, len(KINDS)),
    st.lists(st.tuples(st.integers(0, 130), st.binary(min_size=1, max_size=4)), max_size=4),
    st.integers(0, 5_000),
)
def test_any_damage_gives_audio_or_a_clear_error(tmp_path_factory, originals, which, changes, cut):
    content, path = bytearray(originals[which]), tmp_path_factory.getbasetemp() / "damaged"
    for position, new in changes:
        content[position : position + len(new)] = new
    path.write_bytes(content[: cut or None])
    tracemalloc.start()
    with contextlib.suppress(AudioError), closing(open_recording(path)) as source:
        assert sum(block.frames.size for block in source.blocks()) <= 10**6
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 20e6
