"""Works out what ran before on a device or a group, and sends that as a new change."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from earmark.errors import DeliveryError
from earmark.messages.commands import Command, Kind, Settings, StandIn, flatten
from earmark_host.fleet.canary import end_trial
from earmark_host.fleet.change_history import MAX_STEPS_BACK, NOTHING, Entry, describe
from earmark_host.fleet.operator import Answerable, Operator, Record, model_command
from earmark_host.fleet.roster import GIVE_MEMBERS


@dataclass(frozen=True)
class _Step:
    """A change that could be undone: the target's own, or one of a device's group."""

    record: Record
    undone: Entry

    @property
    def restored(self) -> Entry | None:
        """This is None if the history does not reach that far."""
        if self.undone.before != NOTHING:
            return self.record.history.find(self.undone.before)
        target = self.record.target
        if self.record.kind == "model":
            return Entry(model_command(target, 1, None), NOTHING, None)
        return Entry(Command(target=target, sequence=1, settings=Settings()), NOTHING, None)


def roll_back(
    operator: Operator, kinds: Sequence[Kind], say: Callable[[str], None]
) -> dict[str, Answerable]:
    """Return what was sent, by the target that should answer. An open trial is undone first."""
    operator.survey()
    for kind in kinds:
        if ended := end_trial(operator, kind):
            sent, canaries = ended
            say(f"This ends the trial of the {kind} on {', '.join(canaries)}, and nothing else.")
            return sent
    # All are worked out first, so that a refusal changes nothing.
    steps = {target: _next_step(operator, target, kinds) for target in operator.targets}
    for step in steps.values():
        if step.restored and (model := step.restored.command.model):
            operator.fetch_kept(step.record.target, model)
    return {target: _undo(operator, target, step, kinds, say) for target, step in steps.items()}


def _steps(operator: Operator, target: str, kinds: Sequence[Kind]) -> Iterator[_Step]:
    for kind in kinds:
        sources = [target]
        if (name := target.removeprefix("device/")) != target:
            groups = operator.rosters[target].device(name).targets[:-1]
            sources += [each for each in reversed(groups) if each not in operator.targets]
        records = operator.records(sources, kind)
        held = {each.command.target: each for each in operator.stand_ins(records[0])}
        for record in records:
            if record.target in held:
                present = record.history.find(held[record.target].restores)
            else:
                present = record.history.entry_of(record.last) if record.last else None
            if present and present.made != NOTHING:
                yield _Step(record, present)
            if present and present.command.model:
                break  # it outranks the rest


def _latest(operator: Operator, target: str, kinds: Sequence[Kind]) -> _Step | None:
    return max(_steps(operator, target, kinds), key=lambda step: step.undone.made, default=None)


def _next_step(operator: Operator, target: str, kinds: Sequence[Kind]) -> _Step:
    if not (step := _latest(operator, target, kinds)):
        fix = "They may all be undone already. Otherwise, check the name and --key."
        raise DeliveryError(f"The broker shows no change of {target} that can be undone", fix)
    kind, source = step.record.kind, step.record.target
    if source != target and not operator.knows_members:
        raise DeliveryError(
            f"The last change came from {source}, and only {target} says that it is a member",
            f"{GIVE_MEMBERS}, or roll back the whole group.",
        )
    if not step.restored:
        command = "deploy" if kind == "model" else "configure"
        raise DeliveryError(
            f"The broker does not have what {source} had before {describe(step.undone.command)}",
            f"It keeps {MAX_STEPS_BACK[kind]} steps, and none from an earlier release. "
            f"Send what you want with `earmark fleet {command}`, or remove it with --reset.",
        )
    name = target.removeprefix("device/")
    if source != target and (device := operator.rosters[target].device(name)).is_old:
        raise DeliveryError(
            f"{name} runs Earmark {device.version}, which cannot go back apart from {source}",
            "Upgrade it, or roll back the whole group.",
        )
    return step


def _undo(
    operator: Operator, target: str, step: _Step, kinds: Sequence[Kind], say: Callable[[str], None]
) -> Answerable:
    record, restored = step.record, step.restored
    assert restored
    command = replace(restored.command, sequence=record.next_sequence())
    old, new = (flatten(x.settings or Settings()) for x in (step.undone.command, command))
    differing = {name for name in old | new if old.get(name) != new.get(name)}
    operator.changed = differing | (operator.changed or set())
    if record.target == target:
        operator.send([command], replace(restored, command=command))
        say(f"{target} goes back from {describe(step.undone.command)} to {describe(command)}.")
    else:
        operator.save_history(record, replace(record.history, sequence=command.sequence))
        (own,) = operator.records([target], record.kind)
        others = [each for each in operator.stand_ins(own) if each.command.target != record.target]
        operator.send_stand_ins(own, [*others, StandIn(command, step.undone.before)])
        say(
            f"{target} alone goes back from {describe(step.undone.command)} to what "
            f"{record.target} had before, {describe(command)}. "
            f"It follows the group again at the group's next change of {record.kind}."
        )
    if (further := _latest(operator, target, kinds)) and further.restored:
        whose = "" if further.record.target == target else f", as {further.record.target} had"
        say(f"Another rollback would go back to {describe(further.restored.command)}{whose}.")
    else:
        say(f"There is nothing earlier for another rollback of {target} to go back to.")
    return command
