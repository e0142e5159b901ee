"""Pieces of files, as recorders write them."""

import numpy as np

from earmark.audio.coding import wav_chunk


def with_chunks(wav, before=b"", after=b""):
    """For a WAV with the plain header of 44 bytes."""
    return wav_chunk(b"RIFF", wav[8:36] + before + wav[36:] + after)


def moth_comment(zone="", more=""):
    text = f"Recorded at 06:14:07 02/03/2026 (UTC{zone}) by AudioMoth 24F3190361DA.{more}"
    return wav_chunk(b"LIST", b"INFO" + wav_chunk(b"ICMT", text.encode()))


def guano(**fields):
    lines = ["GUANO|Version: 1.0", *(f"{key}: {value}" for key, value in fields.items())]
    return wav_chunk(b"guan", "\n".join(lines).encode())


def skipped_blocks(count):
    """The samples that stand for so many silent blocks, at the scale of `to_wav`."""
    bits = [1 if count >> place & 1 else -1 for place in range(32)]
    return np.pad(np.array(bits, "f"), (0, 224)) / 32_767
