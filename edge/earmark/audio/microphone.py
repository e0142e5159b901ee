"""Capture through PortAudio. The one module that imports PyAudio."""

import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from earmark.audio.ring import CaptureBuffer
from earmark.audio.source import POLL_S, STALL_S, Block, check_format
from earmark.errors import AudioError, EarmarkError, SettingError
from earmark.extras import needs_extra
from earmark.native_log import native_output_hidden
from earmark.uptime import uptime_s

_BUFFER_S = 0.032
_CLOSE_TIMEOUT_S = 5.0
# A sound server claims 32 channels or more, whatever is behind it.
_MOST_REAL_CHANNELS = 16
_CARD_NUMBER = re.compile(r"\s*\(hw:\d+,\d+\)$")
_SEE_DEVICES = "`earmark devices` lists the inputs."


@dataclass(frozen=True)
class InputDevice:
    index: int
    name: str
    rate_hz: int
    channels: int
    is_default: bool = False


def _pyaudio() -> Any:
    with needs_extra("mic", "A microphone", first="`sudo apt install portaudio19-dev`, then "):
        import pyaudio
    return pyaudio


def _inputs(portaudio: Any) -> list[InputDevice]:
    try:
        default = portaudio.get_default_input_device_info()["index"]
    except OSError:
        default = None
    found = map(portaudio.get_device_info_by_index, range(portaudio.get_device_count()))
    return [
        InputDevice(
            info["index"],
            info["name"],
            round(info["defaultSampleRate"]),
            channels if channels <= _MOST_REAL_CHANNELS else 2,
            info["index"] == default,
        )
        for info in found
        if (channels := info["maxInputChannels"])
    ]


def list_inputs() -> list[InputDevice]:
    pyaudio = _pyaudio()
    with native_output_hidden():
        portaudio = pyaudio.PyAudio()
        try:
            return _inputs(portaudio)
        finally:
            portaudio.terminate()


def choose_input(devices: Sequence[InputDevice], wanted: str) -> InputDevice:
    """By name or part of one. A card number in it only breaks ties, as it changes at each boot."""
    if not devices:
        raise AudioError(
            "No microphone was found",
            "Plug one in, and check that this user is in the group `audio` and that no other "
            "program holds it. `--input FILE` needs none.",
        )
    if not wanted:
        return next((device for device in devices if device.is_default), devices[0])
    part = _CARD_NUMBER.sub("", wanted).casefold()
    matches = [device for device in devices if device.name.casefold() == wanted.casefold()]
    matches = matches or [device for device in devices if part in device.name.casefold()]
    names = ", ".join(repr(device.name) for device in matches or devices)
    if not matches:
        raise AudioError(f"No microphone is named {wanted!r}", f"Plug it in, or use: {names}.")
    if len(matches) > 1:
        raise SettingError(f"{wanted!r} fits several microphones", f"Name one of: {names}.")
    return matches[0]


class MicrophoneSource:
    live = True

    def __init__(self, wanted: str = "", rate_hz: int | None = None) -> None:
        pyaudio = _pyaudio()
        self._overflow_flag, self._go_on = pyaudio.paInputOverflow, (None, pyaudio.paContinue)
        with native_output_hidden():
            # A new instance also lists the devices anew.
            self._portaudio = pyaudio.PyAudio()
            try:
                self._open(choose_input(_inputs(self._portaudio), wanted), rate_hz)
            except BaseException:
                self._portaudio.terminate()
                raise

    def _open(self, device: InputDevice, rate_hz: int | None) -> None:
        self.name = f"microphone {device.name!r}"
        self.rate_hz = rate_hz or device.rate_hz
        self._channels = device.channels
        check_format(self.name, self.rate_hz, self._channels)
        self._buffer = CaptureBuffer(self.rate_hz, self._channels)
        try:
            self._stream = self._portaudio.open(
                self.rate_hz,
                self._channels,
                _pyaudio().paFloat32,
                input=True,
                input_device_index=device.index,
                frames_per_buffer=round(_BUFFER_S * self.rate_hz),
                stream_callback=self._on_audio,
            )
        except OSError as error:
            raise AudioError(
                f"Cannot open the {self.name} at {self.rate_hz} Hz: {error.strerror or error}",
                f"Stop any program that holds it, or choose another. {_SEE_DEVICES}",
            ) from error

    def _on_audio(self, data: bytes, count: int, times: object, status: int) -> tuple[None, int]:
        """PortAudio's thread: it must only copy, as waiting loses audio and raising ends it."""
        frames = np.frombuffer(data, np.float32).reshape(-1, self._channels)
        self._buffer.write(frames, overflowed=bool(status & self._overflow_flag))
        return self._go_on

    def blocks(self) -> Iterator[Block]:
        while True:
            block = self._buffer.read(POLL_S)
            if not len(block.frames) and uptime_s() - self._buffer.written_at_s > STALL_S:
                raise AudioError(
                    f"The {self.name} has sent nothing for {STALL_S:.0f} s",
                    f"Check its cable and power. {_SEE_DEVICES}",
                )
            yield block

    def close(self) -> None:
        # ALSA can hang for ever on a device that has been unplugged.
        closer = threading.Thread(target=self._portaudio.terminate, daemon=True)
        with native_output_hidden():
            closer.start()
            closer.join(_CLOSE_TIMEOUT_S)
        if closer.is_alive():
            raise EarmarkError(
                f"The sound driver hangs on closing the {self.name}",
                "Start Earmark again; the systemd unit does so by itself.",
            )
