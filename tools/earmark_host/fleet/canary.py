"""Tries a change on a few devices, and puts them back if it harms them.

A canary gets the change as a stand-in for its group's, so its own settings and model stay as they
are, and the group's next change ends the trial whatever became of the operator.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from earmark.config.rules import EVERY_CLASS
from earmark.errors import DeliveryError
from earmark.messages.commands import Command, Kind, Settings, StandIn, flatten
from earmark.support.clock import uptime_s
from earmark_host.fleet.canary_watch import CanaryWatch
from earmark_host.fleet.operator import Answerable, Operator
from earmark_host.fleet.roster import GIVE_MEMBERS, Device

_MAX_REASONS = 5


@dataclass(frozen=True)
class TrialPlan:
    """Which devices try a change first, and for how long."""

    count: int | None
    names: tuple[str, ...]
    watch_s: float
    apply_within_s: float


class Trial:
    """One change on its canaries. Making it chooses them, and sends nothing."""

    def __init__(self, operator: Operator, commands: Sequence[Command], plan: TrialPlan) -> None:
        self._operator, self._plan, self._commands = operator, plan, commands
        self._kind = commands[0].kind
        operator.survey()
        self._members = {
            name: roster.device(name)
            for roster in operator.rosters.values()
            for name in roster.candidates()
        }
        if unfinished := sorted(_on_trial(operator, self._kind)):
            raise DeliveryError(
                f"A trial of the {self._kind} on {', '.join(unfinished)} has not ended",
                "End it with `earmark fleet rollback` for the same devices or groups.",
            )
        self.canaries = self._named() if plan.names else self._chosen(plan.count or 1)

    def _named(self) -> list[str]:
        for name in self._plan.names:
            if why := self._unfitness(name):
                raise DeliveryError(f"{name} cannot be a canary: {why}", "Name another device.")
        return list(dict.fromkeys(self._plan.names))

    def _chosen(self, count: int) -> list[str]:
        if not self._operator.knows_members and (
            groups := [x for x in self._operator.targets if x.startswith("group/")]
        ):
            raise DeliveryError(
                f"Any device could claim to be in {groups[0]}, and get its change as a canary",
                f"{GIVE_MEMBERS}, or name members with --canary.",
            )
        chosen, reasons = [], []
        for name, device in sorted(self._members.items()):
            if why := self._unfitness(name, device.problems):
                reasons.append(f"{name}: {why.rstrip('.')}.")
            else:
                chosen.append(name)
            if len(chosen) == count:
                return chosen
        raise DeliveryError(
            f"Only {len(chosen)} of the {len(self._members)} devices that the broker shows can be "
            f"canaries, not {count}. {' '.join(reasons[:_MAX_REASONS])}".strip(),
            "Nothing was sent. Ask for fewer, or check the names.",
        )

    def _unfitness(self, name: str, problems: Sequence[str] = ()) -> str | None:
        """Say why the device would show nothing of what the change does."""
        device = self._members.get(name)
        if not (device and device.settings and self._commands_for(device)):
            return "the broker does not show it among these devices or groups"
        if not device.settings.remote:
            return "it takes no remote changes"
        if device.is_old:
            return f"it runs Earmark {device.version}, which is too old for a trial"
        if device.is_offline:
            return "it is offline"
        if device.state != "listening":
            return f"it is not listening ({device.state})"
        if problems:
            return f"it has a problem already. {problems[0]}"
        return self._why_hidden(device)

    def _why_hidden(self, device: Device) -> str | None:
        strongest = self._commands_for(device)[-1].target
        above = device.targets[device.targets.index(strongest) :]
        _, *stronger = records = self._operator.records(above, self._kind)
        if stand_ins := self._operator.stand_ins(records[-1]):
            return "it is in another trial" if stand_ins[0].is_trial else "it was rolled back alone"
        changed = self._operator.changed
        if changed is None:
            before, after = records[0].last, self._commands_for(device)[-1]
            changed = {n for x in (before, after) if x and x.settings for n in flatten(x.settings)}
        for record in stronger:
            if record.last and record.last.model:
                return f"the model of {record.target} outranks this one"
            own = flatten((record.last and record.last.settings) or Settings())
            for name in sorted(changed):
                if name in own or f"{EVERY_CLASS}.{name.rpartition('.')[2]}" in own:
                    return f"the settings of {record.target} override {name}"
        return None

    def _commands_for(self, device: Device) -> list[Command]:
        """The weakest comes first."""
        return [x for target in device.targets for x in self._commands if x.target == target]

    def begin(self) -> None:
        operator = self._operator
        # The record comes first, so that any operator can end the trial from here on.
        for command, record in zip(
            self._commands, operator.records(operator.targets, self._kind), strict=True
        ):
            history = replace(
                record.history,
                sequence=command.sequence,
                canaries=tuple(self.canaries),
                trial_model=command.model,
            )
            operator.save_history(record, history)
        operator.listen_for_answers(self._kind)
        for name in self.canaries:
            commands = self._commands_for(self._members[name])
            for command in commands:
                operator.keep_model(command)
            (own,) = operator.records([f"device/{name}"], self._kind)
            operator.send_stand_ins(own, [StandIn(command) for command in commands])

    def watch(self, sha256: str | None, say: Callable[[str], None]) -> dict[str, str]:
        """Return why each failed, as soon as one has. `sha256` is that of the model on trial."""
        operator, plan = self._operator, self._plan
        changed = operator.changed
        may_rest = self._kind == "settings" and (
            changed is None or bool(changed & {"hours", "place"})
        )
        watches = {
            name: CanaryWatch(
                self._members[name], self._kind, sha256, may_rest, plan.apply_within_s, plan.watch_s
            )
            for name in self.canaries
        }
        commands = {name: self._commands_for(self._members[name]) for name in watches}
        has_said = False
        for message in operator.messages(float("inf")):
            if (
                message
                and not message.retained
                and (name := message.topic.split("/")[1]) in watches
            ):
                watches[name].note(message, uptime_s())
                for command in commands[name]:
                    # A report without a sequence may be about a stranger's message.
                    if (report := operator.answer_to(command, message)) and report.sequence:
                        watches[name].note_answer(report, command is commands[name][-1], uptime_s())
            if failures := {n: why for n, x in watches.items() if (why := x.failure(uptime_s()))}:
                return failures
            if all(each.has_passed for each in watches.values()):
                return {}
            if not has_said and all(each.has_applied for each in watches.values()):
                say(f"The canaries have applied it. Watching them for {plan.watch_s:g} s.")
                has_said = True
        raise operator.link.lost()


def _on_trial(operator: Operator, kind: Kind) -> dict[str, set[str]]:
    """Return, by device, the targets of the trials that the operator's targets have a part in."""
    records = operator.records(operator.targets, kind)
    named = [target for target in operator.targets if target.startswith("device/")]
    listed = [f"device/{name}" for record in records for name in record.history.canaries]
    found = {
        own.target.removeprefix("device/"): {
            each.command.target
            for each in operator.stand_ins(own)
            if each.is_trial and (own.target in named or each.command.target in operator.targets)
        }
        for own in operator.records(list(dict.fromkeys(named + listed)), kind)
    }
    return {name: targets for name, targets in found.items() if targets}


def end_trial(operator: Operator, kind: Kind) -> tuple[dict[str, Answerable], list[str]] | None:
    """Return what was sent, by device, and the canaries' names, or None if there is no trial."""
    records, on_trial = operator.records(operator.targets, kind), _on_trial(operator, kind)
    canaries = sorted({*on_trial, *(name for x in records for name in x.history.canaries)})
    if not canaries:
        return None
    sent: dict[str, Answerable] = {}
    operator.listen_for_answers(kind)
    for name, targets in on_trial.items():
        (own,) = operator.records([f"device/{name}"], kind)
        others = [each for each in operator.stand_ins(own) if each.command.target not in targets]
        sent[own.target] = operator.send_stand_ins(own, others)
    for record in records:
        if record.history.canaries:
            operator.save_history(record, record.history.without_trial())
    return sent, canaries
