"""Opens the input that the config describes, for `run` and `check` alike."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from earmark.audio.address import is_live, is_microphone, parse_address
from earmark.audio.signal_check import CheckedSource
from earmark.audio.source import Source
from earmark.config.schema import InputConfig
from earmark.errors import SettingError

if TYPE_CHECKING:
    from earmark.audio.microphone_array import MicrophoneArray
    from earmark.sources.stream import Stream


def _is_stream(settings: InputConfig) -> bool:
    return is_live(settings.source) and not is_microphone(settings.source)


def array_of(settings: InputConfig) -> "MicrophoneArray | None":
    """Return the input's checked array, if it has one."""
    if not settings.microphones_m:
        return None
    from earmark.audio.microphone_array import microphone_array

    array = microphone_array(settings.microphones_m, settings.microphones_turn_deg)
    listed = f"input.microphones_m lists {array.channel_count} channels"
    if settings.channel_count not in (None, array.channel_count):
        cause = f"{listed}, but channel_count is {settings.channel_count}"
        raise SettingError(cause, "Make them agree, or remove channel_count.")
    if (settings.channel or 0) > array.channel_count:
        cause = f"{listed}, so there is no channel {settings.channel}"
        raise SettingError(cause, f"Choose from 1 to {array.channel_count}.")
    return array


class Input:
    """One input, through all its openings. Only the native library in use is imported."""

    def __init__(self, settings: InputConfig) -> None:
        self._settings, self.array = settings, array_of(settings)
        self._stream = _stream(settings) if _is_stream(settings) else None

    def recorded_on(self) -> date | None:
        """The day that a recording gives, if this is one."""
        if is_live(self._settings.source):
            return None
        from earmark.recordings.start_time import start_time

        start = start_time(Path(self._settings.source))
        return start.date() if start else None

    def open(self) -> Source:
        settings = self._settings
        if self._stream:
            return self._stream.open()
        if is_microphone(settings.source):
            from earmark.sources.microphone import MicrophoneSource

            wanted = settings.source.partition(":")[2].strip()
            return MicrophoneSource(
                wanted,
                settings.rate_hz,
                settings.channel,
                settings.channel_count,
                settings.name,
                self.array.channel_count if self.array else None,
            )
        from earmark.recordings.inputs import open_recording

        source = open_recording(path := Path(settings.source))
        # A pipe may never end, and health reports on it meanwhile. It checks an array's channels.
        is_checked = path.is_file() and not self.array
        return CheckedSource(source, settings.channel) if is_checked else source


def _stream(settings: InputConfig) -> "Stream":
    from earmark.sources.stream import Stream
    from earmark.sources.trust import Trust

    address = parse_address(settings.source, settings.name)
    if address.scheme == "rtsps" and settings.rtsp_transport == "udp":
        fix = "Remove input.rtsp_transport, or use rtsp://."
        raise SettingError("Over UDP, the audio of an rtsps:// stream would not be encrypted", fix)
    return Stream(address, Trust(settings.ca_file, settings.verify), settings.rtsp_transport)
