"""The device's health, from that of its inputs and its delivery."""

import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from msgspec import UNSET
from msgspec.structs import asdict, replace

from earmark.delivery.losses import Losses
from earmark.delivery.sinks import Backlog
from earmark.device.input_health import InputHealth
from earmark.messages.common import timestamp
from earmark.messages.health import HealthMessage, InputReport, State
from earmark.messages.settings import EffectiveSettings
from earmark.mqtt.broker import Broker
from earmark.support.clock import read_clock, uptime_s
from earmark.support.names import printable
from earmark.version import VERSION

# The device has the first of these that any input has, so that no fault is hidden.
_WORST_FIRST: tuple[State, ...] = (
    *("no_input", "stalled", "silent", "starting", "listening", "resting", "stopped"),
)
_AUDIO_WAS_DROPPED = "Audio was dropped. Check the load on the device, and the input's connection."
_UNDONE_FILE = "upgrade-undone.txt"  # the installer leaves it in the version that it goes back to
_AFTER_UNDOING = "See why with `sudo earmark-upgrade status`, and run the installer again."


class HealthMonitor:
    """Puts the `health` message together, on whichever thread asks.

    With `lists_inputs`, which is for `[[inputs]]`, the message also has each input's own report.
    """

    def __init__(
        self,
        device: str,
        inputs: Sequence[InputHealth],
        settings: Callable[[], EffectiveSettings],
        lists_inputs: bool = False,
        losses: Losses | None = None,
        broker: Broker | None = None,
    ) -> None:
        self._device, self._inputs, self._settings = device, inputs, settings
        self._lists_inputs, self._broker = lists_inputs, broker
        self._has_stopped = False
        self._undone = _undone_upgrade()
        self._losses, self._noting = losses or Losses(None), threading.Lock()
        # A device's only input keeps its count whatever it is called.
        self._names = [each.report().input if lists_inputs else "" for each in inputs]
        for name, each in zip(self._names, inputs, strict=True):
            each.resume(self._losses.lost_audio(name))

    def note_stop(self) -> None:
        self._has_stopped = True

    def health(self, delivery: Backlog) -> HealthMessage:
        reports = [self._report(number) for number in range(len(self._inputs))]
        fields = asdict(_combined(reports) if self._lists_inputs else reports[0])
        fields["problems"] += map(printable, delivery.problems)
        # Going back restarts the device, so only the file's removal can be news.
        self._undone = self._undone and _undone_upgrade()
        fields["problems"] += self._undone
        fields["healthy"] &= not fields["problems"]
        clock = read_clock()
        return HealthMessage(
            device=self._device,
            time=timestamp(clock.boot_unix_s + uptime_s()),
            clock_synced=clock.synced,
            version=VERSION,
            certificate_expires=(self._broker and self._broker.expiry.soonest()) or UNSET,
            outbox_depth=delivery.events_waiting,
            outbox_lost=delivery.events_lost,
            clips_lost=delivery.clips_lost,
            clips_expired=delivery.clips_expired,
            clips_waiting=delivery.clips_waiting,
            alerts_lost=delivery.alerts_lost,
            alerts_waiting=delivery.alerts_waiting,
            paused=any(each.is_switched_off for each in self._inputs),
            settings=self._settings(),
            inputs=reports if self._lists_inputs else UNSET,
            **fields,
        )

    def _report(self, number: int) -> InputReport:
        report = self._inputs[number].report(self._has_stopped)
        with self._noting:
            lost = self._inputs[number].lost_audio()
            is_problem = self._losses.note_audio(self._names[number], lost, self._has_stopped)
        if is_problem:
            return replace(report, healthy=False, problems=[*report.problems, _AUDIO_WAS_DROPPED])
        return report


def _undone_upgrade() -> list[str]:
    try:
        what = Path(sys.prefix, _UNDONE_FILE).read_text(errors="replace")
    except OSError:
        return []
    return [f"{printable(what)} {_AFTER_UNDOING}"]


def _combined(reports: Sequence[InputReport]) -> InputReport:
    """A recording that has ended no longer counts towards the state."""

    def once_each(texts: Sequence[str]) -> str:
        return ",".join(dict.fromkeys(",".join(texts).split(",")))

    going = [each for each in reports if each.state != "stopped"] or reports
    levels_dbfs = [x.input_level_dbfs for x in going if x.input_level_dbfs is not None]
    return InputReport(
        input=",".join(each.input for each in reports),
        state=min((each.state for each in going), key=_WORST_FIRST.index),
        healthy=all(each.healthy for each in going),
        problems=[f"{each.input}: {problem}" for each in reports for problem in each.problems],
        input_level_dbfs=max(levels_dbfs, default=None),
        silence_s=max(each.silence_s for each in going),
        overruns=sum(each.overruns for each in reports),
        lost_audio_s=round(sum(each.lost_audio_s for each in reports), 3),
        load=round(sum(each.load for each in going), 4),
        clips_withheld=sum(each.clips_withheld for each in reports),
        model=once_each([each.model for each in reports]),
        model_sha256=once_each([each.model_sha256 for each in reports]),
        accelerator=once_each([each.accelerator for each in reports]),
    )
