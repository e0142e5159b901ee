"""`earmark/<device>/health`: whether the device hears and delivers."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from earmark.messages.common import SCHEMA
from earmark.messages.settings import EffectiveSettings

State = Literal["starting", "listening", "resting", "silent", "stalled", "no_input", "stopped"]


class InputReport(Struct, frozen=True, kw_only=True):
    """The part of the health that belongs to one input."""

    input: str
    state: State
    healthy: bool
    problems: list[str]
    input_level_dbfs: float | None
    silence_s: float
    overruns: int
    lost_audio_s: float
    load: float
    clips_withheld: int
    model: str
    accelerator: str
    model_sha256: str = ""  # one for each of `model`


class HealthMessage(Struct, frozen=True, kw_only=True):
    """Retained, and sent at intervals and whenever something changes."""

    schema: int = SCHEMA
    device: str
    time: str
    clock_synced: bool
    version: str
    state: State
    healthy: bool
    problems: list[str]
    input: str
    input_level_dbfs: float | None
    silence_s: float
    overruns: int
    lost_audio_s: float
    load: float
    outbox_depth: int
    outbox_lost: int
    clips_lost: int
    clips_withheld: int
    model: str
    accelerator: str
    model_sha256: str = ""
    certificate_expires: str | UnsetType = UNSET
    clips_expired: int = 0
    clips_waiting: int = 0
    alerts_lost: int = 0
    alerts_waiting: int = 0
    paused: bool = False  # by the user. The state is then `resting`, unless the input has a fault.
    settings: EffectiveSettings | None = None
    inputs: list[InputReport] | UnsetType = UNSET  # with [[inputs]]


LOSS_IS_A_PROBLEM_S = 3_600.0  # after the last time that anything was dropped
BACKLOG_MESSAGES = 100  # health is sent when this is passed, and again when all is delivered
