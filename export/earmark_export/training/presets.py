"""The three settings of the YOHO paper's section 3, for its own network."""

from dataclasses import dataclass

from earmark.features.log_mel import FrontEnd


@dataclass(frozen=True)
class Preset:
    front_end: FrontEnd
    window_frames: int
    regularized: bool  # L2 and spatial dropout
    spec_augment: bool
    batch_scenes: int = 32


_WIDE = FrontEnd(44_100, 1_764, 441, 2_048, bands=40, low_hz=0, high_hz=22_050)

PRESETS = {
    "music-speech": Preset(FrontEnd(), 801, regularized=False, spec_augment=False),
    "tut": Preset(_WIDE, 257, regularized=True, spec_augment=True),
    "urban-sed": Preset(_WIDE, 1_001, regularized=True, spec_augment=False),
}
