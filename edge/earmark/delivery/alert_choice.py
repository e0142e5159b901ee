"""Which sounds an alert is for: its classes, its inputs and its hours."""

from datetime import date

from msgspec.structs import replace

from earmark.config.hours import Hours
from earmark.config.schema import AlertsConfig, HoursConfig
from earmark.detection import Detection
from earmark.errors import SettingError
from earmark.support.clock import unix_s

_FIRST_PLAUSIBLE_YEAR = 2024


def is_clock_set(time_unix_s: float) -> bool:
    return date.fromtimestamp(time_unix_s).year >= _FIRST_PLAUSIBLE_YEAR


class AlertChoice:
    """It is the `number`th of the config's alerts, from 0. Its user must hold a lock."""

    def __init__(self, config: AlertsConfig, number: int = 0, place: HoursConfig | None = None):
        self.config, self.number = config, number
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
        """A clock that was never set would be silent at the wrong hours, so it ignores them."""
        if not self.config.covers(event.label, event.input):
            return False
        onset_unix_s = event.clock.boot_unix_s + event.onset_s
        return not is_clock_set(onset_unix_s) or self._hours.include(onset_unix_s)
