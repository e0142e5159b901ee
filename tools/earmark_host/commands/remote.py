"""`earmark fleet keygen`, `configure`, `deploy` and `rollback`."""

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import click

from earmark.config.hours import Hours
from earmark.config.schema import HoursConfig
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import build_detector
from earmark.errors import DeliveryError, SettingError
from earmark.inference import edgetpu
from earmark.inference.store import load_model
from earmark.messages.commands import (
    KINDS,
    MAX_SPANS,
    Command,
    HoursChange,
    Kind,
    Settings,
)
from earmark.options import Between, parse_rules, split_names, together
from earmark.support.extras import needs_extra
from earmark.support.identity import check_device_id
from earmark_host.commands.broker_options import broker_from, broker_options, fleet_folder
from earmark_host.commands.outcomes import LATER, plain, print_answers, say, show_outcomes, some_of

if TYPE_CHECKING:
    from earmark_host.fleet.canary import TrialPlan
    from earmark_host.fleet.operator import Operator
    from earmark_host.fleet.roster import Enrolled

_KEY = "operator.key"
_WATCH_S = 300.0
_LEAST_TIME_TO_APPLY_S = 120.0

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
        "--members",
        type=Path,
        metavar="FILE",
        help="A table of devices and their groups, for a fleet that `fleet init` did not make.",
    ),
    click.option(
        "--wait",
        type=Between(0, 86_400),
        default=20,
        show_default=True,
        help="Seconds for outcomes.",
    ),
)
_canary_options = together(
    click.option(
        "--canaries",
        "canary_count",
        type=click.IntRange(1, 100),
        metavar="N",
        help="Try it on this many healthy devices first.",
    ),
    click.option(
        "--canary",
        "canary_names",
        metavar="ID",
        multiple=True,
        help="Try it on this device first. May be repeated.",
    ),
    click.option(
        "--watch",
        type=Between(0, 86_400),
        help=f"Seconds for which the canaries must stay healthy.  [default: {_WATCH_S:g}]",
    ),
    click.option("--keep-canaries", is_flag=True, help="Do not put them back if they fail."),
)


def _operator_module() -> ModuleType:
    with needs_extra("fleet", "Remote change"):
        from earmark_host.fleet import operator
    return operator


@click.command()
@click.option("-o", "--output", type=Path, default=_KEY, show_default=True)
def keygen(output: Path) -> None:
    """Make the operator's key, and print the lines that a device's config needs."""
    with needs_extra("fleet", "Remote change"):
        from earmark_host.fleet.signer import Signer
    click.echo(f'[remote]\npublic_key = "{Signer.create(output).public_key}"')


@click.command()
@_sending_options
@_canary_options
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
    _change(lambda operator: operator.settings_commands(change, reset), reset, None, **sending)


@click.command()
@click.argument("model", required=False)
@_sending_options
@_canary_options
@click.option("--reset", is_flag=True, help="Remove the model that was sent to this target.")
def deploy(model: str | None, reset: bool, **sending: Any) -> None:
    """Send MODEL to devices or groups. Each device tries it before it switches."""
    if reset == (model is not None):
        raise SettingError("A deployment needs either a model or --reset", "Give one of them.")
    loaded = None if model is None else load_model(model)
    if loaded:
        _operator_module().split_model(loaded)
    if loaded and not edgetpu.is_compiled(loaded):
        # So that no device fetches what cannot listen.
        build_detector(loaded, BuildOptions(accelerator="cpu"))
    sha256 = loaded.card.sha256 if loaded else None
    _change(lambda operator: operator.model_commands(loaded), reset, sha256, **sending)


@click.command()
@_sending_options
@click.option("--only", type=click.Choice(KINDS), help="Undo the last change of this kind.")
def rollback(only: Kind | None, wait: float, **reaching: Any) -> None:
    """Undo the last change to devices or groups. Each further rollback goes one step further."""
    with _connected(**reaching) as operator:
        from earmark_host.fleet.rollback import roll_back

        show_outcomes(operator, roll_back(operator, (only,) if only else KINDS, say), wait)


@contextmanager
def _connected(
    broker: str | None,
    config: str | None,
    key: Path,
    devices: tuple[str, ...],
    groups: tuple[str, ...],
    members: Path | None,
) -> Iterator["Operator"]:
    if not (devices or groups):
        raise SettingError("A change needs a target", "Give --device or --group.")
    named = (("group", groups), ("device", devices))
    targets = [f"{kind}/{check_device_id(x)}" for kind, xs in named for x in dict.fromkeys(xs)]
    module = _operator_module()
    from earmark_host.fleet.operator_link import hold_login
    from earmark_host.fleet.signer import Signer

    address, signer = broker_from(broker, config), Signer.load(key)
    enrolled = _enrolled(fleet_folder(broker, config), members)
    with (
        hold_login(address),
        closing(module.Operator(address, signer, targets, enrolled)) as operator,
    ):
        yield operator


def _enrolled(folder: Path | None, members: Path | None) -> "Enrolled | None":
    from earmark_host.fleet.device_table import read_devices
    from earmark_host.fleet.folder import read_registry

    if folder and members:
        raise SettingError(f"{folder} already lists each group's members", "Leave out --members.")
    if members:
        return {each.name: each.groups or () for each in read_devices(members)}
    return read_registry(folder).groups_by_device if folder else None


def _change(
    make: Callable[["Operator"], list[Command]],
    reset: bool,
    sha256: str | None,
    wait: float,
    canary_count: int | None,
    canary_names: tuple[str, ...],
    watch: float | None,
    keep_canaries: bool,
    **reaching: Any,
) -> None:
    if canary_count and canary_names:
        raise SettingError("Canaries are either counted or named", "Give --canaries or --canary.")
    has_trial = bool(canary_count or canary_names)
    if not has_trial and (watch is not None or keep_canaries):
        raise SettingError("There are no canaries to watch", "Give --canaries or --canary.")
    with _connected(**reaching) as operator:
        if has_trial:
            from earmark_host.fleet.canary import TrialPlan

            watch_s = _WATCH_S if watch is None else watch
            apply_s = max(wait, watch_s, _LEAST_TIME_TO_APPLY_S)
            plan = TrialPlan(canary_count, canary_names, watch_s, apply_s)
            _try_first(operator, make(operator), plan, sha256, keep_canaries, wait)
        operator.send(sent := make(operator), reset=reset)
        for command in sent:
            say(f"The broker holds change {command.sequence} for {command.target}.")
        show_outcomes(operator, {command.target: command for command in sent}, wait)


@contextmanager
def _stopping_as_ctrl_c() -> Iterator[None]:
    """A closed terminal or a cancelled job raises KeyboardInterrupt, except under `nohup`."""
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield


def _try_first(
    operator: "Operator",
    commands: list[Command],
    plan: "TrialPlan",
    sha256: str | None,
    keep: bool,
    wait: float,
) -> None:
    """Raise unless the canaries stay healthy."""
    from earmark_host.fleet.canary import Trial, end_trial

    try:
        trial = Trial(operator, commands, plan)
    except DeliveryError as error:
        raise DeliveryError(plain(error.cause), error.fix) from error
    flags = " ".join(f"--{target.replace('/', ' ')}" for target in operator.targets)
    mend = f"To put them back, run `earmark fleet rollback` with {flags}."
    say(f"Trying it on {', '.join(trial.canaries)} first.")
    try:
        with _stopping_as_ctrl_c():
            trial.begin()
            failures = trial.watch(sha256, say)
        cause = " ".join(f"The canary {name} failed. {why}" for name, why in failures.items())
    except KeyboardInterrupt:
        cause = "The trial was interrupted."
    except SettingError as error:
        cause = str(error)
    except DeliveryError as error:
        raise DeliveryError(f"{error.cause}, so canaries may still be on trial", mend) from error
    operator.forget_records()
    if not cause:
        say("The canaries stayed healthy.")
        return
    if keep:
        raise DeliveryError(plain(cause), f"Only the canaries have the change. {mend}")
    say(f"{cause} Putting the canaries back.")
    try:
        sent, _ = end_trial(operator, commands[0].kind) or ({}, [])
        by_target = operator.outcomes(sent, wait)
    except DeliveryError as error:
        raise DeliveryError(f"{error.cause}, so canaries may still be on trial", mend) from error
    print_answers(by_target)
    fix = "No other device got the change, and the canaries are back."
    if late := [
        t for t, x in by_target.items() if all(r.outcome == "rejected" for r in x.values())
    ]:
        names = some_of([target.removeprefix("device/") for target in late])
        fix = f"No other device got the change. The broker holds the way back for {names}. {LATER}"
    raise DeliveryError(plain(cause), fix)


COMMANDS = (keygen, configure, deploy, rollback)
