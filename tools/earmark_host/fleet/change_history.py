"""What has been sent to a device or a group. The broker keeps it, signed, for every operator."""

from collections.abc import Iterator

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from earmark.messages.commands import Command, Kind, Manifest, command_topic, flatten

HISTORY_VERSION = 1
# So that a history can never pass for a command.
HISTORY_CONTEXT = b"earmark history\n"
MAX_STEPS_BACK: dict[Kind, int] = {"settings": 10, "model": 3}
_MAX_BYTES = 60_000
NOTHING = 0  # in place of a sequence: before the first change


class Entry(Struct, frozen=True):
    """A command, and the one that undoing it returns to."""

    command: Command
    made: int  # the sequence under which its content was first sent, or NOTHING
    before: int | None  # None if that is not known


class History(Struct, frozen=True, kw_only=True):
    """It is written before the command that it adds, so only the broker's command marks the end."""

    format_version: int = HISTORY_VERSION
    target: str
    kind: Kind
    sequence: int = 0  # the highest given out, also to a stand-in
    entries: tuple[Entry, ...] = ()
    canaries: tuple[str, ...] = ()  # of a trial that has not ended
    trial_model: Manifest | None = None

    def find(self, sequence: int | None) -> Entry | None:
        return next((each for each in self.entries if each.command.sequence == sequence), None)

    def entry_of(self, command: Command) -> Entry:
        """An earlier release sent its commands without a history."""
        return self.find(command.sequence) or Entry(command, command.sequence, None)

    def after_change(self, last: Command | None, new: Command) -> "History":
        if not last:
            return self.adding(last, Entry(new, new.sequence, NOTHING))
        present = self.entry_of(last)
        if (last.settings, last.model) == (new.settings, new.model):
            return self.adding(last, replace(present, command=new))  # a repeat is no further step
        return self.adding(last, Entry(new, new.sequence, last.sequence))

    def adding(self, last: Command | None, new: Entry) -> "History":
        present = [self.entry_of(last)] if last else []
        earlier = [each for entry in present for each in self._before(entry)]
        # After a rollback, `present` is no step back. It stays in case the command is never sent.
        steps = MAX_STEPS_BACK[self.kind] - (last is not None and new.before == last.sequence)
        entries = [new, *present, *earlier[:steps]]
        while len(entries) > 2 and len(msgspec.json.encode(entries)) > _MAX_BYTES:
            entries.pop()
        return replace(self, sequence=new.command.sequence, entries=tuple(entries))

    def _before(self, entry: Entry) -> Iterator[Entry]:
        while found := self.find(entry.before):
            yield (entry := found)

    def without_trial(self) -> "History":
        return replace(self, canaries=(), trial_model=None)

    @property
    def models(self) -> set[Manifest]:
        """These are the models whose chunks the broker keeps."""
        return set(filter(None, (self.trial_model, *(x.command.model for x in self.entries))))


def history_topic(target: str, kind: Kind) -> str:
    return command_topic(target, f"history/{kind}")


def describe(command: Command) -> str:
    if command.model:
        return f"the model {command.model.name}"
    if command.settings is None:
        is_own = command.target.startswith("device/")
        return "its group's model, or else the configured one" if is_own else "the configured model"
    texts = {"classes": "all", "hours": "always"}
    shown = [
        f"{name}={','.join(map(str, value)) or texts[name] if isinstance(value, tuple) else value}"
        for name, value in flatten(command.settings).items()
    ]
    return f"the settings {'; '.join(shown)}" if shown else "no remote settings"
