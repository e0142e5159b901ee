"""A change from the Settings tab. It holds only what was touched, so windows do not collide."""

from collections.abc import Mapping
from typing import Any

from msgspec import UNSET, UnsetType, field
from msgspec.structs import asdict

from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import CalibrationDb, Section
from earmark.detectors.class_names import known_names
from earmark.errors import SettingError
from earmark.messages.commands import MAX_SPANS, flatten, unflatten
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import DetectorSet
from earmark.settings.stored import PageSettings
from earmark.support.names import check_known
from earmark.web.device.settings import by_input, labels_of, listened_for

# By an input's name, which is empty for the whole device, and a name from `flatten`.
_Flat = dict[tuple[str, str], Any]
_NO_PLACE = ("", "no place")
_CALIBRATION = "calibration"
_LEAST_LEVELS = {"min_level_dbfs": (-140, 0), "min_level_dba": (0, 200)}
_FIELD_NAMES = {
    "hours.listen": "Listen",
    "hours.latitude and hours.longitude": "the latitude and the longitude",
}


class InputChange(Section, frozen=True):
    """A number that is None is the config's again. `classes` replaces the whole choice."""

    listens_for: dict[str, bool] = field(default_factory=dict)
    classes: tuple[str, ...] | None = None
    thresholds: dict[str, float | None] = field(default_factory=dict)
    min_level_dbfs: dict[str, float | None] = field(default_factory=dict)
    min_level_dba: dict[str, float | None] = field(default_factory=dict)
    calibration_db: CalibrationDb | UnsetType | None = UNSET


class Change(Section, frozen=True):
    """`undo` is what the page had set before an earlier change, and after it."""

    inputs: dict[str, InputChange] = field(default_factory=dict)
    hours: tuple[str, ...] | None = None
    place: tuple[float | None, float | None] | UnsetType = UNSET
    resets: bool = False
    undo: tuple[PageSettings, PageSettings] | None = None


def apply_change(settings: SettingsOwner, change: Change) -> PageSettings:
    """Return what the page had set before."""

    def changed(page: PageSettings) -> PageSettings:
        # A calibration took a meter to make, so it is removed only on purpose.
        flat = _flat(PageSettings(calibrations=page.calibrations) if change.resets else page)
        if change.undo:
            before, after = map(_flat, change.undo)
            flat |= {x: before.get(x) for x in before | after if before.get(x) != after.get(x)}
        inputs = by_input(settings.current)
        check_known(change.inputs, list(inputs), "an input of this device")
        for name, own in change.inputs.items():
            flat |= {(name, key): value for key, value in _of_input(own, inputs[name]).items()}
        return _nested(flat | _of_hours(change))

    try:
        return settings.change_page(changed)
    except SettingError as error:
        cause, fix = error.cause, error.fix
        for key, name in _FIELD_NAMES.items():
            cause, fix = cause.replace(key, name), fix.replace(key, name)
        raise SettingError(cause, fix) from error


def _of_input(change: InputChange, detectors: DetectorSet) -> dict[str, Any]:
    named = [
        *change.listens_for,
        *(change.classes or ()),
        *{*change.thresholds, *change.min_level_dbfs, *change.min_level_dba} - {EVERY_CLASS},
    ]
    check_known(named, known_names(detectors.cards), "a class of this input")
    for label, threshold in change.thresholds.items():
        if threshold is not None and not 0 < threshold < 1:
            raise SettingError(f"The threshold of {label} is {threshold:g}", "Use 0.01 to 0.99.")
    flat: dict[str, Any] = {f"{label}.threshold": x for label, x in change.thresholds.items()}
    for name, (lowest, highest) in _LEAST_LEVELS.items():
        for label, level in getattr(change, name).items():
            if level is not None and not lowest <= level <= highest:
                cause = f"The least level of {label} is {level:g}"
                raise SettingError(cause, f"Use {lowest} to {highest}.")
            flat[f"{label}.{name}"] = level
    if change.calibration_db is not UNSET:
        flat[_CALIBRATION] = change.calibration_db
    if change.listens_for:
        labels, before = labels_of(detectors), listened_for(detectors)
        chosen = tuple(x for x in labels if change.listens_for.get(x, x in before))
        if not chosen:
            raise SettingError("No class is left to listen for", "To pause, set the hours.")
        flat["classes"] = () if len(chosen) == len(labels) else chosen
    return flat if change.classes is None else flat | {"classes": change.classes}


def _of_hours(change: Change) -> _Flat:
    flat: _Flat = {}
    if change.hours is not None:
        if len(change.hours) > MAX_SPANS:
            raise SettingError("There are too many hours", f"Give at most {MAX_SPANS} spans.")
        is_always = [span.casefold() for span in change.hours] == ["always"]
        flat["", "hours"] = () if is_always else change.hours
    if change.place is not UNSET:
        latitude, longitude = change.place
        if latitude is None and longitude is None:
            return flat | {("", "place"): None, _NO_PLACE: True}
        if latitude is None or longitude is None or abs(latitude) > 90 or abs(longitude) > 180:
            fix = "Give a latitude from -90 to 90 and a longitude from -180 to 180, or neither."
            raise SettingError("That is no place", fix)
        flat |= {("", "place"): change.place, _NO_PLACE: None}
    return flat


def _flat(page: PageSettings) -> _Flat:
    layers = {**page.inputs, "": page}
    flat = {(name, key): x for name, layer in layers.items() for key, x in flatten(layer).items()}
    flat |= {(name, _CALIBRATION): x for name, x in page.calibrations.items()}
    return flat | {_NO_PLACE: page.has_no_place or None}


def _nested(flat: Mapping[tuple[str, str], Any]) -> PageSettings:
    layers: dict[str, dict[str, Any]] = {}
    calibrations: dict[str, float] = {}
    for (name, key), value in flat.items():
        if value is not None and key == _CALIBRATION:
            calibrations[name] = value
        elif value is not None:
            layers.setdefault(name, {})[key] = value
    whole = asdict(unflatten(layers.pop("", {})))
    inputs = {name: unflatten(layer) for name, layer in layers.items()}
    has_no_place = bool(flat.get(_NO_PLACE))
    return PageSettings(
        **whole, inputs=inputs, has_no_place=has_no_place, calibrations=calibrations
    )
