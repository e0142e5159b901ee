"""Where an input's microphones are, and the arrays that are known by name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from earmark.errors import SettingError
from earmark.support.arrays import Floats
from earmark.support.names import suggest

MAX_MICROPHONES = 16
MIN_SPACING_M, MAX_WIDTH_M = 0.01, 1.0
_LINE_THICKNESS = 0.1  # of its length. A thinner array cannot tell its two faces apart.
_SETTING = "input.microphones_m"

Places = Sequence[Sequence[float]]

# Each channel's [right, forward], which are the x and y of its source.
KNOWN_ARRAYS: dict[str, Places] = {
    # The spacing is that of the maker's voice-engine.
    "respeaker-2-mic-hat": ((-0.029, 0), (0.029, 0)),
    # ODAS's respeaker_4_mic_array.cfg
    "respeaker-4-mic-hat": ((-0.0405, 0), (0, 0.0405), (0.0405, 0), (0, -0.0405)),
    # ODAS's respeaker_6_mic_array.cfg. The last two channels are what is being played.
    "respeaker-6-mic-hat": (
        *((-0.0232, 0.0401), (-0.0463, 0), (-0.0232, -0.0401)),
        *((0.0232, -0.0401), (0.0463, 0), (0.0232, 0.0401), (), ()),
    ),
    # The maker's odas.cfg. The first channel is processed speech, and the last is being played.
    "respeaker-usb-4-mic": ((), (-0.032, 0), (0, -0.032), (0.032, 0), (0, 0.032), ()),
    # What the board reports as AEC_MIC_ARRAY_GEO. The first two channels are processed.
    "respeaker-xvf3800": (
        (),
        (),
        (0.033, -0.033),
        (0.033, 0.033),
        (-0.033, 0.033),
        (-0.033, -0.033),
    ),
}


@dataclass(frozen=True, eq=False)
class MicrophoneArray:
    """The microphones among an input's channels, as they are mounted."""

    channel_count: int
    channels: list[int]  # those that are microphones, counting from 0
    places_m: NDArray[np.float64]  # (microphones, 2): right and forward of their middle
    width_m: float
    line_deg: float | None  # the bearing of one end, if they are all in a line

    @property
    def lies_across(self) -> bool:
        """Whether it is a line that tells left from right, and not front from back."""
        return self.line_deg is not None and abs(np.sin(np.radians(self.line_deg))) > 0.7

    def describe(self) -> str:
        if self.line_deg is None:
            return f"{len(self.channels)} microphones give the bearing"
        sides = "left or right" if self.lies_across else "front or back"
        return f"{len(self.channels)} microphones in a line give only the side, {sides}"

    def pick(self, frames: Floats, name: str) -> Floats:
        """Return the microphones' channels. Other audio is refused, as its order is not known."""
        if (count := frames.shape[1]) != self.channel_count:
            fix = "List every channel in order, with [] for one that is no microphone."
            if count < self.channel_count:
                fix = "Record every channel. A USB ReSpeaker needs its six-channel firmware."
            has = "1 channel" if count == 1 else f"{count} channels"
            raise SettingError(f"{name} has {has}, but {_SETTING} lists {self.channel_count}", fix)
        return frames if len(self.channels) == count else frames[:, self.channels]


def microphone_array(given: str | Places, turn_deg: float = 0.0) -> MicrophoneArray:
    """Check the setting. `turn_deg` is how far clockwise of forward the array's own forward is."""
    places = _named(given) if isinstance(given, str) else given
    for number, place in enumerate(places, start=1):
        if len(place) == 1:
            fix = "Give [right, forward] in metres, or [] if it is no microphone."
            raise SettingError(f"{_SETTING} has only one number for channel {number}", fix)
    channels = [index for index, place in enumerate(places) if len(place)]
    if not 2 <= len(channels) <= MAX_MICROPHONES:
        fix = f"Give from 2 to {MAX_MICROPHONES}, and [] for each other channel."
        raise SettingError(f"The number of microphones in {_SETTING} is {len(channels)}", fix)
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    places_m = np.array([places[index] for index in channels]) @ np.array([[cos, -sin], [sin, cos]])
    places_m -= places_m.mean(axis=0)
    width_m = _checked_width_m(places_m, channels)
    _, (length, thickness), (along, _) = np.linalg.svd(places_m)
    is_line = thickness < _LINE_THICKNESS * length
    line_deg = float(np.degrees(np.arctan2(*along))) if is_line else None
    return MicrophoneArray(len(places), channels, places_m, width_m, line_deg)


def _named(name: str) -> Places:
    if places := KNOWN_ARRAYS.get(name.strip().lower()):
        return places
    fix = f"{suggest(name, list(KNOWN_ARRAYS))} Or list each channel's [right, forward]."
    raise SettingError(f"{_SETTING} names the unknown array {name!r}", fix)


def _checked_width_m(places_m: NDArray[np.float64], channels: list[int]) -> float:
    apart_m = np.linalg.norm(places_m[:, None] - places_m, axis=2).round(6)
    if (width_m := float(apart_m.max())) > MAX_WIDTH_M:
        raise SettingError(
            f"{_SETTING} puts microphones {width_m:.3g} m apart. The limit is {MAX_WIDTH_M:g} m",
            "Give metres, not centimetres: 4 cm is 0.04.",
        )
    np.fill_diagonal(apart_m, np.inf)
    if apart_m.min() < MIN_SPACING_M:
        first, second = (channels[x] + 1 for x in divmod(int(apart_m.argmin()), len(channels)))
        raise SettingError(
            f"{_SETTING} puts channels {first} and {second} less than {MIN_SPACING_M} m apart",
            "Give each microphone its own place, in metres: 4 cm is 0.04.",
        )
    return width_m
