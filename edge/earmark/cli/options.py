"""Options that several commands share."""

import math
from collections.abc import Callable
from typing import Any, get_args

import click
from msgspec.structs import replace

from earmark.cli.rules import parse_rules, threshold_option
from earmark.config.schema import Config
from earmark.inference.runtime import Accelerator

Command = Callable[..., None]


class Between(click.FloatRange):
    """Click's own range lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("give a number", param, ctx)
        return number


def split_names(ctx: click.Context, param: click.Parameter, text: str | None) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(filter(None, map(str.strip, (text or "").split(",")))))
    if text is not None and not names:
        raise click.BadParameter("name at least one class")
    return names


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
        help="A shipped model, or a file with its card. May be repeated.  [default: general]",
    ),
    click.option("--classes", metavar="A,B", callback=split_names, help="Report only these."),
    click.option("--accelerator", type=click.Choice(get_args(Accelerator)), help="[default: auto]"),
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
        help="What to listen to; - is WAV on standard input. Or the name of one of the config's "
        "[[inputs]].  [default: mic]",
    ),
    click.option(
        "--broker", metavar="URL", help="Where events go: mqtt[s]://HOST[:PORT] or ws[s]://..."
    ),
    click.option(
        "--device-id", metavar="ID", help="[default: the host's name and a hardware hash]"
    ),
    click.option("--state-dir", metavar="DIR", help="Holds the outbox and the clips."),
    model_options,
    threshold_option,
)


def config_from(
    config: str | None = None,
    source: str | None = None,
    broker: str | None = None,
    thresholds: tuple[str, ...] = (),
    channel: int | None = None,
    **flags: Any,
) -> Config:
    """The config, with every flag that was given in place of its setting."""
    settings = Config()
    if config is not None:
        from earmark.config.loading import load_config

        settings = load_config(config)
    if named := [each for each in settings.inputs if each.name == source]:
        settings = replace(settings, inputs=tuple(named))
    elif source is not None:
        settings = replace(settings, input=replace(settings.input, source=source), inputs=())
    if channel is not None:
        settings = replace(settings, input=replace(settings.input, channel=channel))
    if thresholds:
        from earmark.config.inputs import with_rules

        settings = with_rules(settings, parse_rules(thresholds))
    if overridden := {key: None for key in ("models", "classes") if flags.get(key)}:
        flags["inputs"] = tuple(replace(each, **overridden) for each in settings.inputs)
    if broker is not None:
        flags["broker"] = replace(settings.broker, url=broker)
    return replace(settings, **{k: value for k, value in flags.items() if value not in (None, ())})
