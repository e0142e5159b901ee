"""Every setting, with its default and its limits. docs/configuration.md explains them."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from earmark.audio.source import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ
from earmark.inference.card import MAX_MIN_WINDOWS, MAX_OVERLAP, EarlyInterval
from earmark.inference.runtime import Accelerator

CONFIG_VERSION = 1
MAX_MODELS = 8
MAX_INPUTS = 16
MAX_LAMPS = 16
MAX_ALERTS = 16
MAX_SENT_CLIP_KB = 4_000
WEB_TOKEN_VARIABLE = "EARMARK_WEB_TOKEN"

_Text = Annotated[str, Meta(min_length=1, max_length=4_096, pattern=r"^[^\x00]*$")]
_Name = Annotated[str, Meta(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f-\x9f]*\Z")]
_Place = Annotated[tuple[Annotated[float, Meta(ge=-10, le=10)], ...], Meta(max_length=2)]
_Phases = Annotated[tuple[Literal["start", "end"], ...], Meta(min_length=1)]
CalibrationDb = Annotated[float, Meta(ge=40, le=220)]  # the level that gives a full-scale sine
Urgency = Literal["low", "normal", "urgent"]
LampSide = Literal["front", "right", "back", "left"]
PatternName = Literal["steady", "slow", "fast", "double"]
_Blinks = Annotated[tuple[Annotated[float, Meta(ge=0.02, le=60)], ...], Meta(max_length=32)]
Pattern = PatternName | _Blinks  # the seconds on and off, in turn


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the config, which refuses keys that it does not know."""


class InputConfig(Section, frozen=True):
    """`[input]`: where the audio comes from."""

    source: _Text = "mic"
    channel: Annotated[int, Meta(ge=1, le=MAX_CHANNELS)] | None = None
    rate_hz: Annotated[int, Meta(ge=MIN_RATE_HZ, le=MAX_RATE_HZ)] | None = None
    wait: bool | None = None
    name: _Name | None = None
    channel_count: Annotated[int, Meta(ge=1, le=MAX_CHANNELS)] | None = None
    ca_file: _Text | None = None
    verify: bool = True
    rtsp_transport: Literal["tcp", "udp"] = "tcp"
    # Each channel's [right, forward], or [] if it is no microphone; or the name of a known array.
    microphones_m: _Name | Annotated[tuple[_Place, ...], Meta(max_length=MAX_CHANNELS)] = ()
    microphones_turn_deg: Annotated[float, Meta(ge=-360, le=360)] = 0.0
    calibration_db: CalibrationDb | None = None

    def __post_init__(self) -> None:
        if self.channel and self.channel > (self.channel_count or MAX_CHANNELS):
            raise ValueError("channel must not be above channel_count")
        if self.microphones_turn_deg and not self.microphones_m:
            raise ValueError("microphones_turn_deg needs microphones_m")


class RuleConfig(Section, frozen=True):
    """Replaces parts of a class's rule in the model's card."""

    threshold: Annotated[float, Meta(gt=0, lt=1)] | None = None
    hold_threshold: Annotated[float, Meta(gt=0, lt=1)] | None = None
    early_threshold: Annotated[float, Meta(gt=0, le=1)] | None = None
    min_gap_s: Annotated[float, Meta(ge=0, le=600)] | None = None
    min_duration_s: Annotated[float, Meta(ge=0, le=600)] | None = None
    # Not None, so that they are left out of commands: an older device refuses a field it lacks.
    second_stage: Annotated[float, Meta(ge=0, le=1)] | UnsetType = UNSET
    early_interval_s: EarlyInterval | UnsetType = UNSET
    min_level_dbfs: Annotated[float, Meta(ge=-140, le=0)] | UnsetType = UNSET
    min_level_dba: Annotated[float, Meta(ge=0, le=200)] | UnsetType = UNSET


class NamedInputConfig(InputConfig, frozen=True):
    """One of `[[inputs]]`. Where it has no models or classes, it takes the device's."""

    models: Annotated[tuple[_Text, ...], Meta(min_length=1, max_length=MAX_MODELS)] | None = None
    classes: tuple[str, ...] | None = None
    rules: dict[str, RuleConfig] = {}


class BrokerConfig(Section, frozen=True):
    """`[broker]`: where events go."""

    url: _Text | None = None
    username: _Text | None = None
    password_file: _Text | None = None
    ca_file: _Text | None = None
    cert_file: _Text | None = None
    key_file: _Text | None = None
    verify: bool = True
    protocol: Literal["auto", "3.1.1"] = "auto"
    outbox_messages: Annotated[int, Meta(ge=10, le=10_000_000)] = 200_000
    health_interval_s: Annotated[float, Meta(ge=1, le=86_400)] = 30.0
    receipts: bool = True


class HomeAssistantConfig(Section, frozen=True):
    """`[home_assistant]`: MQTT discovery."""

    enabled: bool = False
    discovery_prefix: Annotated[str, Meta(pattern=r"^[\w-]+(/[\w-]+)*\Z")] = "homeassistant"
    pause_switch: bool = False


class ClipsConfig(Section, frozen=True):
    """`[clips]`: the audio that is kept of each event."""

    enabled: bool = False
    classes: tuple[str, ...] = ()
    privacy: bool = True
    pre_roll_s: Annotated[float, Meta(ge=0, le=30)] = 2.0
    post_roll_s: Annotated[float, Meta(ge=0, le=1)] = 0.5
    max_length_s: Annotated[float, Meta(ge=1, le=120)] = 20.0
    max_total_mb: Annotated[float, Meta(gt=0, le=1e7)] = 1_000.0
    max_age_days: Annotated[float, Meta(gt=0, le=36_500)] = 30.0
    send: tuple[str, ...] = ()
    send_max_kb: Annotated[int, Meta(ge=20, le=MAX_SENT_CLIP_KB)] = 500
    send_whole: bool = False

    def __post_init__(self) -> None:
        if self.pre_roll_s >= self.max_length_s:
            raise ValueError("max_length_s must be longer than pre_roll_s")
        if self.send and not self.enabled:
            raise ValueError("send needs enabled = true")


class HoursConfig(Section, frozen=True):
    """`[hours]`: when to listen, and where the device is."""

    listen: Annotated[tuple[str, ...], Meta(max_length=100)] = ()
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Meta(ge=-180, le=180)] | None = None


class ClassifierConfig(Section, frozen=True):
    """`[classifier]`: how BirdNET, YAMNet and other windowed classifiers are run."""

    overlap: Annotated[float, Meta(ge=0, le=MAX_OVERLAP)] | None = None  # as a share of a window
    min_windows: Annotated[int, Meta(ge=1, le=MAX_MIN_WINDOWS)] | None = None
    species_list: _Text | None = None
    range_threshold: Annotated[float, Meta(ge=0, lt=1)] = 0.03


class AlertsConfig(Section, frozen=True):
    """`[alerts]`, or one of `[[alerts]]`: which sounds go to a command or an address."""

    command: tuple[Annotated[str, Meta(pattern=r"^[^\x00]*$")], ...] = ()
    classes: tuple[str, ...] = ()
    timeout_s: Annotated[float, Meta(gt=0, le=3_600)] = 30.0
    url: _Text | None = None
    format: Literal["auto", "json", "ntfy", "slack", "discord", "telegram"] = "auto"
    command_on: _Phases = ("start",)
    inputs: Annotated[tuple[_Name, ...], Meta(max_length=MAX_INPUTS)] = ()
    hours: Annotated[tuple[str, ...], Meta(max_length=100)] = ()
    urgency: Urgency | None = None  # by the class
    cooldown_s: Annotated[float, Meta(ge=0, le=604_800)] | None = None  # by the kind of address

    def covers(self, label: str, input_: str | None) -> bool:
        """Say whether it is for this sound. Its classes must have been turned into labels."""
        return label in (self.classes or [label]) and input_ in (self.inputs or [input_])


_Alerts = Annotated[tuple[AlertsConfig, ...], Meta(max_length=MAX_ALERTS)]


class LampConfig(Section, frozen=True):
    """One of `[[lamps]]`: a lamp or a buzzer on a GPIO pin."""

    pin: Annotated[int, Meta(ge=2, le=27)]  # Broadcom's number. 0 and 1 are for a HAT's EEPROM.
    classes: tuple[str, ...] = ()
    side: LampSide | None = None
    pattern: Pattern = "steady"
    patterns: dict[str, Pattern] = {}  # by class
    active_low: bool = False
    min_on_s: Annotated[float, Meta(ge=0, le=600)] = 1.0

    def __post_init__(self) -> None:
        for pattern in (self.pattern, *self.patterns.values()):
            if isinstance(pattern, tuple) and (len(pattern) % 2 or not pattern):
                raise ValueError("a pattern needs seconds on and off in pairs, such as [0.2, 0.8]")
        if self.pin in (2, 3) and not self.active_low:
            raise ValueError("the board pulls pins 2 and 3 up, which would light it. Use another")


class PositionConfig(Section, frozen=True):
    """`[position]`: where events get their place from, and a device without NTP its time."""

    gpsd: _Text | None = None


class MetricsConfig(Section, frozen=True):
    """`[metrics]`: the page for Prometheus."""

    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None
    host: _Text = "127.0.0.1"


class WebConfig(Section, frozen=True):
    """`[web]`: the device's own page."""

    port: Annotated[int, Meta(ge=0, le=65_535)] | None = None  # 0 takes any free one
    host: _Text = "127.0.0.1"
    history_events: Annotated[int, Meta(ge=10, le=1_000_000)] = 100_000
    shown_in: Annotated[tuple[_Text, ...], Meta(max_length=10)] = ()  # who may frame the page


class RemoteConfig(Section, frozen=True):
    """`[remote]`: whose signed changes are taken."""

    public_key: _Text | None = None
    groups: Annotated[tuple[str, ...], Meta(max_length=20)] = ()


class Config(Section, frozen=True):
    """A whole config file, with the flags laid over it."""

    format_version: int = CONFIG_VERSION
    device_id: str | None = None
    state_dir: _Text | None = None
    models: Annotated[tuple[_Text, ...], Meta(min_length=1, max_length=MAX_MODELS)] = ("general",)
    classes: tuple[str, ...] = ()
    accelerator: Accelerator = "auto"
    input: InputConfig = InputConfig()
    rules: dict[str, RuleConfig] = {}
    broker: BrokerConfig = BrokerConfig()
    home_assistant: HomeAssistantConfig = HomeAssistantConfig()
    clips: ClipsConfig = ClipsConfig()
    hours: HoursConfig = HoursConfig()
    alerts: AlertsConfig | _Alerts = AlertsConfig()
    metrics: MetricsConfig = MetricsConfig()
    remote: RemoteConfig = RemoteConfig()
    inputs: Annotated[tuple[NamedInputConfig, ...], Meta(max_length=MAX_INPUTS)] = ()
    classifier: ClassifierConfig = ClassifierConfig()
    web: WebConfig = WebConfig()
    position: PositionConfig = PositionConfig()
    lamps: Annotated[tuple[LampConfig, ...], Meta(max_length=MAX_LAMPS)] = ()

    def __post_init__(self) -> None:
        pins = [lamp.pin for lamp in self.lamps]
        if shared := [pin for pin in pins if pins.count(pin) > 1]:
            raise ValueError(f"two lamps have pin {shared[0]}. Give one of them `patterns` instead")

    @property
    def all_alerts(self) -> tuple[AlertsConfig, ...]:
        """List the alerts, whether the file has `[alerts]`, `[[alerts]]` or neither."""
        if isinstance(self.alerts, tuple):
            return self.alerts
        return () if self.alerts == AlertsConfig() else (self.alerts,)
