"""Brings the model in use into line with the operator's commands, and reports the outcome."""

from earmark.errors import DeliveryError, EarmarkError
from earmark.messages.commands import Command, Envelope, command_topic
from earmark.mqtt.connection import Connection, Incoming
from earmark.remote.changes import install_model, new_stand_ins, switch_models, with_kept_model
from earmark.remote.download import Download
from earmark.settings.owner import SettingsOwner
from earmark.settings.precedence import choose_model, commands_for, having_taken, stand_ins
from earmark.settings.stored import Deployed


class ModelSwitcher:
    """Works from the stored commands, so a change goes on after a restart. One thread calls it."""

    def __init__(self, owner: SettingsOwner) -> None:
        self._owner = owner
        self.download: Download | None = None
        self._unanswered: dict[str, Command | Envelope] = {}  # by target
        self._rejection: tuple[Command, str] | None = None
        self._is_stuck = False  # on a fault that the next command or connection may mend

    def take(self, message: Command | Envelope) -> None:
        owner, name = self._owner, command_topic(message.target, "model")
        with owner.lock:
            before, state = owner.state, having_taken(owner.state, message)
            passed_over, seen = state.passed_over, before.sequences.get(name, 0)
            own = state.commands.get(name)
            if own and name not in before.commands and own.sequence <= seen and self._has_lost(own):
                passed_over += ((own.target, own.sequence),)
            owner.record(
                sequences=state.sequences,
                commands=state.commands,
                stand_ins=state.stand_ins,
                passed_over=passed_over,
            )
        if message.sequence > seen:
            asking: list[Command | Envelope] = [*new_stand_ins(before, state, "model")] or [message]
            self._unanswered |= {each.target: each for each in asking}

    def _has_lost(self, command: Command) -> bool:
        """Judge a command that an earlier release took, so that an upgrade switches no model."""
        models = self._owner.state.models
        return (
            not models
            or command.sequence > models[-1].sequence
            or self._outranks(command.target, models[-1].target)
        )

    def _outranks(self, target: str, other: str) -> bool:
        targets = self._owner.targets
        return target in targets and other in targets[: targets.index(target)]

    def try_again(self) -> None:
        self._is_stuck = False

    def take_chunk(self, message: Incoming) -> None:
        if not (download := self.download):
            return
        try:
            if not download.take(message):
                # It goes on waiting, since the right one may yet come.
                why = "A part is not the one that was signed."
                self._owner.report("model", download.command, "rejected", why)
        except DeliveryError as error:
            self._fail(download.command, error, is_final=False)

    def advance(self, connection: Connection | None) -> None:
        """Do all that can be done without waiting for the broker."""
        while not self._is_stuck:
            command, kept = choose_model(state := self._owner.state, self._owner.targets)
            if self.download and self.download.command != command:
                self._end_download(discard=not command)
            try:
                if not command or (kept and _id(kept[-1]) == _id(command)):
                    if kept != state.models:
                        switch_models(self._owner, state, kept)
                        self._answer(command or self._newest())
                    elif self._unanswered:
                        self._answer(None)
                    return
                is_stand_in = command in (x.command for x in stand_ins(state, "model").values())
                if not self.download:
                    if models := with_kept_model(self._owner, kept, command, is_stand_in):
                        switch_models(self._owner, state, models)
                        self._answer(command)
                        return
                    self.download = self._begin(command, is_stand_in)
                if not self.download.is_complete:
                    if connection:
                        self.download.ask(connection)
                    return
                bundle = self.download.bundle()
                install_model(self._owner, state, kept, command, is_stand_in, bundle)
                self._end_download(discard=True)
                self._answer(command)
            except Exception as error:
                # A model that ran before may fit again once the settings have gone back too.
                is_final = bool(self.download) and not isinstance(error, DeliveryError)
                self._fail(command or self._newest(), error, is_final)

    def _begin(self, command: Command, is_stand_in: bool) -> Download:
        assert command.model
        download = Download(command, self._owner.folder, is_stand_in)
        detail = f"{command.model.name}, {download.progress}"
        self._owner.report("model", command, "receiving", detail)
        return download

    def _end_download(self, discard: bool) -> None:
        if self.download:
            self.download.cancel()
            if discard:
                self.download.discard()
        self.download = None

    def _newest(self) -> Command | None:
        owner = self._owner
        found = (x for t in owner.targets for x in commands_for(owner.state, t, "model")[:1])
        return max(found, key=lambda command: command.sequence, default=None)

    def _fail(self, command: Command | None, error: Exception, is_final: bool) -> None:
        owner = self._owner
        why = str(error) if isinstance(error, EarmarkError) else f"It raised {error!r}."
        self._end_download(discard=is_final)
        if command and is_final:
            with owner.lock:
                owner.report("model", command, "rejected", why)
                passed_over = (*owner.state.passed_over, (command.target, command.sequence))
                owner.record(passed_over=passed_over)
            self._unanswered = {t: x for t, x in self._unanswered.items() if _id(x) != _id(command)}
            self._rejection = (command, why) if self._unanswered else None
        else:
            self._is_stuck = True
            for each in (*self._unanswered.values(), command):
                owner.report("model", each, "rejected", why)

    def _answer(self, switched_by: Command | None) -> None:
        """The broker keeps only the last report, so the one that matters most comes last."""
        owner, names = self._owner, self._owner.current.model_names
        source = owner.state.models[-1].target if owner.state.models else ""
        for each in self._unanswered.values():
            if self._outranks(source, each.target):
                owner.report("model", each, "outranked", f"It runs {names}, the model of {source}.")
            elif not (switched_by and _id(each) == _id(switched_by)):
                owner.report("model", each, "applied", names)
        if switched_by and _id(switched_by) not in owner.state.passed_over:
            owner.report("model", switched_by, "applied", names)
        if self._rejection:
            owner.report("model", self._rejection[0], "rejected", self._rejection[1])
        self._unanswered, self._rejection = {}, None


def _id(about: Command | Envelope | Deployed) -> tuple[str, int]:
    return about.target, about.sequence
