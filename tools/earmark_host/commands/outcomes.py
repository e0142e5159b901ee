"""Tells the operator what the devices made of a remote change, and why any are silent."""

import difflib
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import click
import msgspec

from earmark.errors import DeliveryError
from earmark.messages.commands import (
    ChangeMessage,
    command_topic,
)
from earmark_host.fleet.roster import Reports, Roster
from earmark_host.fleet.tables import table_lines

if TYPE_CHECKING:
    from earmark_host.fleet.operator import Answerable, Operator

LATER = "`earmark fleet devices` shows outcomes later."
_MAX_NAMED = 10


def say(text: str) -> None:
    # Canaries must be put back even after the terminal has closed.
    with suppress(OSError):
        click.echo(plain(text), err=True)


def plain(text: str) -> str:
    """A device's words must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def print_answers(by_target: Mapping[str, Reports]) -> list[ChangeMessage]:
    answers = [answer for reports in by_target.values() for answer in sorted(reports.items())]
    rows = [msgspec.structs.asdict(report) | {"device": name} for name, report in answers]
    click.echo("".join(table_lines(rows, ("device", "outcome", "detail"), "tsv")), nl=False)
    return [report for _, report in answers]


def show_outcomes(operator: "Operator", sent: Mapping[str, "Answerable"], wait: float) -> None:
    answers = print_answers(by_target := operator.outcomes(sent, wait))
    if any(command.kind == "settings" for command in sent.values()):
        for hint in _hints(answers):
            say(hint)
    if not wait:
        say(LATER)
        return
    errors = []
    for target, reports in by_target.items():
        try:
            _explain_silence(operator.rosters[target], target, reports)
            _name_old_devices(operator.rosters[target], sent[target])
        except DeliveryError as error:
            errors.append(error)
    if errors:
        causes, fixes = zip(*((error.cause, error.fix) for error in errors), strict=True)
        raise DeliveryError(". ".join(causes), " ".join(dict.fromkeys(fixes)))
    if any(report.outcome in ("rejected", "rolled_back") for report in answers):
        sys.exit(1)


def _name_old_devices(roster: Roster, command: "Answerable") -> None:
    """Raise if any cannot follow the command, whether or not it is online to say so."""
    devices = (roster.device(name) for name in roster.candidates())
    old = {x.name: x.version for x in devices if x.is_old and x.name not in roster.without_key()}
    if not old:
        return
    who = f"{some_of(list(old))} (Earmark {plain(', '.join(sorted(set(old.values()))))})"
    if command.format_version > 1:
        raise DeliveryError(
            f"A deployed model cannot be removed from {who}",
            "Upgrade, and it follows then. Or send the model that you want with `deploy`.",
        )
    if command.kind == "model" and command.target.startswith("device/"):
        say(f"Until {who} is upgraded, its group's next model will replace this one.")


def some_of(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(map(repr, names[:_MAX_NAMED])) + more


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
    if silent := [device for device in candidates if device not in answered]:
        say(f"No answer yet from {some_of(silent)}. {LATER}")
    ignoring = (roster.awaited() or set()) - {*answered, *roster.without_key()}
    if kind == "group" and ignoring:
        # Mosquitto accepts the subscription of a login that may not read, and sends it nothing.
        click.echo(
            f"{min(ignoring)!r} is online. Check that the broker's ACL has this line under its "
            f"user name: topic read {command_topic(target, '#')}",
            err=True,
        )


def _hints(reports: Collection[ChangeMessage]) -> Iterator[str]:
    if any("place is not known" in report.detail for report in reports):
        yield "Send the place with --latitude and --longitude."
    if any(r.outcome == "rejected" and r.sequence and not r.rejected for r in reports):
        yield "That device rejects later changes too, until the setting is replaced or --reset."
