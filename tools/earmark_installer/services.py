"""Earmark's services: what each needs, and whether systemd shows that it has come up."""

import re
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from earmark_installer.system import File, InstallError, Layout, run

# The unit gives a device 180 s to be ready, and a microphone may appear some time after that.
_COME_UP_S = 210.0
# The watchdog ends a device with no audio after 120 s, which is no fault of the version's.
_LONGEST_DEAF_S = 90.0
_LOOK_EVERY_S = 0.5
_OFFLINE = "Not connected to the broker"  # as a device ends its status
_PROPERTIES = (
    "LoadState,ActiveState,SubState,Result,InvocationID,StatusText,"
    "WatchdogTimestampMonotonic,WatchdogUSec"
)


@dataclass(frozen=True)
class Service:
    name: str  # of its files in /etc/earmark
    unit: str
    user: str
    extra: str
    environment: str


DEVICE = Service("earmark", "earmark.service", "earmark", "mic", "environment")
HUB = {
    name: Service(name, f"earmark-{name}.service", "earmark-fleet", extra, f"{name}.environment")
    for name, extra in {"collector": "fleet", "dashboard": "fleet", "host": "host"}.items()
}
SERVICES = (DEVICE, *HUB.values())
GUARD = "earmark-upgrade.service"


def installed_services(layout: Layout) -> list[Service]:
    """Leave out one that is masked."""
    return [each for each in SERVICES if (layout.units / each.unit).is_file()]


def has_database(layout: Layout) -> bool:
    """Say whether the dashboard has one to show, either the default or one that is named for it."""
    dashboard = HUB["dashboard"]
    environment = File.read(layout.etc / dashboard.environment)
    is_named = environment and re.search(rb"(?m)^[^#\n]*--db", environment.content)
    return bool(is_named) or (layout.root / "var/lib" / dashboard.user / "fleet.db").exists()


@dataclass(frozen=True)
class TrialRules:
    """What the operator has asked of a trial."""

    length_s: float
    allows_offline: bool = False


@dataclass(frozen=True)
class Status:
    state: str = "inactive"
    invocation: str = ""  # which differs for each run
    text: str = ""
    fed_at: str | None = None  # it changes while audio arrives, if there is a watchdog
    has_failed: bool = False

    @property
    def is_stopped(self) -> bool:
        return self.state in ("inactive", "failed")

    @property
    def inputs_heard(self) -> int:
        """A device says this of an input at its first audio, also while it rests."""
        return self.text.count("Listening to ") if self.state == "active" else 0

    @property
    def is_offline(self) -> bool:
        return self.state != "active" or self.text.endswith(_OFFLINE)


class Systemd:
    """It starts nothing below a DESTDIR, or while an image is being built in a chroot."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.is_running = layout.is_real and Path("/run/systemd/system").is_dir()

    def control(self, verb: str, *arguments: str, check: bool = True) -> None:
        if self.is_running or (self._layout.is_real and verb in ("enable", "disable")):
            run("systemctl", verb, *arguments, check=check)

    def start(self, units: list[str]) -> None:
        """A unit that cannot be started shows that in its status."""
        for unit in units:
            self.control("start", "--no-block", unit, check=False)

    def stop(self, units: list[str]) -> None:
        for unit in units:
            if not self.status(unit).is_stopped:
                self.control("stop", unit)
            self.control("reset-failed", unit, check=False)

    def reload(self) -> None:
        self.control("daemon-reload")
        if self.is_running and Path("/run/udev/control").exists():
            run("udevadm", "control", "--reload-rules", check=False)
            run("udevadm", "trigger", "--subsystem-match=gpio", check=False)

    def watch_installer(self) -> None:
        """Start a process, outside this session, that undoes what a killed installer leaves."""
        if self.is_running:
            run("systemd-run", "--collect", self._layout.program, "recover")

    def status(self, unit: str) -> Status:
        if not self.is_running:
            return Status()
        lines = run("systemctl", "show", "--property", _PROPERTIES, unit).splitlines()
        shown = {key: value for key, _, value in (line.partition("=") for line in lines)}
        has_watchdog = shown["WatchdogUSec"] not in ("0", "infinity")
        return Status(
            shown["ActiveState"],
            # One that is waiting to start still has that of its last run.
            "" if shown["ActiveState"] == "inactive" else shown["InvocationID"],
            shown["StatusText"],
            shown["WatchdogTimestampMonotonic"] if has_watchdog else None,
            shown["Result"] != "success"
            or "auto-restart" in shown["SubState"]
            or shown["LoadState"] == "bad-setting",
        )

    def last_words(self, invocation: str) -> str:
        matches = (f"_SYSTEMD_INVOCATION_ID={invocation}", "+", f"INVOCATION_ID={invocation}")
        return run("journalctl", "--quiet", "--output=cat", "--lines=8", *matches, check=False)

    def settled(self, unit: str) -> Status:
        """Wait until a unit that is starting, or about to start again, is up or has failed."""
        deadline_s, first = time.monotonic() + _COME_UP_S, self.status(unit)
        status = first
        while status.state not in ("active", "failed") and time.monotonic() < deadline_s:
            if status.has_failed and status.invocation != first.invocation:
                break
            time.sleep(_LOOK_EVERY_S)
            status = self.status(unit)
            if status.is_stopped:
                break
        return status

    def try_out(
        self, inputs_wanted: Mapping[str, int], trial_s: float, online: Collection[str] = ()
    ) -> None:
        """Raise unless each of these units comes up, hears so many inputs, and stays up.

        Those in `online` must also connect to the broker.
        """
        dashboard = HUB["dashboard"].unit
        # It ends, and is started again, until the collector has made or migrated the database.
        trials = {
            unit: _Trial(count, trial_s, must_connect=unit in online, may_restart=unit == dashboard)
            for unit, count in inputs_wanted.items()
        }
        if HUB["collector"].unit not in trials and not has_database(self._layout):
            trials.pop(dashboard, None)
        while self.is_running and not all(each.has_passed for each in trials.values()):
            time.sleep(_LOOK_EVERY_S)
            for unit, trial in trials.items():
                if fault := trial.fault(self.status(unit)):
                    words = self.last_words(trial.invocation) if trial.invocation else ""
                    raise InstallError(f"{unit} {fault}\n{words}".strip())


class _Trial:
    """Follows one unit through its trial."""

    def __init__(
        self, inputs_wanted: int, trial_s: float, must_connect: bool, may_restart: bool
    ) -> None:
        self._inputs_wanted, self._trial_s = inputs_wanted, trial_s
        self._must_connect, self._may_restart = must_connect, may_restart
        self._began_at_s = time.monotonic()
        self._up_at_s: float | None = None
        self._halfway: Status | None = None
        self.invocation, self.has_passed = "", False

    def fault(self, status: Status) -> str | None:
        now_s = time.monotonic()
        self.invocation = self.invocation or status.invocation
        if status.has_failed or status.invocation != self.invocation:
            if self._may_restart and now_s - self._began_at_s < _COME_UP_S:
                self.invocation, self._up_at_s, self.has_passed = status.invocation, None, False
                return None
            return "stopped by itself." if self.invocation else "cannot be started."
        if status.state != "active" or status.inputs_heard < self._inputs_wanted:
            self._up_at_s, self._halfway, self.has_passed = None, None, False
            if now_s - self._began_at_s < _COME_UP_S:
                return None
            return f"did not come up listening. {status.text}" if status.text else "did not start."
        if self._up_at_s is None:
            self._up_at_s = now_s
        up_s = now_s - self._up_at_s
        if not status.inputs_heard:
            self.has_passed = up_s >= min(self._trial_s, _LONGEST_DEAF_S)
        elif up_s >= self._trial_s / 2:
            # A loop that hangs keeps its status. It no longer feeds the watchdog.
            self._halfway = self._halfway or status
            is_fed = status.fed_at is None or status.fed_at != self._halfway.fed_at
            self.has_passed = is_fed and up_s >= self._trial_s
            if not is_fed and up_s > self._trial_s + _COME_UP_S:
                return "began to listen, and then heard nothing."
        if self._must_connect and status.is_offline:
            self.has_passed = False
            # The watchdog would end a deaf device first, and hide the cause.
            if up_s > (self._trial_s + _COME_UP_S if status.inputs_heard else _LONGEST_DEAF_S):
                return "did not connect to the broker again. To do without that, set OFFLINE=1."
        return None
