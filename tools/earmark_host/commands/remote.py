"""`earmark fleet keygen`, `configure` and `deploy`."""

import difflib
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import click
import msgspec

from earmark.config.hours import Hours
from earmark.config.schema import HoursConfig
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import build_detector
from earmark.errors import DeliveryError, SettingError
from earmark.inference import edgetpu
from earmark.inference.store import load_model
from earmark.messages.commands import (
    MAX_SPANS,
    ChangeMessage,
    Command,
    HoursChange,
    Settings,
    command_topic,
)
from earmark.options import Between, parse_rules, split_names, together
from earmark.support.extras import needs_extra
from earmark.support.identity import check_device_id
from earmark_host.commands.broker_options import broker_from, broker_options
from earmark_host.fleet.roster import Roster
from earmark_host.fleet.tables import table_lines

if TYPE_CHECKING:
    from earmark_host.fleet.operator import Operator

_KEY = "operator.key"
_LATER = "`earmark fleet devices` shows outcomes later."
_MAX_NAMED = 10

_sending_options = together(
    broker_options,
    click.option("--key", type=Path, default=_KEY, show_default=True, help="From `fleet keygen`."),
    click.option("--device", "devices", metavar="ID", multiple=True, help="May be repeated."),
    click.option(
        "--group",
        "groups",
        metavar="NAME",
        multiple=True,
        help="Every device with it in remote.groups. May be repeated.",
    ),
    click.option(
        "--wait",
        type=Between(0, 86_400),
        default=20,
        show_default=True,
        help="Seconds for outcomes.",
    ),
)


def _operator_module() -> ModuleType:
    with needs_extra("fleet", "Remote change"):
        from earmark_host.fleet import operator
    return operator


@click.command()
@click.option("-o", "--output", type=Path, default=_KEY, show_default=True)
def keygen(output: Path) -> None:
    """Make the operator's key, and print the lines that a device's config needs."""
    click.echo(f'[remote]\npublic_key = "{_operator_module().Signer.create(output).public_key}"')


@click.command()
@_sending_options
@click.option(
    "--classes",
    metavar="A,B|all",
    multiple=True,
    callback=split_names,
    help="The classes to report, in place of the present ones. May be repeated.",
)
@click.option(
    "--threshold",
    "--rule",
    "rules",
    metavar="[CLASS=]VALUE",
    multiple=True,
    help="0.8 for every class, siren=0.8 for one, or siren.min_gap_s=2 for another field. "
    "May be repeated.",
)
@click.option(
    "--hours",
    metavar="SPAN|always",
    multiple=True,
    help='Such as "22:00 to 06:30". May be repeated.',
)
@click.option("--latitude", type=Between(-90, 90), help="Degrees north, for hours by the sun.")
@click.option("--longitude", type=Between(-180, 180), help="Degrees east.")
@click.option("--reset", is_flag=True, help="First forget what was sent to this target before.")
def configure(
    classes: tuple[str, ...],
    rules: tuple[str, ...],
    hours: tuple[str, ...],
    reset: bool,
    latitude: float | None = None,
    longitude: float | None = None,
    **sending: Any,
) -> None:
    """Change the classes, thresholds, listening hours or place of devices or groups."""
    if (latitude is None) != (longitude is None):
        raise SettingError("A place needs two numbers", "Give --latitude and --longitude.")
    if not (classes or rules or hours or reset or latitude is not None):
        fix = "Give --classes, --threshold, --hours, --latitude and --longitude, or --reset."
        raise SettingError("There is nothing to change", fix)
    spans = () if hours == ("always",) else hours
    if len(spans) > MAX_SPANS:
        raise SettingError(f"{len(spans)} spans are too many", f"Give at most {MAX_SPANS}.")
    Hours(HoursConfig(spans, 0, 0))  # each device may have its own place
    change = Settings(
        () if classes == ("all",) else classes or None,
        parse_rules(rules),
        HoursChange(spans if hours else None, latitude, longitude),
    )
    _send(lambda operator: operator.configure(change, reset), **sending)


@click.command()
@click.argument("model")
@_sending_options
def deploy(model: str, **sending: Any) -> None:
    """Send MODEL to devices or groups. Each device tries it before it switches."""
    loaded = load_model(model)
    if not edgetpu.is_compiled(loaded):
        # So that no device fetches what cannot listen.
        build_detector(loaded, BuildOptions(accelerator="cpu"))
    chunks = _operator_module().split_model(loaded)
    _send(lambda operator: operator.deploy(loaded.card.name, chunks), **sending)


def _send(
    act: Callable[["Operator"], list[Command]],
    broker: str | None,
    config: str | None,
    key: Path,
    devices: tuple[str, ...],
    groups: tuple[str, ...],
    wait: float,
) -> None:
    if not (devices or groups):
        raise SettingError("A change needs a target", "Give --device or --group.")
    named = (("group", groups), ("device", devices))
    targets = [f"{kind}/{check_device_id(x)}" for kind, xs in named for x in dict.fromkeys(xs)]
    module = _operator_module()
    with closing(
        module.Operator(broker_from(broker, config), module.Signer.load(key), targets)
    ) as operator:
        sent = act(operator)
        for command in sent:
            click.echo(
                f"The broker holds change {command.sequence} for {command.target}.", err=True
            )
        by_target = operator.outcomes(sent, wait)
    answers = [answer for reports in by_target.values() for answer in sorted(reports.items())]
    rows = [msgspec.structs.asdict(report) | {"device": name} for name, report in answers]
    click.echo("".join(table_lines(rows, ("device", "outcome", "detail"), "tsv")), nl=False)
    for hint in _hints(sent[0], [report for _, report in answers]):
        click.echo(hint, err=True)
    if not wait:
        click.echo(_LATER, err=True)
        return
    errors = []
    for target, reports in by_target.items():
        try:
            _explain_silence(operator.rosters[target], target, reports)
        except DeliveryError as error:
            errors.append(error)
    if errors:
        causes, fixes = zip(*((error.cause, error.fix) for error in errors), strict=True)
        raise DeliveryError(". ".join(causes), " ".join(dict.fromkeys(fixes)))
    if any(report.outcome in ("rejected", "rolled_back") for _, report in answers):
        sys.exit(1)


def _explain_silence(roster: Roster, target: str, answered: Collection[str]) -> None:
    """Raises if there is no sign of any device that will ever answer."""
    kind, _, name = target.partition("/")
    candidates = roster.candidates()
    if not (answered or candidates):
        nearest = difflib.get_close_matches(name, roster.known_names(), n=1)
        guess = f"Did you mean {nearest[0]!r}?" if nearest else "Check the name."
        raise DeliveryError(
            f"No device answered, and the broker shows no {kind} named {name!r}",
            f"{guess} If it is yet to connect, it gets the change then.",
        )
    if not answered and candidates == roster.without_key():
        fix = "Put the lines that `earmark fleet keygen` printed in its config."
        raise DeliveryError(f"{name} takes no remote changes", fix)
    if silent := [repr(device) for device in candidates if device not in answered]:
        more = f" and {len(silent) - _MAX_NAMED} more" if len(silent) > _MAX_NAMED else ""
        click.echo(f"No answer yet from {', '.join(silent[:_MAX_NAMED])}{more}. {_LATER}", err=True)
    ignoring = (roster.awaited() or set()) - {*answered, *roster.without_key()}
    if kind == "group" and ignoring:
        # Mosquitto accepts the subscription of a login that may not read, and sends it nothing.
        click.echo(
            f"{min(ignoring)!r} is online. Check that the broker's ACL has this line under its "
            f"user name: topic read {command_topic(target, '#')}",
            err=True,
        )


def _hints(command: Command, reports: Collection[ChangeMessage]) -> Iterator[str]:
    if command.settings is None:
        return
    if any("place is not known" in report.detail for report in reports):
        yield "Send the place with --latitude and --longitude."
    if any(r.outcome == "rejected" and r.sequence and not r.rejected for r in reports):
        yield "That device rejects later changes too, until the setting is replaced or --reset."


COMMANDS = (keygen, configure, deploy)
