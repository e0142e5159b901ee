"""Judges one canary by what it reports."""

import math

from earmark.messages.commands import ChangeMessage, Kind
from earmark.messages.common import OFFLINE
from earmark.messages.settings import offline_after_s
from earmark.mqtt.connection import Incoming
from earmark.support.clock import uptime_s
from earmark_host.fleet.roster import Device


class CanaryWatch:
    """Only a good report from after the watch passes a canary, so silence never does.

    `device` is as it was before the change, and its roster keeps it up to date.
    """

    def __init__(
        self,
        device: Device,
        kind: Kind,
        sha256: str | None,
        may_rest: bool,
        apply_within_s: float,
        watch_s: float,
    ) -> None:
        assert device.settings
        self._device, self._kind, self._sha256 = device, kind, sha256
        self._good_states = ("listening", "resting") if may_rest else ("listening",)
        self._old_problems = set(device.problems)
        self._apply_within_s, self._watch_s = apply_within_s, watch_s
        self._patience_s = offline_after_s(device.settings.health_interval_s)
        self._began_at_s = self._heard_at_s = uptime_s()
        self._applied_at_s = math.inf
        self._failure: str | None = None
        self.has_passed = False

    @property
    def has_applied(self) -> bool:
        return self._applied_at_s < math.inf

    def note_answer(self, report: ChangeMessage, is_decisive: bool, now_s: float) -> None:
        """Of several commands for one device, the strongest target's is decisive."""
        if report.outcome in ("rejected", "rolled_back"):
            self._fail(f"It {report.outcome.replace('_', ' ')} the change. {report.detail}")
        elif is_decisive and report.outcome == "outranked":
            self._fail(report.detail)
        elif is_decisive and report.outcome == "applied":
            self._applied_at_s = min(self._applied_at_s, now_s)

    def note(self, message: Incoming, now_s: float) -> None:
        if message.topic.endswith("/status"):
            # A device that restarts quickly enough says only that it is online again.
            is_offline = message.payload == OFFLINE
            self._fail("It went offline." if is_offline else "It restarted or reconnected.")
        elif message.topic.endswith("/health"):
            self._heard_at_s = now_s
            self._check_health(is_last=now_s >= self._applied_at_s + self._watch_s)

    def _check_health(self, is_last: bool) -> None:
        device = self._device
        new = [problem for problem in device.problems if problem not in self._old_problems]
        on_trial = device.settings.on_trial if device.settings else ()
        if device.state not in self._good_states:
            self._fail(f"It stopped listening ({device.state}). {' '.join(new)}".strip())
        elif new:
            self._fail(f"It has a new problem. {' '.join(new)}")
        elif not is_last:
            return
        elif not any(each.startswith(self._kind) for each in on_trial):
            self._fail("Another change has ended its trial.")
        elif self._sha256 and self._sha256 not in (device.model_sha256 or "").split(","):
            self._fail("It does not run the new model.")
        else:
            self.has_passed = True

    def _fail(self, why: str) -> None:
        self._failure = self._failure or why

    def failure(self, now_s: float) -> str | None:
        if now_s - self._heard_at_s > self._patience_s:
            self._fail(f"It has sent no health report for {self._patience_s:g} s.")
        if not self.has_applied and now_s - self._began_at_s > self._apply_within_s:
            self._fail(f"It did not apply the change within {self._apply_within_s:g} s.")
        return self._failure
