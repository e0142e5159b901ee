"""The least that a program with YAMNet does: it reads 16 kHz mono, and decides every 0.32 s.

    python yamnet_loop.py YAMNET.tflite pipe|mic

It runs as a script and imports nothing of Earmark, so that none of its cost is Earmark's.
"""

import sys
from collections.abc import Iterator

import numpy as np
from ai_edge_litert.interpreter import Interpreter

_RATE_HZ, _STEP_SAMPLES, _HEADER_BYTES = 16_000, 5_120, 44


def _from_pipe() -> Iterator[bytes]:
    sys.stdin.buffer.read(_HEADER_BYTES)
    while len(step := sys.stdin.buffer.read(2 * _STEP_SAMPLES)) == 2 * _STEP_SAMPLES:
        yield step


def _from_microphone() -> Iterator[bytes]:
    import pyaudio

    stream = pyaudio.PyAudio().open(_RATE_HZ, 1, pyaudio.paInt16, input=True)
    while True:
        yield stream.read(_STEP_SAMPLES, exception_on_overflow=False)


def _main(model: str, source: str) -> None:
    interpreter = Interpreter(model, num_threads=1)
    interpreter.allocate_tensors()
    (waveform,), (scores, *_) = interpreter.get_input_details(), interpreter.get_output_details()
    window = np.zeros(waveform["shape"], np.float32)
    for step in _from_microphone() if source == "mic" else _from_pipe():
        samples = np.frombuffer(step, "<i2") / np.float32(32_768)
        window = np.concatenate([window[_STEP_SAMPLES:], samples])
        interpreter.set_tensor(waveform["index"], window)
        interpreter.invoke()
        if (tags := interpreter.get_tensor(scores["index"])[0]).max() > 0.8:
            print(tags.argmax())


if __name__ == "__main__":
    _main(*sys.argv[1:])
