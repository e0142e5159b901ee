"""Recordings in the lossy formats, as FFmpeg writes them."""

from collections.abc import Container
from pathlib import Path
from typing import Any

import av

from earmark.support.arrays import Floats

CODECS = {".m4a": "aac", ".mp3": "libmp3lame", ".opus": "libopus"}


def write_encoded(
    path: Path, samples: Floats, rate_hz: int, repeats: int = 1, lost: Container[int] = ()
) -> None:
    """Repeating the packets makes hours in seconds. Those numbered in `lost` leave a gap."""
    with av.open(path, "w") as file:
        stream: Any = file.add_stream(CODECS[path.suffix], rate_hz, layout="mono")
        stream.bit_rate = 64_000
        frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
        frame.sample_rate, frame.pts = rate_hz, 0
        packets = [*stream.encode(frame), *stream.encode(None)]
        first_ticks, packet_ticks = packets[0].pts, packets[1].duration
        for number, encoded in enumerate(packets * repeats):
            packet = av.Packet(bytes(encoded))
            packet.stream, packet.time_base = stream, encoded.time_base
            packet.pts = packet.dts = first_ticks + number * packet_ticks
            packet.duration = packet_ticks
            if number not in lost:
                file.mux(packet)
