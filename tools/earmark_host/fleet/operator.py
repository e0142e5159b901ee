"""The operator's side of a remote change: signed commands that are left with the broker."""

import hashlib
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec.structs import replace

from earmark.config.rules import merged_changes
from earmark.errors import DeliveryError, ModelError, SettingError
from earmark.inference.store import Model
from earmark.messages import commands
from earmark.messages.commands import (
    ChangeMessage,
    Command,
    Envelope,
    Kind,
    Manifest,
    Settings,
    StandIn,
    chunk_digest,
    chunk_topic,
    command_topic,
    flatten,
    kept_chunk_topic,
    unflatten,
)
from earmark.messages.common import topic
from earmark.messages.settings import MAX_LISTED
from earmark.messages.verifier import Verifier
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Incoming
from earmark.support.files import write_atomically
from earmark.support.state_dir import user_state_dir
from earmark.support.versions import version_of
from earmark_host.fleet.change_history import (
    HISTORY_CONTEXT,
    HISTORY_VERSION,
    Entry,
    History,
    history_topic,
)
from earmark_host.fleet.operator_link import ANSWER_S, OperatorLink
from earmark_host.fleet.roster import Enrolled, Reports, Roster
from earmark_host.fleet.signer import Signer

_log = logging.getLogger(__name__)

Answerable = Command | Envelope


def split_model(model: Model) -> list[bytes]:
    bundle = model.card.to_json() + b"\0" + model.file_content
    if len(bundle) > (limit := commands.CHUNK_BYTES * commands.MAX_CHUNKS):
        raise ModelError(
            f"The model is over {limit // 10**6} MB", "Copy it to the devices instead."
        )
    return commands.split_bundle(bundle)


def model_command(target: str, sequence: int, model: Manifest | None) -> Command:
    return Command(format_version=1 if model else 2, target=target, sequence=sequence, model=model)


@dataclass
class Record:
    """What the broker holds of one target's settings, or of its model."""

    target: str
    kind: Kind
    message: Command | Envelope | None
    history: History

    @property
    def last(self) -> Command | None:
        return self.message.own if isinstance(self.message, Envelope) else self.message

    def next_sequence(self) -> int:
        """This is the time in ms, which keeps rising even if the broker forgets."""
        given = max(self.history.sequence, self.message.sequence if self.message else 0)
        return max(round(1_000 * time.time()), given + 1)


class Operator:
    """Commands are retained, so that a device which is away finds the last one when it is back."""

    def __init__(
        self,
        broker: Broker,
        signer: Signer,
        targets: Sequence[str],
        enrolled: Enrolled | None = None,
    ) -> None:
        self._broker, self._signer, self.targets = broker, signer, targets
        self._verifier = Verifier(signer.public_key)
        kind, _, name = targets[0].partition("/")
        self._devices = name if kind == "device" and len(targets) == 1 else "+"
        self.link = OperatorLink(broker)
        self._marker = command_topic(targets[0], "none")  # it never has a message
        self.changed: set[str] | None = None  # the settings named in this change, by name
        self.knows_members = enrolled is not None
        self.rosters = {target: Roster(target, enrolled) for target in targets}
        self._records: dict[tuple[str, Kind], Record] = {}
        self._chunks: dict[Manifest, list[bytes]] = {}
        self._kept: set[tuple[str, Manifest]] = set()  # known to be whole on the broker
        self._awaited_kinds: set[Kind] = set()

    def records(self, targets: Sequence[str], kind: Kind) -> list[Record]:
        new = [target for target in targets if (target, kind) not in self._records]
        found = self._read(
            [x for t in new for x in (command_topic(t, kind), history_topic(t, kind))]
        )
        for target in new:
            payloads = [found.get(name := command_topic(target, kind), b"")]
            # A broker that crashed may have forgotten it, and the next change would then undo it.
            with suppress(OSError):
                payloads += [self._copy_path(target).read_bytes()] if kind == "settings" else []
            known = filter(None, (self._opened(name, payload) for payload in payloads))
            message = max(known, key=lambda each: each.sequence, default=None)
            history = self._history(target, kind, found.get(history_topic(target, kind), b""))
            self._records[target, kind] = Record(target, kind, message, history)
        return [self._records[target, kind] for target in targets]

    def forget_records(self) -> None:
        """Another operator may have changed them meanwhile."""
        self._records.clear()

    def _read(self, topics: Sequence[str]) -> dict[str, bytes]:
        return self.link.read(topics, self._marker)

    def _opened(self, name: str, payload: bytes) -> Command | Envelope | None:
        with suppress(ValueError):
            return self._verifier.open(name, payload)
        return None

    def _history(self, target: str, kind: Kind, payload: bytes) -> History:
        with suppress(ValueError):
            body = self._verifier.signed_body(payload, HISTORY_CONTEXT)
            if (version := version_of(body)) > HISTORY_VERSION:
                cause = f"The history of {target} has format {version}"
                raise DeliveryError(cause, "Upgrade Earmark on this computer.")
            history = msgspec.json.decode(body, type=History)
            if (history.target, history.kind) == (target, kind):
                return history
        return History(target=target, kind=kind)

    def _copy_path(self, target: str) -> Path:
        mark = f"{self._signer.public_key} {self._broker} {target}".encode()
        return user_state_dir() / ".sent-settings" / hashlib.sha256(mark).hexdigest()[:32]

    def stand_ins(self, own: Record) -> list[StandIn]:
        """Return those of a device that no later command to their group has ended."""
        listed = own.message.stand_ins if isinstance(own.message, Envelope) else ()
        records = self.records([each.command.target for each in listed], own.kind)
        return [
            each
            for each, record in zip(listed, records, strict=True)
            if record is own or not record.last or record.last.sequence < each.command.sequence
        ]

    def settings_commands(self, change: Settings, reset: bool) -> list[Command]:
        """Each carries its target's earlier changes too, since a device may have missed those."""
        named, new = flatten(change), []
        self.changed = None if reset else set(named)
        for record in self.records(self.targets, "settings"):
            before = (record.last and not reset and record.last.settings) or Settings()
            rules = merged_changes(before.rules, change.rules)
            settings = replace(unflatten(flatten(before) | named), rules=rules)
            new.append(
                Command(target=record.target, sequence=record.next_sequence(), settings=settings)
            )
        return new

    def model_commands(self, model: Model | None) -> list[Command]:
        """Without a model, they remove their targets' models."""
        manifest = None
        if model:
            chunks = split_model(model)
            manifest = Manifest(model.card.name, tuple(map(chunk_digest, chunks)))
            self._chunks[manifest] = chunks
        records = self.records(self.targets, "model")
        return [model_command(each.target, each.next_sequence(), manifest) for each in records]

    def send(
        self, new: Sequence[Command], restored: Entry | None = None, reset: bool = False
    ) -> None:
        """A rollback gives the entry that it has `restored`. A `reset` ends all stand-ins."""
        messages = [self._with_stand_ins(command, reset) for command in new]
        for message in messages:
            self._signed(message)
        self.listen_for_answers(new[0].kind)
        for command, message in zip(new, messages, strict=True):
            (record,) = self.records([command.target], command.kind)
            last, history = record.last, record.history
            if last and last.model and not history.find(last.sequence):
                self._keep_unrecorded(last, last.model)
            history = (
                history.adding(last, restored) if restored else history.after_change(last, command)
            )
            self.save_history(record, history)
            if command.kind == "model":
                self.keep_model(command)
                chunks = self._chunks[command.model] if command.model else []
                stale = len(last.model.chunk_digests) - len(chunks) if last and last.model else 0
                numbered = enumerate(chunks + [b""] * stale)
                self.link.publish({chunk_topic(command.target, n): c for n, c in numbered})
            self._publish(record, message)
            if history.canaries:
                self.save_history(record, history.without_trial())

    def _with_stand_ins(self, command: Command, reset: bool) -> Command | Envelope:
        """A change to a device must not end what it has in place of its groups' commands."""
        target, kind = command.target, command.kind
        (own,) = self.records([target], kind)
        if reset or not (others := [x for x in self.stand_ins(own) if x.command.target != target]):
            return command
        return Envelope(
            target=target,
            sequence=command.sequence,
            kind=kind,
            own=command,
            stand_ins=tuple(others),
        )

    def send_stand_ins(self, own: Record, stand_ins: Sequence[StandIn]) -> Envelope:
        envelope = Envelope(
            target=own.target,
            sequence=own.next_sequence(),
            kind=own.kind,
            own=own.last,
            stand_ins=tuple(stand_ins),
        )
        self.listen_for_answers(own.kind)
        self._publish(own, envelope)
        return envelope

    def _signed(self, message: Command | Envelope) -> bytes:
        if len(payload := self._signer.sign(message)) > commands.MAX_COMMAND_BYTES:
            fix = (
                "Use --reset, and fewer rules." if message.kind == "settings" else "Use no canary."
            )
            raise SettingError("The change is too large to send", fix)
        return payload

    def _publish(self, record: Record, message: Command | Envelope) -> None:
        payload, record.message = self._signed(message), message
        self.link.publish({command_topic(message.target, message.kind): payload})
        if message.kind == "settings":
            try:
                write_atomically(self._copy_path(message.target), payload)
            except DeliveryError as error:
                _log.warning("The change is sent, but only the broker has a copy. %s", error)

    def save_history(self, record: Record, history: History) -> None:
        """Also delete the chunks of the models that have dropped out of it."""
        target, dropped = record.target, record.history.models - history.models
        self.link.publish({name: b"" for model in dropped for name in _kept_topics(target, model)})
        record.history = history
        payload = self._signer.sign(history, HISTORY_CONTEXT)
        self.link.publish({history_topic(target, record.kind): payload})

    def keep_model(self, command: Command) -> None:
        if (model := command.model) and (command.target, model) not in self._kept:
            names = _kept_topics(command.target, model)
            self.link.publish(dict(zip(names, self._chunks[model], strict=True)))
            self._kept.add((command.target, model))

    def _keep_unrecorded(self, last: Command, model: Manifest) -> None:
        """An earlier release left its model only in the chunks that are about to be replaced."""
        names = [chunk_topic(last.target, number) for number in range(len(model.chunk_digests))]
        if model in self._chunks or self._fetch(names, model):
            self.keep_model(last)

    def fetch_kept(self, target: str, model: Manifest) -> None:
        if not self._fetch(_kept_topics(target, model), model):
            cause = f"The broker no longer has the whole of the model {model.name}"
            raise DeliveryError(cause, "Send it with `earmark fleet deploy`.")
        self._kept.add((target, model))

    def _fetch(self, names: Sequence[str], model: Manifest) -> bool:
        found = self._read(names)
        chunks = [found.get(name, b"") for name in names]
        if is_whole := tuple(map(chunk_digest, chunks)) == model.chunk_digests:
            self._chunks[model] = chunks
        return is_whole

    def listen_for_answers(self, kind: Kind) -> None:
        """Call this before sending, since a device's next report would replace its answer."""
        if kind not in self._awaited_kinds:
            self._awaited_kinds.add(kind)
            self.link.subscribe(topic(self._devices, f"change/{kind}"))

    def _follow_devices(self) -> None:
        # Every device's status, even for one device, to suggest a name in place of a wrong one.
        names = [topic("+", "status"), *(topic(self._devices, x) for x in ("status", "health"))]
        self.link.subscribe(*dict.fromkeys(names))
        # On a slow link, a quiet second before the first of them must not pass for their end.
        self.link.subscribe(self._marker)

    def survey(self) -> None:
        """Fill the rosters from the retained messages."""
        self._follow_devices()
        for message in self.messages(ANSWER_S):
            if message is None:
                return

    def messages(self, wait_s: float) -> Iterator[Incoming | None]:
        for message in self.link.messages(wait_s):
            if message:
                for roster in self.rosters.values():
                    roster.note(message)
            yield message

    def outcomes(self, sent: Mapping[str, Answerable], wait_s: float) -> dict[str, Reports]:
        """By target. The wait ends when all that are online have given their last word."""
        reports: dict[str, Reports] = {target: {} for target in sent}
        if not (wait_s and sent):
            return reports
        self.rosters |= {target: Roster(target) for target in sent if target not in self.rosters}
        self._follow_devices()
        has_group = any(target.startswith("group/") for target in reports)
        for message in self.messages(wait_s):
            for target, command in sent.items():
                if message and (report := self.answer_to(command, message)):
                    name = message.topic.split("/")[1]
                    is_only = list(sent) == list(self.targets[:1])
                    if report.sequence or is_only or name in self.rosters[target].candidates():
                        reports[target][name] = report
            # A group's members are known only once the retained messages have ended.
            if not (message and has_group) and all(
                self.rosters[target].has_answered(each) for target, each in reports.items()
            ):
                break
        return reports

    def answer_to(self, command: Answerable, message: Incoming) -> ChangeMessage | None:
        if not message.topic.endswith(f"/change/{command.kind}"):
            return None
        try:
            report = msgspec.json.decode(message.payload, type=ChangeMessage)
        except (ValueError, RecursionError, msgspec.MsgspecError):
            return None
        # A device with another key, or an older release, cannot say which command it refused.
        if report.sequence is None and not message.retained:
            return report
        if (report.target, report.sequence) != (command.target, command.sequence):
            return None
        if not 0 < len(report.rejected) < MAX_LISTED:
            return report
        # A device that was away cannot tell this change's settings from those of earlier ones.
        if self.changed is None or self.changed & set(report.rejected):
            return replace(report, outcome="rejected")
        if report.outcome == "rejected":
            return replace(report, outcome="applied", detail=f"Still rejected: {report.detail}")
        return report

    def close(self) -> None:
        self.link.close()


def _kept_topics(target: str, model: Manifest) -> list[str]:
    return [kept_chunk_topic(target, model, n) for n in range(len(model.chunk_digests))]
