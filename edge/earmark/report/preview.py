"""A recording's pictures and sound, small enough to put in a page."""

import base64
import io
import struct
import zlib
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import soxr

from earmark.audio.convert import to_mono
from earmark.audio.inputs import open_recording
from earmark.audio.spans import stream_spans
from earmark.batch.work import held_warnings
from earmark.errors import AudioError
from earmark.features.log_mel import FrontEnd, LogMelStream
from earmark.support.arrays import Floats

COLUMNS_PER_S = 50
_MAX_COLUMNS = 8_000
_BANDS, _LEVELS = 96, 16
_RANGE_NEPERS = 6.0  # 52 dB
_BLOCK_FRAMES = 64
_MP3_RATES_HZ = (16_000, 24_000, 32_000, 48_000)


@dataclass(frozen=True)
class Request:
    path: Path
    length_s: float
    columns: int
    spans_s: list[tuple[float, float]]
    high_hz: float
    channel: int | None = None


@dataclass(frozen=True)
class Excerpt:
    start: float
    stop: float
    picture: str  # PNG, in base 64
    audio: str  # MP3, likewise
    slowed: int  # times, to bring ultrasound within hearing


@dataclass(frozen=True)
class Preview:
    picture: str = ""
    high_hz: float = 0.0
    excerpts: tuple[Excerpt, ...] = ()


def make_preview(request: Request) -> Preview:
    try:
        with held_warnings():
            return _make(request)
    except AudioError:
        return Preview()  # it has changed or gone since it was first read


def _make(request: Request) -> Preview:
    with closing(open_recording(request.path)) as source:
        high_hz = min(request.high_hz, source.rate_hz / 2)
        size = 2 ** round(np.log2(0.03 * source.rate_hz))
        front_end = FrontEnd(source.rate_hz, size, size // 2, size, _BANDS, 0, high_hz, 1e-5)
        pieces = (to_mono(block.frames, source.name, request.channel) for block in source.blocks())
        levels = _spectrogram(pieces, front_end, request.length_s, request.columns)
    # One scale for all of a recording's pictures, from its noise up.
    low = max(float(np.quantile(levels, 0.2)), float(levels.max()) - 1.6 * _RANGE_NEPERS)
    high = max(low + _RANGE_NEPERS / 2, float(np.quantile(levels, 0.999)))

    slowed = int(np.ceil(high_hz / 12_000)) if high_hz > _MP3_RATES_HZ[-1] / 2 else 1
    mp3_hz = next(hz for hz in _MP3_RATES_HZ if hz * slowed >= 2 * high_hz)
    held, excerpts = dict[int, list[Floats]](), []
    for index, frames, is_last in stream_spans(open_recording(request.path), request.spans_s):
        held.setdefault(index, []).append(to_mono(frames, source.name, request.channel))
        if is_last:
            samples, start_s = np.concatenate(held.pop(index)), request.spans_s[index][0]
            length_s = len(samples) / source.rate_hz
            columns = min(_MAX_COLUMNS, round(length_s * COLUMNS_PER_S))
            picture = _png(_spectrogram([samples], front_end, length_s, columns), low, high)
            audio = _mp3(soxr.resample(samples, source.rate_hz, mp3_hz * slowed, "MQ"), mp3_hz)
            excerpts.append(Excerpt(start_s, start_s + length_s, picture, audio, slowed))
    return Preview(_png(levels, low, high), high_hz, tuple(excerpts))


def _spectrogram(
    pieces: Iterable[Floats], front_end: FrontEnd, length_s: float, columns: int
) -> Floats:
    """(columns, bands). A column shows the loudest of its frames, so that no click is lost."""
    total = max(1, int(length_s * front_end.sample_rate_hz / front_end.hop_samples))
    columns = max(1, min(columns, total))
    levels = np.full((columns, _BANDS), front_end.silence, np.float32)
    stream, done = LogMelStream(front_end, _BLOCK_FRAMES), 0
    rest = np.zeros(_BLOCK_FRAMES * front_end.hop_samples, np.float32)
    for block in (b for group in (pieces, [rest]) for piece in group for b in stream.push(piece)):
        places = np.arange(done, min(total, done + _BLOCK_FRAMES)) * columns // total
        used, firsts = np.unique(places, return_index=True)
        if len(used):
            levels[used] = np.maximum(
                levels[used], np.maximum.reduceat(block[: len(places)], firsts)
            )
        done += _BLOCK_FRAMES
    return levels


def _png(levels: Floats, low: float, high: float) -> str:
    shades = (
        (((levels.T[::-1] - low) / (high - low)).clip(0, 1) * (_LEVELS - 1)).round().astype("B")
    )
    # From near black through blue and teal to a pale yellow.
    stops = np.array([(14, 17, 28), (38, 62, 120), (40, 140, 150), (250, 240, 180)])
    palette = [np.interp(np.linspace(0, 3, _LEVELS), range(4), channel) for channel in stops.T]

    def chunk(kind: bytes, content: bytes) -> bytes:
        return (
            struct.pack(">I", len(content))
            + kind
            + content
            + struct.pack(">I", zlib.crc32(kind + content))
        )

    parts = [
        b"\x89PNG\r\n\x1a\n",
        chunk(b"IHDR", struct.pack(">IIBBBBB", *shades.shape[::-1], 8, 3, 0, 0, 0)),
        chunk(b"PLTE", np.array(palette, "B").T.tobytes()),
        chunk(b"IDAT", zlib.compress(np.pad(shades, ((0, 0), (1, 0))).tobytes())),
        chunk(b"IEND", b""),
    ]
    return base64.b64encode(b"".join(parts)).decode()


def _mp3(samples: Floats, rate_hz: int) -> str:
    """Field recordings are faint, so each excerpt is raised, by up to 30 dB."""
    buffer, peak = io.BytesIO(), max(float(np.abs(samples).max(initial=0)), 0.025)
    options = {"format": "MP3", "compression_level": 0.85, "bitrate_mode": "CONSTANT"}
    with soundfile.SoundFile(buffer, "w", rate_hz, 1, **options) as file:
        for start in range(0, len(samples), 2**16):
            file.write(samples[start : start + 2**16] * (0.8 / peak))
    return base64.b64encode(buffer.getvalue()).decode()
