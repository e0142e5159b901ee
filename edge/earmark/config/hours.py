"""When to listen: by the local clock, or around sunrise and sunset."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from earmark.config.schema import HoursConfig
from earmark.errors import SettingError

_MOMENT = (
    r"(?:(\d{1,2}):([0-5]\d)|(sunrise|sunset)(?:([+-])(?=\d+[hm])(?:(\d{1,2})h)?(?:(\d{1,3})m)?)?)"
)
_SPAN = re.compile(rf"{_MOMENT}(?:to|-|\u2013){_MOMENT}")
_FIX = 'Write it as "22:00 to 06:30" or "sunrise-1h to sunrise+2h30m".'
# "sunrise to 04:00" runs over midnight even in the north, where the summer sun is up by then.
_SMALL_HOURS = timedelta(hours=4)
_SOLSTICE_DAY = 21


@dataclass(frozen=True)
class _Moment:
    sun: str | None  # else the offset counts from midnight
    offset: timedelta

    @property
    def is_after_noon(self) -> bool:
        return self.sun == "sunset" if self.sun else self.offset >= timedelta(hours=12)


def _parse_span(text: str) -> tuple[_Moment, _Moment]:
    match = _SPAN.fullmatch("".join(text.lower().split()))
    wrong = SettingError(f"hours.listen has the span {text!r}", _FIX)
    if not match:
        raise wrong
    moments = []
    for hour, minute, sun, sign, hours, minutes in (match.groups()[:6], match.groups()[6:]):
        offset = timedelta(hours=int(hour or hours or 0), minutes=int(minute or minutes or 0))
        if offset > timedelta(hours=12 if sun else 24):
            raise wrong
        moments.append(_Moment(sun, -offset if sign == "-" else offset))
    start, end = moments
    if start == end or (start.sun and start.sun == end.sun and start.offset > end.offset):
        raise SettingError(f"The span {text!r} in hours.listen does not end after it starts", _FIX)
    return start, end


class Hours:
    """Says whether a moment lies in the hours for listening. It belongs to one thread."""

    def __init__(self, config: HoursConfig) -> None:
        self._spans = [_parse_span(text) for text in config.listen]
        self._place = (config.latitude, config.longitude)
        if None in self._place and any(moment.sun for span in self._spans for moment in span):
            raise SettingError(
                "hours.listen uses the sun, but the place is not known",
                "Set hours.latitude and hours.longitude, in degrees north and east.",
            )
        self._overnight = {span: self._is_overnight(*span) for span in self._spans}
        self._day: date | None = None
        self._intervals: list[tuple[float, float]] = []

    @property
    def are_limited(self) -> bool:
        return bool(self._spans)

    def include(self, unix_s: float) -> bool:
        if not self._spans:
            return True
        if (today := date.fromtimestamp(unix_s)) != self._day:
            self._day = today
            days = [today + timedelta(days=shift) for shift in range(-2, 2)]
            self._intervals = [self._interval(*span, day) for span in self._spans for day in days]
        return any(start_s <= unix_s < end_s for start_s, end_s in self._intervals)

    def _interval(self, start: _Moment, end: _Moment, day: date) -> tuple[float, float]:
        last_day = day + timedelta(days=self._overnight[start, end])
        return self._unix_s(start, day), self._unix_s(end, last_day)

    def _is_overnight(self, start: _Moment, end: _Moment) -> bool:
        """The answer holds all year: the season may make a span empty, but never a day long."""
        if not (start.sun or end.sun):
            return end.offset < start.offset
        if start.sun == "sunrise" and not end.sun and end.offset <= _SMALL_HOURS:
            return True
        if start.is_after_noon and not end.is_after_noon:
            return True
        days = (date(date.today().year, month, _SOLSTICE_DAY) for month in range(1, 13))
        return all(self._unix_s(end, day) <= self._unix_s(start, day) for day in days)

    def _unix_s(self, moment: _Moment, day: date) -> float:
        if not moment.sun:
            return (datetime.combine(day, time()) + moment.offset).timestamp()
        latitude, longitude = (degrees or 0.0 for degrees in self._place)
        sunrise_s, sunset_s = _daylight_unix_s(latitude, longitude, day)
        return (sunrise_s if moment.sun == "sunrise" else sunset_s) + moment.offset.total_seconds()


def _daylight_unix_s(latitude: float, longitude: float, day: date) -> tuple[float, float]:
    """In a polar night both are at noon; under the midnight sun they are 12 hours from it."""
    from astral import Observer, sun

    observer = Observer(latitude, longitude)
    local_noon_s = datetime.combine(day, time(12)).timestamp()
    noons = (sun.noon(observer, day + timedelta(days=shift)) for shift in (-1, 0, 1))
    noon = min(noons, key=lambda moment: abs(moment.timestamp() - local_noon_s))

    def horizon_s(direction: int) -> float:
        # Bisection, as astral's own sunrise raises near the poles and the date line.
        lit_s, dark_s = 0.0, 12 * 3600.0
        while dark_s - lit_s > 1:
            middle_s = (lit_s + dark_s) / 2
            moment = noon + timedelta(seconds=direction * middle_s)
            if sun.elevation(observer, moment, with_refraction=False) > -0.833:
                lit_s = middle_s
            else:
                dark_s = middle_s
        return noon.timestamp() + direction * lit_s

    return horizon_s(-1), horizon_s(1)
