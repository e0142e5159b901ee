"""What the state folder keeps of the settings: the operator's changes, and the page's."""

import logging
import shutil
import time
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import UNSET, Struct
from msgspec.structs import replace

from earmark.config.schema import CalibrationDb
from earmark.errors import DeliveryError
from earmark.messages.commands import ChangeMessage, Command, Settings, StandIn
from earmark.support.clock import read_clock
from earmark.support.files import write_atomically
from earmark.support.versions import version_of

MAX_CRASHES = 3
# Seldom the model's doing, though it can hang the system or overload a weak supply.
MAX_POWER_CUTS = 10
MAX_KEPT_MODELS = 3

_log = logging.getLogger(__name__)

STATE_VERSION = 1
PAGE_SETTINGS_VERSION = 2
_FILE_NAME, _PAGE_FILE_NAME = "state.json", "page-settings.json"
_Layer = TypeVar("_Layer", bound=Settings)


class Probation(Struct, frozen=True):
    """What has happened to the device since it switched to a new model."""

    boot_id: str = ""  # of the last run, which tells a crash from a power cut
    heard_s: float = 0.0  # in runs that ended cleanly
    crashes: int = 0
    power_cuts: int = 0

    def in_this_run(self) -> "Probation":
        return replace(self, boot_id=read_clock().boot_id)

    def after_sudden_stop(self) -> "Probation":
        if self.boot_id == read_clock().boot_id:
            return replace(self, heard_s=0.0, crashes=self.crashes + 1)
        return replace(self, power_cuts=self.power_cuts + 1)

    @property
    def failure(self) -> str | None:
        """Why the model must go, if it must."""
        if self.crashes >= MAX_CRASHES:
            return f"The device crashed {self.crashes} times in the model's first minute."
        if self.power_cuts >= MAX_POWER_CUTS:
            return f"The device went down {self.power_cuts} times in the model's first minute."
        return None


class Deployed(msgspec.Struct, frozen=True):
    """A model in the state folder, and the command that brought it."""

    file_name: str
    target: str
    sequence: int
    is_stand_in: bool = False
    # By target: what was applied before this model let rejected settings in.
    layers_before: dict[str, Settings] = {}


class Pending(msgspec.Struct, frozen=True):
    """A target's last settings, of which some are not applied. Another change may allow them."""

    target: str
    sequence: int
    settings: Settings
    rejected: dict[str, str] = {}  # by name: why


class State(msgspec.Struct, frozen=True):
    """The content of state.json.

    Fields are only ever added, since an upgrade that fails goes back to the release before.
    """

    format_version: int = STATE_VERSION
    sequences: dict[str, int] = {}  # the highest seen, by topic
    layers: dict[str, Settings] = {}  # by target
    models: tuple[Deployed, ...] = ()  # the one in use last, after those to fall back on
    on_trial: bool = False  # set while a model on probation runs, so a start sees a sudden stop
    reports: dict[str, ChangeMessage] = {}  # by kind
    pending: dict[str, Pending] = {}  # by target
    probation: Probation | None = None  # of the model in use
    commands: dict[str, Command] = {}  # the last taken, by topic
    stand_ins: dict[str, tuple[StandIn, ...]] = {}  # by kind
    set_aside: dict[str, Settings] = {}  # by target: the layer that a stand-in has replaced
    passed_over: tuple[tuple[str, int], ...] = ()  # the models not to try again
    public_key: str = ""  # the one that signed all this


def load_state(folder: Path) -> State:
    path = folder / _FILE_NAME
    try:
        text = path.read_bytes()
        if (version := version_of(text)) > STATE_VERSION:
            raise DeliveryError(f"{path} has format {version}", "Upgrade Earmark.")
        return msgspec.json.decode(text, type=State)
    except FileNotFoundError:
        return State()
    except OSError as error:
        raise DeliveryError(f"Cannot read {path}: {error.strerror}", "Check the card.") from error
    except ValueError:
        aside = path.rename(path.with_name(f"state.damaged-{int(time.time())}.json"))
        _log.warning(
            "%s was damaged, and is kept as %s. The broker has the last changes.", path, aside
        )
        return State()


def load_state_of(public_key: str, folder: Path) -> State:
    """What another key sent is set aside, since a key is replaced when it has been stolen."""
    state = load_state(folder)
    if state.public_key not in ("", public_key):
        aside = folder.with_suffix(".earlier-key")
        try:
            shutil.rmtree(aside, ignore_errors=True)
            folder.rename(aside)
        except OSError as error:
            raise DeliveryError(f"Cannot move {folder}: {error.strerror}", "Delete it.") from error
        _log.warning("The operator's key is new. What the earlier one sent is now in %s.", aside)
        return State()
    return state


def save_state(state: State, folder: Path) -> None:
    # The release before would take a file with this outcome for a damaged one.
    reports = {kind: each for kind, each in state.reports.items() if each.outcome != "outranked"}
    write_atomically(folder / _FILE_NAME, msgspec.json.encode(replace(state, reports=reports)))


class PageSettings(Settings, frozen=True, omit_defaults=True):
    """What was set on the device's page: for the whole device, and for single inputs by name."""

    inputs: dict[str, Settings] = msgspec.field(default_factory=dict)
    has_no_place: bool = False  # the config's was cleared
    calibrations: dict[str, CalibrationDb] = msgspec.field(default_factory=dict)  # by input


class _PageFile(msgspec.Struct, omit_defaults=True):
    """The release before refuses `settings` that have levels, and ignores `with_levels`."""

    format_version: int
    settings: msgspec.Raw
    with_levels: msgspec.Raw = msgspec.Raw()


def load_page_settings(state_dir: Path) -> PageSettings:
    """Raises `OSError` or `ValueError` for a file that cannot be read."""
    if not (path := state_dir / _PAGE_FILE_NAME).exists():
        return PageSettings()
    stored = msgspec.json.decode(path.read_bytes(), type=_PageFile)
    if stored.format_version > PAGE_SETTINGS_VERSION:
        raise DeliveryError(f"{path} has format {stored.format_version}", "Upgrade Earmark.")
    return msgspec.json.decode(stored.with_levels or stored.settings, type=PageSettings)


def save_page_settings(settings: PageSettings, state_dir: Path) -> None:
    inputs = {name: _without_least_levels(each) for name, each in settings.inputs.items()}
    older = replace(_without_least_levels(settings), inputs=inputs, calibrations={})
    stored = _PageFile(PAGE_SETTINGS_VERSION, msgspec.Raw(msgspec.json.encode(older)))
    if older != settings:
        stored.with_levels = msgspec.Raw(msgspec.json.encode(settings))
    write_atomically(state_dir / _PAGE_FILE_NAME, msgspec.json.encode(stored))


def _without_least_levels(layer: _Layer) -> _Layer:
    unset = {"min_level_dbfs": UNSET, "min_level_dba": UNSET}
    return replace(layer, rules={x: replace(rule, **unset) for x, rule in layer.rules.items()})
