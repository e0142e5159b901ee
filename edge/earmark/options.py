"""The options that the commands of all three packages share, and the config that they give."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, get_args

import click
import msgspec
from msgspec.structs import replace

from earmark.audio.source import MAX_CHANNELS
from earmark.config.schema import Config, RuleConfig
from earmark.config.web_address import parse_address
from earmark.errors import ModelError, SettingError
from earmark.inference.card import MAX_MIN_WINDOWS, MAX_OVERLAP
from earmark.inference.runtime import Accelerator
from earmark.support.names import rejoin_commas

_FORMS = "0.8 for every class, siren=0.8 for one, or siren.min_gap_s=2 for another field"

threshold_option = click.option(
    "--threshold",
    "thresholds",
    metavar="[CLASS=]VALUE",
    multiple=True,
    help=f"{_FORMS}. May be repeated.",
)

Command = Callable[..., None]


def parse_rules(texts: Iterable[str]) -> dict[str, RuleConfig]:
    """By label. Two values for one field are refused."""
    from earmark.config.rules import EVERY_CLASS, given_fields

    rules: dict[str, RuleConfig] = {}
    for text in texts:
        name, named, value = text.rpartition("=")
        label, _, field = name.strip().rpartition(".")
        if field not in RuleConfig.__struct_fields__:
            label, field = name, "threshold"
        label = label.strip() if named and name.strip() != field else EVERY_CLASS
        try:
            earlier = given_fields(rules.get(label, RuleConfig()))
            rules[label] = msgspec.convert({**earlier, field: float(value)}, RuleConfig)
        except (ValueError, msgspec.ValidationError) as error:
            fix = f"Write {_FORMS}. A threshold lies between 0 and 1."
            if isinstance(error, msgspec.ValidationError) and not field.endswith("threshold"):
                fix = f"{field} is out of range: {str(error).partition(' - at ')[0]}."
            raise SettingError(f"{text!r} is not a rule", fix) from error
        if earlier.get(field, float(value)) != float(value):
            whose = "every class" if label == EVERY_CLASS else label
            raise SettingError(f"The {field} of {whose} is given more than once", "Give it once.")
    return rules


class Between(click.FloatRange):
    """Click's own range lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("give a number", param, ctx)
        return number


def _split(
    ctx: click.Context, param: click.Parameter, text: str | tuple[str, ...] | None
) -> tuple[str, ...]:
    """Split at commas, but for those within double quotes. A repeated option gives a tuple."""
    if isinstance(text, tuple):
        return tuple(name for each in text for name in _split(ctx, param, each))
    pieces = re.findall(r'\s*(?:"([^"]+)"\s*(?=,|\Z)|([^,]+))', text or "")
    names = tuple(filter(None, ((quoted or plain).strip() for quoted, plain in pieces)))
    if text is not None and not names:
        raise click.BadParameter("name at least one class")
    return names


def split_names(
    ctx: click.Context, param: click.Parameter, text: str | tuple[str, ...] | None
) -> tuple[str, ...]:
    return tuple(dict.fromkeys(_split(ctx, param, text)))


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


model_options = together(
    click.option(
        "--model",
        "models",
        multiple=True,
        metavar="NAME|FILE",
        help="A shipped model, birdnet, yamnet, or a model's file. May be repeated.  "
        "[default: general]",
    ),
    click.option(
        "--classes",
        metavar="A,B",
        multiple=True,
        callback=_split,
        help="Report only these. May be repeated.",
    ),
    click.option("--accelerator", type=click.Choice(get_args(Accelerator)), help="[default: auto]"),
)
classifier_options = together(
    click.option("--latitude", type=Between(-90, 90), help="Degrees north, to filter species by."),
    click.option("--longitude", type=Between(-180, 180), help="Degrees east."),
    click.option(
        "--species-list",
        metavar="FILE",
        help="Report only these. +NAME adds one to the place's, and -NAME excludes one.",
    ),
    click.option(
        "--overlap",
        type=Between(0, MAX_OVERLAP),
        metavar="SHARE",
        help="Of a classifier's windows: 0.5 is 1.5 s of BirdNET's 3.",
    ),
    click.option(
        "--min-windows",
        type=click.IntRange(1, MAX_MIN_WINDOWS),
        help="How many of a classifier's windows must agree.  [default: 1]",
    ),
)
channel_option = click.option(
    "--channel",
    type=click.IntRange(1, MAX_CHANNELS),
    help="Hear this channel alone, counting from 1.  [default: all]",
)
config_option = click.option(
    "--config", metavar="FILE|PROFILE", help="TOML settings. Flags override them."
)
device_options = together(
    config_option,
    click.option(
        "--input",
        "source",
        metavar="mic[:NAME]|FILE|-|URL",
        help="What to listen to; - is WAV on standard input.  [default: mic]",
    ),
    channel_option,
    click.option(
        "--broker", metavar="URL", help="Where events go: mqtt[s]://HOST[:PORT] or ws[s]://..."
    ),
    click.option(
        "--device-id", metavar="ID", help="[default: the host's name and a hardware hash]"
    ),
    click.option("--state-dir", metavar="DIR", help="Holds the outbox, clips and history."),
    click.option("--web", metavar="[HOST:]PORT", help="Serve the device's own page."),
    click.option("--clips", "keeps_clips", is_flag=True, help="Keep the audio of each event."),
    model_options,
    threshold_option,
    classifier_options,
)


def config_from(
    config: str | None = None,
    source: str | None = None,
    broker: str | None = None,
    thresholds: tuple[str, ...] = (),
    channel: int | None = None,
    web: str | None = None,
    keeps_clips: bool = False,
    **flags: Any,
) -> Config:
    """The config, with every flag that was given in place of its setting."""
    settings = Config()
    if config is not None:
        from earmark.config.loading import load_config

        settings = load_config(config)
    if source is not None:
        settings = replace(settings, input=replace(settings.input, source=source), inputs=())
    if channel is not None:
        settings = _with_channel(settings, channel)
    if thresholds:
        from earmark.config.inputs import with_rules

        settings = with_rules(settings, parse_rules(thresholds))
    if overridden := {key: None for key in ("models", "classes") if flags.get(key)}:
        flags["inputs"] = tuple(replace(each, **overridden) for each in settings.inputs)
    if web is not None:
        flags["web"] = replace(settings.web, **parse_address(web)._asdict())
    if keeps_clips:
        flags["clips"] = replace(settings.clips, enabled=True)
    if broker is not None:
        flags["broker"] = replace(settings.broker, url=broker)
    if (flags.get("latitude") is None) != (flags.get("longitude") is None):
        raise SettingError("A place needs two numbers", "Give both --latitude and --longitude.")
    given = {key: value for key, value in flags.items() if value not in (None, ())}
    for name in ("hours", "classifier"):
        section = getattr(settings, name)
        own = {key: given.pop(key) for key in section.__struct_fields__ if key in given}
        given[name] = replace(section, **own)
    settings = replace(settings, **given)
    return _with_whole_labels(settings) if "classes" in given else settings


def _with_channel(settings: Config, channel: int) -> Config:
    for each in (settings.input, *settings.inputs):
        if channel > (each.channel_count or channel):
            fix = f"Choose from 1 to {each.channel_count}, or raise channel_count."
            raise SettingError(f"The config's input has no channel {channel}", fix)
    inputs = tuple(replace(each, channel=channel) for each in settings.inputs)
    return replace(settings, input=replace(settings.input, channel=channel), inputs=inputs)


def _with_whole_labels(settings: Config) -> Config:
    from earmark.config.inputs import model_names
    from earmark.inference.store import load_model, shipped_names

    labels: list[str] = []
    for name in model_names(settings):
        # `check` goes on past a model that does not load, and the rest say so later.
        with contextlib.suppress(ModelError):
            if len(settings.classes) > 1 and name not in shipped_names():
                labels += load_model(name).card.labels
    return replace(settings, classes=tuple(dict.fromkeys(rejoin_commas(settings.classes, labels))))
