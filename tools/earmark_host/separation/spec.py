"""The shape of an MRX, apart from TensorFlow."""

from typing import Annotated

import msgspec
from msgspec import Meta

STEMS = ("music", "speech", "sfx")

_Size = Annotated[int, Meta(ge=1, le=16_384)]


class MrxSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The defaults are the paper's."""

    sample_rate_hz: Annotated[int, Meta(ge=8_000, le=96_000)] = 44_100
    windows_samples: tuple[_Size, ...] = (1_024, 2_048, 8_192)
    hop_samples: _Size = 256
    width: Annotated[int, Meta(ge=2, le=2_048, multiple_of=2)] = 512
    lstm_layers: Annotated[int, Meta(ge=1, le=8)] = 3
    dropout: float = 0.4
    magnitude_exponent: float = 1.0
    local_cues: bool = False  # see `cues`
    adds_up: bool = False  # what the stems leave of the mixture is shared out, in training too
    conditioned: bool = False  # MRX-C: each stem's activity is joined to the magnitudes
    band_widths: tuple[_Size, ...] = ()  # of each level of `banded`, which is then the network

    def __post_init__(self) -> None:
        if any(w % self.hop_samples or w < 2 * self.hop_samples for w in self.windows_samples):
            raise ValueError("each window must be two or more whole hops")
        if self.band_widths and (
            len(self.band_widths) > 5 or any(w % 256 for w in self.windows_samples)
        ):
            raise ValueError("a banded MRX has at most five levels, and windows of 256 times n")


SIZES = {
    "full": MrxSpec(),
    # Compressed magnitudes let a short training see the quiet sources.
    "compact": MrxSpec(16_000, (512, 1_024, 2_048), 256, 128, 2, 0.0, 0.3, local_cues=True),
    "banded": MrxSpec(16_000, (512, 1_024, 2_048), 256, 192, 1, 0.0, band_widths=(48, 96, 128)),
}
