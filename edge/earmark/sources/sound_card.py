"""A sound card that is being recorded from, on behalf of one input or several."""

import threading
from collections.abc import Callable

import numpy as np

from earmark.audio.source import STALL_S
from earmark.sources.capture_process import CaptureProcess
from earmark.support.arrays import Floats
from earmark.support.clock import uptime_s

# Takes frames, and whether audio was lost before them. It must not wait.
Reader = Callable[[Floats, bool], None]


class SoundCard:
    """ALSA lets only one program open a card, so each packet is passed to all its readers."""

    def __init__(self, process: CaptureProcess, rate_hz: int, channels: int, first: Reader) -> None:
        self._process = process
        self.rate_hz, self.channels = rate_hz, channels
        self._readers = [first]
        self._lock = threading.Lock()
        self._heard_at_s = uptime_s()
        self._thread = threading.Thread(target=self._pass_on, name="capture", daemon=True)
        self._thread.start()

    @property
    def has_crashed(self) -> bool:
        return not self._thread.is_alive()

    @property
    def is_working(self) -> bool:
        is_fresh = uptime_s() - self._heard_at_s <= STALL_S
        return is_fresh and bool(self._readers) and not self.has_crashed

    def _pass_on(self) -> None:
        for data, has_lost in self._process.packets():
            self._heard_at_s = uptime_s()
            frames = np.frombuffer(data, np.float32).reshape(-1, self.channels)
            for reader in self._readers:
                reader(frames, has_lost)

    def add(self, reader: Reader) -> bool:
        """False if the card is closing, or has failed."""
        with self._lock:
            if is_working := self.is_working:
                self._readers = [*self._readers, reader]
            return is_working

    def remove(self, reader: Reader) -> None:
        """The last one closes the card."""
        with self._lock:
            before, self._readers = self._readers, [x for x in self._readers if x != reader]
            was_last = before == [reader]
        if was_last:
            self._process.close(self._thread)
