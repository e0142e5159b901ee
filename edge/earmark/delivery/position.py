"""Gives events the place where they began, and the device its time, from a GPS receiver."""

import logging
import math
import threading
from bisect import bisect_left
from collections import deque
from datetime import UTC, datetime

from msgspec.structs import replace

from earmark.delivery.gpsd import Place, Report, parse_gpsd_address, read_reports
from earmark.delivery.sinks import Backlog, HeardUntil, Sink, problems_among
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.support.backoff import Backoff
from earmark.support.clock import read_clock, set_gps_clock, unix_s, uptime_s

_log = logging.getLogger(__name__)

STALE_AFTER_S = 3.0  # receivers report at least once a second
FIRST_FIX_WAIT_S = 5.0
# A start can come long after its onset: `min_duration_s` goes up to 600.
_TRACK_S, _TRACK_STEP_S = 900.0, 0.2
_MAX_RECEIVERS = 16

_SILENCE_IS_A_FAULT_S = 20.0
_NO_FIX_IS_A_FAULT_S = 3_600.0  # longer than any tunnel

# GPS counts weeks in ten bits, so a receiver that guesses wrong is out by 1,024 of them.
_FIRST_UNIX_S = datetime(2026, 1, 1, tzinfo=UTC).timestamp()
_LAST_UNIX_S = _FIRST_UNIX_S + 1_024 * 7 * 86_400
_STEADY_FOR_S, _STEADY_WITHIN_S = 1.5, 0.5


class Track:
    """The places of the last minutes, by the uptime at which each was reported."""

    def __init__(self) -> None:
        self._points: deque[tuple[float, Place | None]] = deque(
            maxlen=round(_TRACK_S / _TRACK_STEP_S)
        )
        self._times: dict[str, float] = {}  # of each receiver's last fix
        self._receiver, self._fixed_at_s = "", -math.inf

    def add(self, report: Report, now_s: float) -> bool:
        """Return whether it is a new fix. Of several receivers, one is kept to while it works."""
        if report.receiver != self._receiver and now_s - self._fixed_at_s < STALE_AFTER_S:
            return False
        if report.place and not self._is_new(report):
            return False
        self._append(now_s, report.place)
        if report.place:
            self._receiver, self._fixed_at_s = report.receiver, now_s
        return bool(report.place)

    def _is_new(self, report: Report) -> bool:
        """A receiver may repeat its last fix for ever. Its date may be wrong, but must move."""
        if report.unix_s is None:
            return True
        if len(self._times) > _MAX_RECEIVERS:
            self._times.clear()
        before, self._times[report.receiver] = self._times.get(report.receiver), report.unix_s
        if before is None:
            return abs(report.unix_s - unix_s()) < STALE_AFTER_S
        return report.unix_s != before

    def interrupt(self, now_s: float) -> None:
        self._times.clear()
        self._append(now_s, None)

    def _append(self, now_s: float, place: Place | None) -> None:
        if self._points and self._points[-1][0] // _TRACK_STEP_S == now_s // _TRACK_STEP_S:
            self._points.pop()
        self._points.append((now_s, place))

    def place_at(self, at_s: float) -> Place | None:
        """Return what the nearest report said, unless that is too long before or after."""
        after = bisect_left(self._points, at_s, key=lambda point: point[0])
        around = (self._points[n] for n in (after - 1, after) if 0 <= n < len(self._points))
        time_s, place = min(around, key=lambda x: abs(x[0] - at_s), default=(math.inf, None))
        return place if abs(time_s - at_s) <= STALE_AFTER_S else None


class GpsClock:
    """Sets the device's clock from fixes whose dates are plausible and keep pace with uptime."""

    def __init__(self) -> None:
        self._candidate_unix_s = self._boot_unix_s = self._since_s = -math.inf
        self.is_implausible = False

    def note(self, fix_unix_s: float, now_s: float, is_guessed: bool = False) -> None:
        self.is_implausible = is_guessed or not _FIRST_UNIX_S <= fix_unix_s < _LAST_UNIX_S
        boot_unix_s = fix_unix_s - now_s
        if abs(boot_unix_s - self._candidate_unix_s) > _STEADY_WITHIN_S:
            self._candidate_unix_s, self._since_s = boot_unix_s, now_s
        is_believed = now_s - self._since_s >= _STEADY_FOR_S and not self.is_implausible
        # Small differences are the receiver's delay, and would only make the clock jitter.
        if is_believed and abs(boot_unix_s - self._boot_unix_s) > _STEADY_WITHIN_S:
            self._boot_unix_s = boot_unix_s
            set_gps_clock(boot_unix_s)


class Position(Sink):
    """Follows gpsd on a thread of its own. It is a sink only to show its faults in health."""

    def __init__(self, gpsd: str) -> None:
        self._name, self._address = gpsd.strip(), parse_gpsd_address(gpsd)
        self._track, self._clock, self._lock = Track(), GpsClock(), threading.Lock()
        self._open: dict[str, Place | None] = {}  # by the event's id
        self._began_at_s = self._reported_at_s = self._fixed_at_s = uptime_s()
        self._waited_until_s, self._waited_in_vain_s = -math.inf, 0.0
        self._fault = self._problem = ""
        self._settled, self._stopping = threading.Event(), threading.Event()
        threading.Thread(target=self._follow_gpsd, name="gpsd", daemon=True).start()

    def wait_for_first_fix(self) -> None:
        """Wait for a place and a time, or for gpsd to fail, but only in the run's first seconds."""
        if self._waited_until_s == -math.inf:
            asked_s = uptime_s()
            self._settled.wait(self._began_at_s + FIRST_FIX_WAIT_S - asked_s)
            # A wait for a time that never comes must not make the place stale.
            self._waited_until_s = max(asked_s, self._fixed_at_s)
            if self._fixed_at_s > self._began_at_s:
                self._waited_in_vain_s = uptime_s() - self._waited_until_s

    def place_at(self, at_s: float) -> Place | None:
        with self._lock:
            return self._track.place_at(at_s)

    def locate(self, event: Detection, is_ahead: bool = False) -> Detection:
        """Add the place at its onset, on the input's thread. An end gets its start's.

        A recording `is_ahead` of real time, and could be over before gpsd has answered.
        """
        if is_ahead:
            self.wait_for_first_fix()
        if event.is_start:
            now_s = uptime_s() - is_ahead * self._waited_in_vain_s
            at_s = min(max(event.onset_s, self._waited_until_s), now_s)
            place = self._open[event.id] = self.place_at(at_s)
        else:
            place = self._open.pop(event.id, None)
        if is_ahead and not event.clock.synced:
            event = replace(event, clock=read_clock())
        return replace(event, **place._asdict()) if place else event

    def _follow_gpsd(self) -> None:
        backoff = Backoff(0.5, 4)
        while not self._stopping.is_set():
            try:
                for report in read_reports(self._address, self._stopping):
                    self._take(report, uptime_s())
                    backoff.reset()
            except OSError as error:
                with self._lock:
                    self._track.interrupt(uptime_s())
                is_news, self._fault = not self._fault, error.strerror or str(error)
                if is_news and not self._stopping.is_set():
                    _log.warning("%s", self.silence())
                self._settled.set()
                self._stopping.wait(backoff.next_s())

    def _take(self, report: Report | None, now_s: float) -> None:
        self._reported_at_s, self._fault = now_s, ""
        with self._lock:
            if not (report and self._track.add(report, now_s)):
                return
        self._fixed_at_s = now_s
        if report.unix_s is not None:
            self._clock.note(report.unix_s, now_s, report.is_date_guessed)
        if report.unix_s is None or self._clock.is_implausible or read_clock().synced:
            self._settled.set()

    @property
    def is_answering(self) -> bool:
        return self._reported_at_s > self._began_at_s and not self._fault

    def silence(self) -> DeliveryError:
        """Say why no reports come."""
        cause = f"gpsd at {self._name} gives no position: {self._fault or 'no receiver reports'}"
        return DeliveryError(cause, "Check that gpsd runs, and has the receiver in its DEVICES.")

    def work(self, heard_until: HeardUntil) -> None:
        now_s, problem = uptime_s(), ""
        if now_s - self._reported_at_s > _SILENCE_IS_A_FAULT_S:
            problem = str(self.silence())
        elif now_s - self._fixed_at_s > _NO_FIX_IS_A_FAULT_S:
            problem = "The GPS receiver has had no fix for an hour. Check its antenna."
        elif self._clock.is_implausible and not read_clock().synced:
            problem = "The GPS receiver's date is wrong, so it sets no clock. Update its firmware."
        if problem and problem != self._problem and not self._fault:
            _log.warning("%s", problem)
        self._problem, self.backlog = problem, Backlog(problems=problems_among(problem))

    def close(self) -> None:
        self._stopping.set()
