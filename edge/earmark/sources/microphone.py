"""Chooses a microphone, its rate and its channels, and gives its audio."""

import logging
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

from earmark.audio.convert import Resampler
from earmark.audio.ring import CaptureBuffer
from earmark.audio.source import MAX_CHANNELS, POLL_S, STALL_S, Block, check_format
from earmark.errors import AudioError, SettingError
from earmark.sources.capture_process import CaptureProcess
from earmark.sources.sound_card import SoundCard
from earmark.support.arrays import Floats
from earmark.support.clock import uptime_s
from earmark.support.extras import needs_extra

_log = logging.getLogger(__name__)

# A sound server or ALSA's converter claims this many channels or more, whatever is behind it.
_CLAIMED_CHANNELS = 32
# The inputs of a larger card are mostly unused, and would drown the average.
_MOST_AVERAGED_CHANNELS = 16
_USUAL_RATES_HZ = (8_000, 16_000, 32_000, 44_100, 48_000, 96_000, 192_000, 250_000, 384_000)
_CARD_NUMBER = re.compile(r"\s*\(hw:\d+,\d+\)$")
_SEE_DEVICES = "`earmark devices` lists the inputs."
_FIXES = {  # by PortAudio's error code
    -9998: "Set input.channel_count to a number of channels that it has.",
    -9997: "Set input.rate_hz to a rate that it has.",
    -9985: "Stop any program that holds it, or choose another.",
}


@dataclass(frozen=True)
class InputDevice:
    """One of PortAudio's inputs. `claimed_channels` is set if its true number is unknown."""

    index: int
    name: str
    rate_hz: int
    channels: int
    is_default: bool = False
    claimed_channels: int | None = None


_OPENING = threading.Lock()
_OPEN_CARDS: list[tuple[InputDevice, SoundCard]] = []


def _inputs(process: CaptureProcess) -> list[InputDevice]:
    answer, devices = process.answer(), []
    with needs_extra("mic", "A microphone", first="`sudo apt install portaudio19-dev`, then "):
        if "missing" in answer:
            raise ImportError(name=answer["missing"])
    for info in answer["inputs"]:
        name, channels, claimed = info["name"], info["maxInputChannels"], None
        if channels >= _CLAIMED_CHANNELS and not _CARD_NUMBER.search(name):
            channels, claimed = 2, channels
        rate_hz = round(info["defaultSampleRate"])
        devices.append(
            InputDevice(info["index"], name, rate_hz, channels, info["isDefault"], claimed)
        )
    return devices


def list_inputs() -> list[InputDevice]:
    with closing(CaptureProcess()) as process:
        return _inputs(process)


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


def channels_to_open(device: InputDevice, channel: int | None, count: int | None) -> int:
    """Enough to reach `channel`, unless the user has given their `count`."""
    most = min(device.claimed_channels or device.channels, MAX_CHANNELS)
    if (wanted := count or channel or 1) > most:
        cause = f"The microphone {device.name!r} has no channel {wanted}"
        raise SettingError(cause, f"Choose from 1 to {most}.")
    if count:
        return count
    if device.claimed_channels:
        # A sound server has a layout for each even number. Asked for one channel, it mixes.
        return min(most, wanted + wanted % 2)
    return most if channel or most <= _MOST_AVERAGED_CHANNELS else 2


def _rates_to_try(wanted_hz: int, default_hz: int) -> list[int]:
    """The nearest above comes next, as it loses nothing and costs least."""
    rates_hz = {wanted_hz, default_hz, *_USUAL_RATES_HZ}
    return sorted(rates_hz, key=lambda hz: (hz < wanted_hz, abs(hz - wanted_hz)))


class MicrophoneSource:
    """Gives `rate_hz` even from a card that lacks it. `name` is shown in place of the card's.

    An array's `listed_channels` are asked of a sound server, whereas a card gives all that it has.
    It shares a card that another input has open. Each card has a process of its own, so PortAudio
    finds one that is plugged in again while the others go on.
    """

    live, wanted_frames = True, 0

    def __init__(
        self,
        wanted: str = "",
        rate_hz: int | None = None,
        channel: int | None = None,
        channel_count: int | None = None,
        name: str | None = None,
        listed_channels: int | None = None,
    ) -> None:
        # Listing the cards opens each for a moment, which would make it busy for another opening.
        with _OPENING, ExitStack() as unused:
            process = unused.enter_context(closing(CaptureProcess()))
            listed = _inputs(process)
            _OPEN_CARDS[:] = [(device, card) for device, card in _OPEN_CARDS if card.is_working]
            # A card that is open is not listed.
            known = {each.name: each for each, _ in _OPEN_CARDS}
            known |= {each.name: each for each in listed if each.name not in known}
            device = choose_input(list(known.values()), wanted)
            self.name = name or f"microphone {device.name!r}"
            self.rate_hz = rate_hz or device.rate_hz
            if listed_channels:
                channel = min(listed_channels, device.claimed_channels or device.channels)
            self._channels = self._kept = channels_to_open(device, channel, channel_count)
            if listed_channels and device.claimed_channels and not channel_count:
                self._kept = min(self._channels, listed_channels)
            check_format(self.name, self.rate_hz, self._channels)
            self._buffer = CaptureBuffer(self.rate_hz, self._kept)
            if card := self._join(device):
                self._card = card
                return
            self._card = self._open(
                process, next((x for x in listed if x.name == device.name), None)
            )
            _OPEN_CARDS.append((device, self._card))
            unused.pop_all()

    def _join(self, device: InputDevice) -> SoundCard | None:
        for each, card in _OPEN_CARDS:
            if (each.name, card.channels) == (device.name, self._channels):
                self._convert_from(card.rate_hz)
                if card.add(self._take):
                    return card
        return None

    def _open(self, process: CaptureProcess, device: InputDevice | None) -> SoundCard:
        if device is None:
            cause = f"Cannot open {self.name}: another input has other channels of it open"
            raise AudioError(cause, "Give each of its inputs the same channel_count.")
        rates_hz = _rates_to_try(self.rate_hz, device.rate_hz)
        answer = process.ask(index=device.index, channels=self._channels, rates_hz=rates_hz)
        if "error" in answer:
            fix = _FIXES.get(answer["code"], "Plug it in again, or choose another.")
            raise AudioError(f"Cannot open {self.name}: {answer['error']}", f"{fix} {_SEE_DEVICES}")
        self._convert_from(answer["rate_hz"])
        return SoundCard(process, answer["rate_hz"], self._channels, self._take)

    def _convert_from(self, card_hz: int) -> None:
        if card_hz != self.rate_hz:
            message = "Converting from %d Hz, since %s cannot record at %d Hz.%s"
            limit = f" It hears nothing above {card_hz // 2} Hz." if card_hz < self.rate_hz else ""
            _log.warning(message, card_hz, self.name, self.rate_hz, limit)
        self._resampler = Resampler(card_hz, self.rate_hz, self._channels)

    def _take(self, frames: Floats, has_lost: bool) -> None:
        self._buffer.write(self._resampler.push(frames)[:, : self._kept], overflowed=has_lost)

    def blocks(self) -> Iterator[Block]:
        fix = f"Check its cable and power. {_SEE_DEVICES}"
        while True:
            has_ended = self._card.has_crashed
            block = self._buffer.read(POLL_S, self.wanted_frames)
            if not len(block.frames) and has_ended:
                raise AudioError(f"The sound driver of {self.name} crashed", fix)
            if not len(block.frames) and uptime_s() - self._buffer.written_at_s > STALL_S:
                raise AudioError(f"Nothing has come from {self.name} for {STALL_S:.0f} s", fix)
            yield block

    def close(self) -> None:
        self._card.remove(self._take)
