"""The process that records from PortAudio. The one module that imports PyAudio.

When a card is unplugged, PortAudio can loop for ever in a thread that nothing can cancel, printing
as it goes, or it can abort. Only a process of its own can be ended then. This runs as a script, and
imports neither Earmark nor NumPy, to stay small.

It writes a line of JSON that lists the inputs, reads a line that asks for one, and answers with a
line. Packets of float32 frames follow until its standard input closes.
"""

from __future__ import annotations

import json
import os
import queue
import signal
import struct
import sys
import threading

TYPE_CHECKING = False  # importing `typing` would take half a megabyte
if TYPE_CHECKING:
    from typing import Any, BinaryIO

PACKET_HEADER = struct.Struct("<I?")  # the bytes that follow, and whether audio was lost before
_PACKET_S = 0.04  # whole packets make a quarter of a step, so no decision waits for the next
_QUEUE_S = 4.0
_CLOSE_TIMEOUT_S = 1.0


def _say(output: BinaryIO, **message: object) -> None:
    output.write(json.dumps(message).encode() + b"\n")
    output.flush()


def _inputs(portaudio: Any) -> list[dict[str, Any]]:
    try:
        default = portaudio.get_default_input_device_info()["index"]
    except OSError:
        default = None
    found = map(portaudio.get_device_info_by_index, range(portaudio.get_device_count()))
    return [
        info | {"isDefault": info["index"] == default} for info in found if info["maxInputChannels"]
    ]


class _Recorder:
    """Passes one stream's audio from PortAudio's thread to the pipe."""

    def __init__(self, pyaudio: Any, portaudio: Any) -> None:
        self._pyaudio, self._portaudio = pyaudio, portaudio
        self._packets: queue.Queue[bytes] = queue.Queue(round(_QUEUE_S / _PACKET_S))
        self._has_lost = False

    def open(self, index: int, channels: int, rates_hz: list[int]) -> dict[str, object]:
        """At the first of the rates that the card has."""
        answer: dict[str, object] = {}
        for rate_hz in rates_hz:
            try:
                self._portaudio.open(
                    rate_hz,
                    channels,
                    self._pyaudio.paFloat32,
                    input=True,
                    input_device_index=index,
                    frames_per_buffer=round(_PACKET_S * rate_hz),
                    stream_callback=self._on_audio,
                )
            except OSError as error:
                answer = {"error": error.strerror or str(error), "code": error.errno}
                if error.errno != self._pyaudio.paInvalidSampleRate:
                    break
            else:
                return {"rate_hz": rate_hz}
        return answer

    def _on_audio(self, data: bytes, count: int, times: object, status: int) -> tuple[None, int]:
        """PortAudio's thread: it must only copy, as waiting loses audio and raising ends it."""
        self._has_lost |= bool(status & self._pyaudio.paInputOverflow)
        if self._packets.full():
            self._has_lost = True
        else:
            self._packets.put(PACKET_HEADER.pack(len(data), self._has_lost) + data)
            self._has_lost = False
        return None, self._pyaudio.paContinue

    def send(self, output: BinaryIO) -> None:
        while True:
            output.write(self._packets.get())
            output.flush()


def _main() -> None:
    # Ctrl-C and systemd signal the parent too, which ends its open events first.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # What a driver prints must not get among the audio.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    try:
        import pyaudio
    except ImportError as error:
        _say(output, missing=error.name or str(error))
        return
    portaudio = pyaudio.PyAudio()
    _say(output, inputs=_inputs(portaudio))
    if request := sys.stdin.readline():
        recorder = _Recorder(pyaudio, portaudio)
        _say(output, **recorder.open(**json.loads(request)))
        threading.Thread(target=recorder.send, args=[output], daemon=True).start()
        sys.stdin.read()
    closer = threading.Thread(target=portaudio.terminate, daemon=True)
    closer.start()
    closer.join(_CLOSE_TIMEOUT_S)
    os._exit(0)


if __name__ == "__main__":
    _main()
