"""What every source of audio looks like to the pipeline."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from earmark.errors import AudioError
from earmark.support.arrays import Floats

MIN_RATE_HZ, MAX_RATE_HZ = 4_000, 768_000
MAX_CHANNELS = 64
BLOCK_VALUES = 65_536
# A source with nothing to give still returns this often, so that its reader can do other work.
POLL_S = 0.2
STALL_S = 3.0


@dataclass(frozen=True, slots=True)
class Block:
    """Some consecutive audio from a source, and what is known of its timing."""

    frames: Floats  # (frames, channels), full scale 1
    lost_frames: int = 0  # dropped just before these
    captured_at_s: float | None = None  # on `uptime_s`'s clock, of the last frame
    overflowed: bool = False  # the driver or the network lost audio, somewhere in these
    next_within_s: float = STALL_S  # a longer wait for more audio is a stall
    is_gap: bool = False  # zeros, in place of audio that a recording lacks
    missing_s: float = 0.0  # how much `overflowed` lost, where that is known
    is_paced: bool = False  # a pipe has lately been coming in real time


NO_AUDIO_YET = Block(np.zeros((0, 1), np.float32))


class Source(Protocol):
    """One opening of a file, pipe, microphone or stream."""

    name: str
    rate_hz: int
    live: bool  # it goes on whether or not it is read

    def blocks(self) -> Iterator[Block]:
        """The audio, in order. An empty block means that none has come yet."""

    def close(self) -> None: ...


@runtime_checkable
class Gathering(Protocol):
    """A source that can sleep until its reader has a use for the audio.

    Waking costs more than a small model does. It may still give fewer frames, or more.
    """

    wanted_frames: int


_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


def warn(message: str) -> None:
    """Of a fault in the audio. `detect` shows these beside their recording."""
    repeat_warnings([f"Warning: {message}"])


def warn_unclosed(name: str) -> None:
    warn(f"{name} was not closed properly. Reading all the audio that is there.")


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Keeps this thread's warnings about audio, for whoever is at the terminal. It may nest."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def repeat_warnings(warnings: list[str]) -> None:
    """Gives those that were held."""
    if (held := _held.get()) is not None:
        held += warnings
    else:
        for warning in warnings:
            logging.getLogger("earmark.audio").warning("%s", warning)


def no_audio(name: str) -> AudioError:
    return AudioError(f"{name} holds no audio", "Copy or record it again.")


def check_format(name: str, rate_hz: int, channels: int) -> None:
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise AudioError(
            f"{name} has a sample rate of {rate_hz} Hz",
            f"Convert it to between {MIN_RATE_HZ} and {MAX_RATE_HZ} Hz.",
        )
    if not 1 <= channels <= MAX_CHANNELS:
        raise AudioError(f"{name} has {channels} channels", f"Use 1 to {MAX_CHANNELS} channels.")
