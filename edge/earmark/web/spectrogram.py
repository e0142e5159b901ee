"""Spectrograms for the pages. Their rows lie evenly on the mel axis, from 0 Hz."""

import struct
import zlib
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from earmark.support.arrays import Floats

_WINDOW_S, _WINDOW_LIMITS = 0.025, (128, 2_048)
_FEWEST_WINDOWS = 40  # across a picture, or a close view of a chirp would be a smear
_BATCH_FRAMES = 128
_FLOOR = 1e-7  # of full scale
_RANGE_DB = 52.0
# From near black through blue and teal to a pale yellow. live.js has the same.
_COLOURS = np.array([(14, 17, 28), (38, 62, 120), (40, 140, 150), (250, 240, 180)])


class Analyser:
    """Turns windows of samples into levels in dBFS. `span_samples` are all that a picture shows."""

    def __init__(
        self, rate_hz: int, high_hz: float, rows: int, span_samples: float = np.inf
    ) -> None:
        wanted = np.clip(min(_WINDOW_S * rate_hz, span_samples / _FEWEST_WINDOWS), *_WINDOW_LIMITS)
        self.window_samples: int = 2 ** round(np.log2(wanted))
        self._fft_samples = max(self.window_samples, 2 ** int(np.log2(4 * rows)))
        self._hann = np.hanning(self.window_samples + 1)[:-1].astype(np.float32)
        self._hann *= 2 / self._hann.sum()
        edges_hz = 700 * np.expm1(np.linspace(0, np.log1p(high_hz / 700), rows + 1))
        self._edges = np.round(edges_hz * self._fft_samples / rate_hz).astype(int)
        self.rows = rows

    def magnitudes(self, windows: Floats) -> Floats:
        """(windows, FFT bins)."""
        centred = (windows - windows.mean(axis=1, keepdims=True)) * self._hann
        return np.abs(np.fft.rfft(centred, self._fft_samples)).astype(np.float32, copy=False)

    def levels_db(self, magnitudes: Floats) -> Floats:
        """(windows, rows). A row shows the loudest of its bins, so that no whistle is lost."""
        rows = np.maximum.reduceat(magnitudes[:, : self._edges[-1] + 1], self._edges[:-1], axis=1)
        return np.asarray(20 * np.log10(rows + _FLOOR), np.float32)

    def columns(self, pieces: Iterable[Floats], length_samples: int, count: int) -> Floats:
        """At most `count`, in flat memory. Each shows its loudest window, so no click is lost."""
        size = self.window_samples
        hop = min(size // 2, max(size // 16, length_samples // count))
        total = max(1, length_samples // hop)
        count = max(1, min(count, total))
        levels = np.full((count, self.rows), 20 * np.log10(_FLOOR), np.float32)
        done, held = 0, None
        for piece in _padded(pieces, size, hop):
            held = piece if held is None else np.concatenate([held, piece])
            while len(held) >= size and done < total:
                windows = sliding_window_view(held, size)[::hop][: min(_BATCH_FRAMES, total - done)]
                places = np.arange(done, done + len(windows)) * count // total
                used, firsts = np.unique(places, return_index=True)
                loudest = np.maximum.reduceat(self.magnitudes(windows), firsts)
                levels[used] = np.maximum(levels[used], self.levels_db(loudest))
                done, held = done + len(windows), held[len(windows) * hop :]
            if done == total:
                break
        return levels


def _padded(pieces: Iterable[Floats], size: int, hop: int) -> Iterable[Floats]:
    """So that each window is centred on its hop. The ends are mirrored, or they would click."""
    last = None
    for piece in filter(len, pieces):
        yield np.pad(piece, ((size - hop) // 2, 0), "reflect") if last is None else piece
        last = piece
    if last is not None:
        yield np.pad(last[-size:], (0, size), "reflect")[-size:]


def shown_range_db(levels_db: Floats) -> tuple[float, float]:
    """From the noise up to the loud parts."""
    noise, loud, peak = map(float, np.quantile(levels_db, (0.2, 0.999, 1)))
    low = max(noise, peak - 1.6 * _RANGE_DB)
    return low, max(low + _RANGE_DB / 2, loud)


def to_png(
    levels_db: Floats, range_db: tuple[float, float] | None = None, shades: int = 64
) -> bytes:
    """Of (columns, rows). Fewer `shades` make a smaller file."""
    low, high = range_db or shown_range_db(levels_db)
    shares = ((levels_db.T[::-1] - low) / (high - low)).clip(0, 1)
    pixels = (shares * (shades - 1)).round().astype("B")
    palette = [np.interp(np.linspace(0, 3, shades), range(4), channel) for channel in _COLOURS.T]

    def chunk(kind: bytes, content: bytes) -> bytes:
        check = zlib.crc32(kind + content)
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", check)

    parts = [
        b"\x89PNG\r\n\x1a\n",
        chunk(b"IHDR", struct.pack(">IIBBBBB", *pixels.shape[::-1], 8, 3, 0, 0, 0)),
        chunk(b"PLTE", np.array(palette, "B").T.tobytes()),
        chunk(b"IDAT", zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes(), 4)),
        chunk(b"IEND", b""),
    ]
    return b"".join(parts)
