"""Makes a device's config from the profile `home`, the user's own file, and a few options."""

import contextlib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit
from msgspec.structs import replace

from earmark.config.bundle import Bundle, unpack
from earmark.config.joining import join_fleet, write_private
from earmark.config.loading import MAX_CONFIG_BYTES, PROFILES, load_config
from earmark.config.schema import WEB_TOKEN_VARIABLE
from earmark.errors import SettingError
from earmark.settings.snapshot import load_models_of
from earmark.tables.text import read_text
from earmark_container.places import BROKER_HOST, PAGE_PORT, Places

Table = dict[str, Any]

_HEADING = "# Each start of the container writes this file anew, so a change to it is lost.\n"


def own_settings(path: Path) -> Table:
    """Read the user's file, with its keys spelled as the profile's are. It need not exist."""
    with contextlib.suppress(OSError):  # reading it gives the reason
        if not path.exists():
            return {}
    text = read_text(path, MAX_CONFIG_BYTES)
    if not text.strip():
        return {}
    load_config(str(path))  # so that an error names this file, and not the one made from it
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return _folded(tomllib.loads(text))
    return _folded(tomllib.loads(text.replace("\xa0", " ")))  # as `load_config` reads it


def _folded(table: Table, holds_labels: bool = False) -> Table:
    folded = {}
    for written, value in table.items():
        key = written if holds_labels else written.lower().replace("-", "_")
        folded[key] = _folded(value, key == "rules") if isinstance(value, dict) else value
    return folded


def _laid_over(lower: Table, upper: Table) -> Table:
    """Merge sections key by key. None in `upper` stands for an option that is not set."""
    merged = dict(lower)
    for key, value in upper.items():
        if isinstance(value, dict):
            below = lower.get(key)
            if section := _laid_over(below if isinstance(below, dict) else {}, value):
                merged[key] = section
        elif value is not None:
            merged[key] = value
    return merged


def write_config(places: Places, own: Table, options: Table, notice_url: str) -> None:
    profile = tomllib.loads(read_text(PROFILES / "home.toml"))
    (urgent_alert,) = profile["alerts"]
    if "models" in own:  # which need not know the sounds of a home
        del profile["classes"], profile["rules"], profile["alerts"]
    if "inputs" in own:
        if any(options["input"].values()):
            cause = f"{places.own_settings} has [[inputs]], so the options cannot describe one"
            raise SettingError(cause, "Leave the options for the input and its calibration empty.")
        del profile["input"]
    # Only the container's own port can be published, and only with a token.
    page = {"web": {"host": "0.0.0.0", "port": PAGE_PORT}}
    config = _laid_over(_laid_over(profile, own), options | page)
    _write(places.config, config)
    if notice_url:
        # An alert may name only what is listened for. If none of that is urgent, it is for all.
        urgent = load_models_of(load_config(str(places.config))).urgent_labels
        alert = urgent_alert | {"url": notice_url, "classes": list(urgent)}
        if not urgent:
            del alert["urgency"]
        others = own.get("alerts", [])
        config["alerts"] = [alert, *([others] if isinstance(others, dict) else others)]
        _write(places.config, config)


def _write(path: Path, config: Table) -> None:
    write_private(path, (_HEADING + tomlkit.dumps(config)).encode())


def prepare_fleet_device(places: Places, environment: Mapping[str, str]) -> dict[str, str]:
    """Write the config of the compose file's device, and return the environment to run it in."""
    options = {"input": {"source": environment.get("EARMARK_SOURCE", "").strip() or None}}
    notice_url = environment.get("EARMARK_NOTICE_URL", "").strip()
    write_config(places, own_settings(places.own_settings), options, notice_url)
    bundle = unpack(places.device_bundle.read_bytes(), str(places.device_bundle))
    # The address in the bundle is for other machines.
    manifest = replace(bundle.manifest, url=f"mqtts://{BROKER_HOST}")
    join_fleet(Bundle(manifest, bundle.files), places.data, replace=True)
    return {**environment, WEB_TOKEN_VARIABLE: places.token("earmark").read_text()}
