"""Which sounds an alert is for: its classes, its inputs and its hours."""

from msgspec.structs import replace

from earmark.config.hours import Hours
from earmark.config.schema import AlertsConfig, HoursConfig
from earmark.delivery.sinks import HeardUntil
from earmark.detection import Detection
from earmark.errors import SettingError
from earmark.support.clock import is_clock_set, unix_s


class AlertChoice:
    """It is the `number`th of the config's alerts, from 0. Its user must hold a lock."""

    def __init__(self, config: AlertsConfig, number: int = 0, place: HoursConfig | None = None):
        self.config, self.number = config, number
        self._early: dict[str, Detection] = {}  # the open events that began outside the hours
        try:
            self._hours = Hours(replace(place or HoursConfig(), listen=config.hours))
        except SettingError as error:
            cause = error.cause.replace("hours.listen", "alerts.hours")
            raise SettingError(cause, error.fix) from error
        self._hours.include(unix_s())  # what this imports must not hold up an input

    def widen(self, alerts: tuple[AlertsConfig, ...]) -> None:
        """Add the classes that the alert has under new settings."""
        classes = (*self.config.classes, *alerts[self.number].classes)
        self.config = replace(self.config, classes=tuple(dict.fromkeys(classes)))

    def takes(self, event: Detection) -> bool:
        """It must see the end of each start that it has seen, and nothing that is held back."""
        if not event.is_start:
            self._early.pop(event.id, None)
        if not self.config.covers(event.label, event.input):
            return False
        if any(self._includes(event, x) for x in (event.onset_s, event.offset_s or event.onset_s)):
            return True
        if event.is_start:
            self._early[event.id] = event
        return False

    def take_early(self, heard_until: HeardUntil) -> list[Detection]:
        """Return, once, each start from before the hours whose sound has gone on into them."""
        due = [
            each
            for each in self._early.values()
            if each.input in heard_until
            and self._includes(each, max(each.onset_s, heard_until[each.input]))
        ]
        return [self._early.pop(each.id) for each in due]

    def _includes(self, event: Detection, at_uptime_s: float) -> bool:
        """A clock that was never set would be silent at the wrong hours, so it ignores them."""
        at_unix_s = event.clock.boot_unix_s + at_uptime_s
        return not is_clock_set(at_unix_s) or self._hours.include(at_unix_s)
