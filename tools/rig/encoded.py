"""Recordings in the lossy formats, as FFmpeg writes them."""

from collections.abc import Callable, Container, Mapping
from pathlib import Path
from typing import Any

import av
import numpy as np

from earmark.support.arrays import Floats

CODECS = {".m4a": "aac", ".mp3": "libmp3lame", ".opus": "libopus"}
CODECS |= {".aac": "aac", ".mka": "aac", ".webm": "libopus", ".wma": "wmav2"}
_VIDEO_RATE_HZ = 5
# Else an AAC decoder makes up some noise, which differs from one reading to the next.
_CODEC_OPTIONS = {"aac_pns": "0"}


def write_encoded(
    path: Path,
    samples: Floats,
    rate_hz: int,
    repeats: int = 1,
    lost: Container[int] = (),
    codec: str | None = None,
    is_variable: bool = False,
    **options: str,
) -> None:
    """Repeating the packets makes hours in seconds. Those numbered in `lost` leave a gap.

    `is_variable` is for an MP3's bit rate. `options` are for FFmpeg's muxer.
    """
    with av.open(path, "w", options=options) as file:
        stream: Any = file.add_stream(codec or CODECS[path.suffix], rate_hz, layout="mono")
        stream.options, stream.bit_rate = dict(_CODEC_OPTIONS), 64_000
        if is_variable:
            stream.options |= {"abr": "1"}
        frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
        frame.sample_rate, frame.pts = rate_hz, 0
        packets = [*stream.encode(frame), *stream.encode(None)]
        first_ticks, packet_ticks = packets[0].pts, packets[1].duration
        for number, encoded in enumerate(packets * repeats):
            packet = av.Packet(bytes(encoded))
            packet.stream, packet.time_base = stream, encoded.time_base
            packet.pts = packet.dts = first_ticks + number * packet_ticks
            packet.duration, packet.is_keyframe = packet_ticks, True
            if number not in lost:
                file.mux(packet)


def write_video(
    path: Path,
    samples: Floats | None,
    rate_hz: int,
    codec: str = "aac",
    stamp_s: Callable[[float], float] = float,
    tags: Mapping[str, str] | None = None,
    **options: str,
) -> None:
    """A camera's file, with a picture from time 0. `stamp_s` gives each moment's time stamp."""
    options |= {"movflags": "use_metadata_tags"} if tags else {}
    with av.open(path, "w", options=options) as file:
        file.metadata.update(tags or {})
        video: Any = file.add_stream(
            "libvpx" if path.suffix == ".webm" else "mpeg4", _VIDEO_RATE_HZ
        )
        video.width = video.height = 16
        packets = []
        if samples is not None:
            audio: Any = file.add_stream(codec, rate_hz, dict(_CODEC_OPTIONS), layout="mono")
            frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
            frame.sample_rate, frame.pts = rate_hz, 0
            packets = [*audio.encode(frame), *audio.encode(None)]
            for packet in packets:
                moment_s = float(packet.pts * packet.time_base)
                packet.pts = packet.dts = round(stamp_s(moment_s) / packet.time_base)
        length_s = 1 if samples is None else stamp_s(len(samples) / rate_hz)
        for number in range(round(length_s * _VIDEO_RATE_HZ)):
            picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            picture.pts = number
            packets += video.encode(picture)
        packets += video.encode(None)
        file.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
