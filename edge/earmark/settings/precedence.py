"""Decides which of an operator's commands count, whatever the order in which they came.

A stand-in takes the place of its target's command. A device's own target outranks its groups.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from earmark.messages.commands import Command, Envelope, Kind, StandIn, command_topic
from earmark.settings.stored import Deployed, State


def stand_ins(state: State, kind: Kind) -> dict[str, StandIn]:
    """Return, by target, those that no later command to their group has ended."""
    return {
        target: each
        for each in state.stand_ins.get(kind, ())
        if (target := each.command.target).startswith("device/")
        or each.command.sequence > state.sequences.get(command_topic(target, kind), 0)
    }


def commands_for(state: State, target: str, kind: Kind) -> list[Command]:
    """The first is the one in force. It is followed by the one that it stands in for."""
    stand_in = stand_ins(state, kind).get(target)
    found = (stand_in and stand_in.command, state.commands.get(command_topic(target, kind)))
    return [command for command in found if command]


def having_taken(state: State, message: Command | Envelope) -> State:
    name = command_topic(message.target, message.kind)
    own, others = (
        (message.own, message.stand_ins) if isinstance(message, Envelope) else (message, ())
    )
    is_newer = own and own.sequence > getattr(state.commands.get(name), "sequence", 0)
    commands = state.commands | ({name: own} if own and is_newer else {})
    is_own = message.target.startswith("device/")
    standing = state.stand_ins | ({message.kind: others} if is_own else {})
    models = [*commands.values(), *(each.command for each in standing.get("model", ()))]
    known = {(each.target, each.sequence) for each in models}
    return replace(
        state,
        sequences=state.sequences | {name: message.sequence},
        commands=commands,
        stand_ins=standing,
        passed_over=tuple(each for each in state.passed_over if each in known),
    )


def choose_model(
    state: State, targets: Sequence[str]
) -> tuple[Command | None, tuple[Deployed, ...]]:
    """Return the command whose model should run, and the kept models that are not withdrawn.

    Without a command, the last of those should run, or else the config's.
    """
    # A device that leaves a group gives up the group's model, as it does its settings.
    kept = tuple(x for x in state.models if x.target in targets and not _is_withdrawn(state, x))
    for target in reversed(targets):
        for command in commands_for(state, target, "model"):
            if not command.model:
                break
            if (target, command.sequence) not in state.passed_over:
                return command, kept
        if kept and kept[-1].target == target:
            break  # its newest model failed, so it stays on its last good one
    return None, kept


def _is_withdrawn(state: State, model: Deployed) -> bool:
    commands = commands_for(state, model.target, "model")
    if model.is_stand_in:
        return model.sequence not in (command.sequence for command in commands)
    return not all(command.model for command in commands)
