"""Clips as FLAC."""

import io
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from earmark.errors import DeliveryError
from earmark.support.arrays import Floats


@dataclass(frozen=True)
class ClipAudio:
    """Mono samples, full scale 1."""

    samples: Floats
    rate_hz: int
    onset_s: float = 0.0  # of its event


def encode_flac(audio: ClipAudio, start: datetime | None = None) -> bytes:
    import soundfile

    from earmark.recordings.metadata import guano_text

    buffer = io.BytesIO()
    try:
        with soundfile.SoundFile(buffer, "w", audio.rate_hz, 1, "PCM_16", format="FLAC") as file:
            if start:
                file.comment = guano_text(start)
            file.write(np.clip(audio.samples, -1, 1))
    except soundfile.LibsndfileError as error:
        cause = f"FLAC cannot hold audio at {audio.rate_hz} Hz"
        raise DeliveryError(cause, "Set input.rate_hz to a usual rate.") from error
    return buffer.getvalue()
