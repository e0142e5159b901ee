"""`earmark fleet keygen`, `configure` and `deploy`."""

import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import click
import msgspec

from earmark.cli.options import Between, split_names, together
from earmark.config.schema import HoursConfig, RuleConfig
from earmark.delivery.identity import check_device_id
from earmark.detectors.loading import build_detector
from earmark.errors import SettingError
from earmark.extras import needs_extra
from earmark.inference import edgetpu
from earmark.inference.store import load_model
from earmark.remote.commands import Command, Settings
from earmark.service.hours import Hours
from earmark_host.consumer import broker_from, broker_options
from earmark_host.fleet.tables import table_lines

if TYPE_CHECKING:
    from earmark_host.fleet.operator import Operator

_KEY = "operator.key"
_RULE_FIX = "Write it as siren=0.8, or as siren.min_gap_s=2 for another field of the rule."

_sending_options = together(
    broker_options,
    click.option("--key", type=Path, default=_KEY, show_default=True, help="From `fleet keygen`."),
    click.option("--device", metavar="ID"),
    click.option("--group", metavar="NAME", help="Every device with it in remote.groups."),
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
@click.option("--classes", metavar="A,B|all", callback=split_names)
@click.option(
    "--threshold", "--rule", "rules", metavar="CLASS=VALUE", multiple=True, help=_RULE_FIX
)
@click.option("--hours", metavar="SPAN|always", multiple=True, help='Such as "22:00 to 06:30".')
@click.option("--reset", is_flag=True, help="First forget what was sent to this target before.")
def configure(
    classes: tuple[str, ...],
    rules: tuple[str, ...],
    hours: tuple[str, ...],
    reset: bool,
    **sending: Any,
) -> None:
    """Change the classes, thresholds or listening hours of a device or a group."""
    if not (classes or rules or hours or reset):
        raise SettingError(
            "There is nothing to change", "Give --classes, --threshold, --hours or --reset."
        )
    spans = () if hours == ("always",) else hours
    Hours(HoursConfig(spans, 0, 0))  # each device has its own place
    change = Settings(
        () if classes == ("all",) else classes or None,
        _rules(rules),
        HoursConfig(spans) if hours else None,
    )
    _send(lambda operator: operator.configure(change, reset), **sending)


def _rules(texts: tuple[str, ...]) -> dict[str, RuleConfig]:
    fields: dict[str, dict[str, float]] = {}
    try:
        for text in texts:
            name, value = text.rsplit("=", 1)
            label, _, field = name.rpartition(".")
            label, field = (
                (label, field) if field in RuleConfig.__struct_fields__ else (name, "threshold")
            )
            fields.setdefault(label.strip(), {})[field] = float(value)
        return msgspec.convert(fields, dict[str, RuleConfig])
    except (ValueError, msgspec.ValidationError) as error:
        fix = f"{_RULE_FIX} A threshold lies between 0 and 1."
        raise SettingError(f"One of {', '.join(texts)} is not a rule", fix) from error


@click.command()
@click.argument("model")
@_sending_options
def deploy(model: str, **sending: Any) -> None:
    """Send MODEL to a device or a group. Each tries it before it switches."""
    loaded = load_model(model)
    if not edgetpu.is_compiled(loaded):
        build_detector(loaded, (), "cpu")  # so that no device fetches what cannot listen
    chunks = _operator_module().split_model(loaded)
    _send(lambda operator: operator.deploy(loaded.card.name, chunks), **sending)


def _send(
    act: Callable[["Operator"], Command],
    broker: str | None,
    config: str | None,
    key: Path,
    device: str | None,
    group: str | None,
    wait: float,
) -> None:
    if (device is None) == (group is None):
        raise SettingError("A change has one target", "Give either --device or --group.")
    target = f"{'group' if device is None else 'device'}/{check_device_id(device or group or '')}"
    module = _operator_module()
    with closing(
        module.Operator(broker_from(broker, config), module.Signer.load(key), target)
    ) as operator:
        command = act(operator)
        click.echo(f"The broker holds change {command.sequence} for {target}.", err=True)
        reports = operator.outcomes(command, wait)
    rows = [
        msgspec.structs.asdict(report) | {"device": name}
        for name, report in sorted(reports.items())
    ]
    click.echo("".join(table_lines(rows, ("device", "outcome", "detail"), "tsv")), nl=False)
    if not reports:
        click.echo(
            "No device has answered yet. `earmark fleet devices` shows outcomes later.", err=True
        )
    if any(report.outcome in ("rejected", "rolled_back") for report in reports.values()):
        sys.exit(1)
