"""Reads a config file or a shipped profile."""

import contextlib
import logging
import os
import re
import tomllib
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import msgspec

from earmark.audio.address import is_live
from earmark.config.inputs import check_inputs
from earmark.config.schema import (
    CONFIG_VERSION,
    MAX_INPUTS,
    AlertsConfig,
    Config,
    LampConfig,
    LampSide,
    NamedInputConfig,
    PatternName,
    RuleConfig,
    Section,
    Urgency,
)
from earmark.errors import DataError, SettingError
from earmark.inference.store import DOWNLOADED_NAMES, shipped_names
from earmark.support.names import suggest
from earmark.tables.text import read_text

_log = logging.getLogger(__name__)

PROFILES = Path(__file__).parent.parent / "profiles"
MAX_CONFIG_BYTES = 2**20
_SEE_DOCS = "docs/configuration.md lists the settings."
_PLACES_FIX = (
    "Give each channel's [right, forward] in metres, not centimetres, "
    "as in [[-0.04, 0], [0.04, 0]]."
)


def profile_names() -> list[str]:
    return sorted(path.stem for path in PROFILES.glob("*.toml"))


def load_config(name_or_path: str) -> Config:
    path = Path(name_or_path)
    if name_or_path in profile_names():
        path = PROFILES / f"{name_or_path}.toml"
    elif not os.path.exists(path):  # noqa: PTH110 (it does not raise on an impossible name)
        fix = f"{suggest(name_or_path, profile_names())} Or give the path of a TOML file."
        raise SettingError(f"There is no config or profile {name_or_path!r}", fix)
    table = _parse(path)
    version = table.get("format_version", CONFIG_VERSION)
    if isinstance(version, int) and version > CONFIG_VERSION:
        raise SettingError(
            f"{path} has format {version}, and this Earmark reads format {CONFIG_VERSION}",
            "Upgrade Earmark.",
        )
    table = _tidy(table, Config, "", path)
    try:
        msgspec.convert(table, Config)
        config = msgspec.convert(_anchor_paths(table, path.absolute().parent), Config)
    except msgspec.ValidationError as error:
        fault, _, where = str(error).partition(" - at `$.")
        fault = fault.replace(" | null", "").replace("`", "")
        setting = f"the setting {where.rstrip('`')}" if where else "a setting"
        fix = _PLACES_FIX if ".microphones_m" in where else _SEE_DOCS
        if fault == "Expected array, got str":
            fix = 'Write even one value as a list, in brackets: ["text"].'
        raise SettingError(f"In {path}, {setting} is wrong: {fault}", fix) from error
    if "input" in table and config.inputs:
        fix = "Make [input] one more of the [[inputs]], with a name."
        raise SettingError(f"{path} has both [input] and [[inputs]]", fix)
    check_inputs(config.inputs, path)
    return config


def _parse(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, MAX_CONFIG_BYTES)
        if not text.strip():
            _log.warning("%s is empty, so every setting has its default", path)
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        # Text pasted from a web page often has no-break spaces.
        return tomllib.loads(text.replace("\xa0", " "))
    except DataError as error:
        raise SettingError(error.cause, error.fix) from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        fix = (
            'Write each setting once, as name = "text", a number, true, false or a ["list"], '
            "with straight quotes."
        )
        if "[[alerts]]" in text and re.search(r"(?m)^\s*\[alerts\]", text):
            fix = "Where there are several alerts, write each as [[alerts]], in double brackets."
        raise SettingError(f"{path} is not valid TOML: {error}", fix) from error


def _fields(section: type[Section]) -> dict[str, msgspec.structs.FieldInfo]:
    return {field.name: field for field in msgspec.structs.fields(section)}


def _all_keys() -> list[str]:
    keys = []
    for name, field in _fields(Config).items():
        inner = _fields(type(field.default)) if isinstance(field.default, Section) else {}
        keys += [name, *(f"{name}.{key}" for key in inner)]
    return keys


def _tidy(table: dict[str, Any], section: type[Section], prefix: str, path: Path) -> dict[str, Any]:
    """Fold the keys' letter case and hyphens, and refuse an unknown key by name."""
    fields, tidy = _fields(section), {}
    for written, value in table.items():
        key = written.lower().replace("-", "_")
        if key not in fields:
            # A key that belongs elsewhere is likelier than a misspelling of one here.
            homes = [name for name in _all_keys() if name.rpartition(".")[2] == key]
            fix = suggest(prefix + key, [prefix + name for name in fields])
            if homes:
                section_name = homes[0].rpartition(".")[0]
                place = f"under [{section_name}]" if section_name else "above the first [section]"
                fix = f"Did you mean {homes[0]!r}? It goes {place}."
            raise SettingError(f"{path} has the unknown setting {prefix + written!r}", fix)
        if key in tidy:
            raise SettingError(f"{path} sets {prefix + key!r} twice", "Remove one.")
        default = fields[key].default
        if key == "alerts" and isinstance(value, list):
            value = _tidy_alerts(value, path)
        elif isinstance(default, Section) and isinstance(value, dict):
            value = _tidy(value, type(default), f"{key}.", path)
        elif isinstance(default, Section):
            first = next(iter(_fields(type(default))))
            fix = f"Write [{key}] on a line of its own, and below it {first} = ..."
            fix += " For several, write [[inputs]] above each." if key == "input" else ""
            raise SettingError(f"In {path}, {key!r} is a section, not a value", fix)
        elif key == "inputs" and section is Config:
            value = _tidy_inputs(value, path)
        elif key == "lamps":
            value = _tidy_lamps(value, path)
        elif key == "rules" and isinstance(value, dict):
            value = {
                label: _tidy_rule(f"{prefix}rules.{label}", rule, path)
                for label, rule in value.items()
            }
        elif key == "urgency":
            value = _tidy_choice(value, get_args(Urgency), prefix + key, path)
        elif get_origin(fields[key].type) is Literal:
            value = _tidy_choice(value, get_args(fields[key].type), prefix + key, path)
        tidy[key] = value
    return tidy


def _tidy_inputs(tables: object, path: Path) -> list[dict[str, Any]]:
    if not isinstance(tables, list) or not all(isinstance(each, dict) for each in tables):
        fix = "Write [[inputs]], in double brackets, above each input's name = ... and source = ..."
        raise SettingError(f"In {path}, 'inputs' is not a list of sections", fix)
    if len(tables) > MAX_INPUTS:
        fix = f"Give one process at most {MAX_INPUTS}, and run a second with its own device_id."
        raise SettingError(f"{path} has {len(tables)} inputs", fix)
    return [_tidy(each, NamedInputConfig, "inputs.", path) for each in tables]


def _tidy_alerts(tables: list[object], path: Path) -> list[dict[str, Any]]:
    sections = [each for each in tables if isinstance(each, dict)]
    if len(sections) < len(tables):
        fix = "Write [[alerts]], in double brackets, above each alert's url = ..."
        raise SettingError(f"In {path}, 'alerts' is not a list of sections", fix)
    return [_tidy(each, AlertsConfig, "alerts.", path) for each in sections]


def _tidy_lamps(tables: object, path: Path) -> list[dict[str, Any]]:
    if not isinstance(tables, list) or not all(isinstance(each, dict) for each in tables):
        fix = "Write [[lamps]], in double brackets, above each lamp's pin = ..."
        raise SettingError(f"In {path}, 'lamps' is not a list of sections", fix)

    def tidy(key: str, value: object) -> object:
        if key == "patterns" and isinstance(value, dict):
            return {label: tidy("pattern", each) for label, each in value.items()}
        if key == "side":
            return _tidy_choice(value, get_args(LampSide), "lamps.side", path)
        if key == "pattern" and isinstance(value, str):
            return _tidy_choice(value, get_args(PatternName), "lamps.pattern", path)
        return value

    lamps = (_tidy(each, LampConfig, "lamps.", path) for each in tables)
    return [{key: tidy(key, value) for key, value in lamp.items()} for lamp in lamps]


def _tidy_choice(value: object, choices: tuple[str, ...], where: str, path: Path) -> str:
    choice = value.strip().lower() if isinstance(value, str) else ""
    if choice not in choices:
        raise SettingError(f"In {path}, the setting {where} is wrong", suggest(choice, choices))
    return choice


def _tidy_rule(where: str, rule: object, path: Path) -> dict[str, Any]:
    if not isinstance(rule, dict):
        fix = f"Write [{where}] on a line of its own, and below it threshold = ..."
        raise SettingError(f"In {path}, {where!r} is a section, not a value", fix)
    tidy = _tidy(rule, RuleConfig, f"{where}.", path)
    try:
        msgspec.convert(tidy, RuleConfig)
    except msgspec.ValidationError as error:
        fault, _, key = str(error).replace("`", "").partition(" - at $")
        cause = f"In {path}, the setting {where}{key} is wrong: {fault.replace(' | null', '')}"
        raise SettingError(cause, _SEE_DOCS) from error
    return tidy


def _anchor_paths(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Relative paths start at the config's folder, wherever Earmark is started from."""

    def anchor(text: str) -> str:
        return str(folder / os.path.expanduser(text))  # noqa: PTH111 (it does not raise)

    def anchor_model(name: str) -> str:
        if name in DOWNLOADED_NAMES:  # unless the user's own model has that name
            is_own = any((folder / f"{name}{x}").exists() for x in (".tflite", ".plca"))
            return anchor(name) if is_own else name
        return name if name in shipped_names() else anchor(name)

    inputs = [table.get("input", {}), *table.get("inputs", [])]
    for section in (table.get("broker", {}), *inputs):
        section.update(
            {key: anchor(text) for key, text in section.items() if key.endswith("_file")}
        )
    for section in inputs:
        source = section.get("source", "mic")
        # A file may have a name like "06:00@pond.wav", which looks like a login.
        is_file = not is_live(source) or ("@" in source and os.path.lexists(anchor(source)))
        if is_file and source != "-":
            section["source"] = anchor(source)
    if "state_dir" in table:
        table["state_dir"] = anchor(table["state_dir"])
    for section in (table, *inputs):
        if "models" in section:
            section["models"] = list(map(anchor_model, section["models"]))
    if species_list := table.get("classifier", {}).get("species_list"):
        table["classifier"]["species_list"] = anchor(species_list)
    alerts = table.get("alerts", [])
    for section in alerts if isinstance(alerts, list) else [alerts]:
        if (command := section.get("command")) and "/" in command[0]:
            command[0] = anchor(command[0])
    return table
