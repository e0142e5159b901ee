"""How bytes stand for samples, in the encodings that can be decoded from any point."""

import io
import struct
from dataclasses import dataclass
from typing import Literal

import numpy as np

from earmark.errors import AudioError
from earmark.support.arrays import Floats

# WAV's numbers for encodings.
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
A_LAW, MU_LAW = 6, 7
_IN_BLOCKS = (2, 0x11, 0x31)  # two kinds of ADPCM, and GSM

Kind = Literal["unsigned", "signed", "float", "compressed"]
_WIDTHS = {"unsigned": (1,), "signed": (1, 2, 3, 4), "float": (4, 8)}


@dataclass(frozen=True)
class Coding:
    """A block is the fewest bytes that can be decoded alone. In PCM it is one frame."""

    rate_hz: int
    channels: int
    kind: Kind
    block_bytes: int
    block_frames: int = 1
    byte_order: str = "<"
    wav_format: bytes = b""  # the `fmt ` chunk, if it is compressed

    def decode(self, data: bytes) -> Floats:
        """Whole blocks, as (frames, channels)."""
        if self.kind == "compressed":
            return self._decompress(data)
        width, order = self.block_bytes // self.channels, self.byte_order
        values: np.ndarray
        if self.kind == "float":
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.frombuffer(data, f"{order}f{width}").astype(np.float32)
        elif self.kind == "unsigned":
            values = np.frombuffer(data, np.uint8).astype(np.float32) / 128 - 1
        else:
            if width == 3:
                # Each sample is read with a neighbouring byte, which is then shifted out.
                padded = b"\0" + data if order == "<" else data + b"\0"
                integers = np.ndarray(len(data) // 3, f"{order}i4", padded, strides=3) >> 8
            else:
                integers = np.frombuffer(data, f"{order}i{width}")
            values = integers.astype(np.float32)
            values *= 2.0 ** (1 - 8 * width)
        return np.asarray(values, np.float32).reshape(-1, self.channels)

    def _decompress(self, data: bytes) -> Floats:
        import soundfile

        chunks = wav_chunk(b"fmt ", self.wav_format) + wav_chunk(b"data", data)
        wanted = len(data) // self.block_bytes * self.block_frames
        fault = AudioError("The compressed audio is damaged", "Convert it with ffmpeg.")
        try:
            wav = io.BytesIO(wav_chunk(b"RIFF", b"WAVE" + chunks))
            frames: Floats = soundfile.read(wav, wanted, dtype="float32", always_2d=True)[0]
        except soundfile.LibsndfileError:
            raise fault from None
        if len(frames) < wanted:
            raise fault
        return frames


def wav_chunk(kind: bytes, content: bytes) -> bytes:
    return kind + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def linear(rate_hz: int, channels: int, kind: Kind, width: int, byte_order: str) -> Coding | None:
    """None unless samples of this kind come in `width` bytes."""
    is_known = width in _WIDTHS[kind]
    return Coding(rate_hz, channels, kind, channels * width, 1, byte_order) if is_known else None


def companded(rate_hz: int, channels: int, law: int) -> Coding:
    fields = (law, channels % 2**16, rate_hz % 2**32, 0, channels % 2**16, 8)
    wav_format = struct.pack("<HHIIHH", *fields)
    return Coding(rate_hz, channels, "compressed", channels, wav_format=wav_format)


def wav_coding(
    wav_format: bytes, byte_order: str = "<", trusts_size: bool = False
) -> Coding | None:
    """From a `fmt ` chunk. Its size of a frame must agree with its bits, unless that is trusted."""
    if len(wav_format) < 16:
        return None
    fields = struct.unpack_from(f"{byte_order}HHIIHH", wav_format)
    number, channels, rate_hz, _, block_bytes, bits = fields
    if number == _EXTENSIBLE and byte_order == "<":
        number = int.from_bytes(wav_format[24:26], "little")
    if number in (A_LAW, MU_LAW):
        return companded(rate_hz, channels, number)
    if number in _IN_BLOCKS and byte_order == "<":
        frames = int.from_bytes(wav_format[18:20], "little")
        if not 0 < block_bytes <= frames * channels <= 8 * block_bytes:
            return None
        return Coding(rate_hz, channels, "compressed", block_bytes, frames, wav_format=wav_format)
    width, odd_bytes = divmod(block_bytes, channels or 1)
    if number not in (_PCM, _FLOAT) or odd_bytes or not (trusts_size or width == (bits + 7) // 8):
        return None
    kind: Kind = "float" if number == _FLOAT else "unsigned" if width == 1 else "signed"
    return linear(rate_hz, channels, kind, width, byte_order)
