"""Turns an operator's accepted commands into changes of the settings, and reports the outcome."""

import contextlib
import hashlib
from collections.abc import Sequence

from msgspec.structs import replace

from earmark.errors import EarmarkError, ModelError, SettingError
from earmark.inference.card import PLCA_SUFFIX, card_path
from earmark.messages.commands import (
    Command,
    Envelope,
    Kind,
    Settings,
    chunk_digest,
    command_topic,
    split_bundle,
)
from earmark.remote.trial import try_model
from earmark.settings.owner import SettingsOwner
from earmark.settings.precedence import commands_for, having_taken, stand_ins
from earmark.settings.reports import change_message, settings_reports
from earmark.settings.snapshot import LoadedConfig
from earmark.settings.stored import MAX_KEPT_MODELS, Deployed, Pending, Probation, State
from earmark.settings.unheard import check_still_heard
from earmark.support.files import write_atomically

Models = tuple[Deployed, ...]


def new_stand_ins(before: State, after: State, kind: Kind) -> list[Command]:
    known = before.stand_ins.get(kind, ())
    return [each.command for each in stand_ins(after, kind).values() if each not in known]


def apply_settings(owner: SettingsOwner, message: Command | Envelope) -> None:
    """Apply those that can run. The rest stay pending."""
    with owner.changing:
        with owner.lock:
            before, loaded = owner.state, owner.current
        state = having_taken(known := _with_earlier_commands(before), message)
        old, new = stand_ins(before, "settings"), stand_ins(state, "settings")
        own = message.own if isinstance(message, Envelope) else message
        is_sent = bool(own and own.sequence == message.sequence)
        changed = [t for t in owner.targets if old.get(t) != new.get(t)]
        # A setting that is rejected keeps its old value, which must not be a stand-in's.
        ended = {t: Pending(t, 0, before.set_aside.get(t, Settings())) for t in changed if t in old}
        layers, _, loaded = owner.settle(before, loaded, ended)
        set_aside = {t: layers.get(t, Settings()) for t in new} | {
            t: layer for t, layer in before.set_aside.items() if t in new
        }
        if state.commands != known.commands and message.target not in new:
            changed.append(message.target)
        wanted = before.pending | {target: _wanted(state, target) for target in changed}
        layers, pending, loaded = owner.settle(replace(before, layers=layers), loaded, wanted)
        owner.apply(
            loaded,
            before,
            layers=layers,
            pending=pending,
            set_aside=set_aside,
            sequences=state.sequences,
            commands=state.commands,
            stand_ins=state.stand_ins,
        )
        owner.wait_until_in_use()
        names, tried = loaded.model_names, new_stand_ins(before, state, "settings")
        answers = [] if is_sent or tried else [change_message(message, "applied", names)]
        sent_to = tried[-1].target if tried else message.target
        answers += settings_reports(before.pending, wanted, owner.state.pending, sent_to, names)
        owner.report_settings(answers)


def _wanted(state: State, target: str) -> Pending:
    for command in commands_for(state, target, "settings"):
        return Pending(target, command.sequence, command.settings or Settings())
    return Pending(target, 0, Settings())


def _with_earlier_commands(state: State) -> State:
    """Earlier releases stored no commands, but their layers show what those held."""
    held = state.layers | {target: each.settings for target, each in state.pending.items()}
    commands = {
        name: Command(target=target, sequence=state.sequences[name], settings=settings)
        for target, settings in held.items()
        if (name := command_topic(target, "settings")) in state.sequences
        and target not in state.set_aside
    }
    return replace(state, commands=commands | state.commands)


def _retry_pending(owner: SettingsOwner) -> None:
    with owner.lock:
        state, current = owner.state, owner.current
    layers, pending, loaded = owner.settle(state, current, state.pending)
    if pending != state.pending:
        owner.apply(loaded, state, layers=layers, pending=pending)
        owner.wait_until_in_use()
        owner.report_settings(
            settings_reports(state.pending, state.pending, pending, None, loaded.model_names)
        )


def with_kept_model(
    owner: SettingsOwner, kept: Models, command: Command, is_stand_in: bool
) -> Models | None:
    """Return the models to keep, with the command's last, if the device has that one already."""
    for model in owner.state.models:
        path = owner.folder / model.file_name
        try:
            chunks = split_bundle(card_path(path).read_bytes() + b"\0" + path.read_bytes())
        except OSError:
            continue
        if command.model and tuple(map(chunk_digest, chunks)) == command.model.chunk_digests:
            found = replace(
                model, target=command.target, sequence=command.sequence, is_stand_in=is_stand_in
            )
            # The models that followed it have been undone, unless this is only for a while.
            earlier = kept[: kept.index(model)] if model in kept and not is_stand_in else kept
            return (*_passed(owner.state, earlier), found)[-MAX_KEPT_MODELS:]
    return None


def _passed(state: State, models: Models) -> Models:
    """One that is itself still on probation is not a good one to fall back on."""
    doubtful = state.models[-1].file_name if state.probation and state.models else None
    return tuple(model for model in models if model.file_name != doubtful)


def install_model(
    owner: SettingsOwner,
    state: State,
    kept: Models,
    command: Command,
    is_stand_in: bool,
    bundle: bytes,
) -> None:
    card, _, content = bundle.partition(b"\0")
    suffix = PLCA_SUFFIX if content.startswith(b"PK") else ".tflite"
    path = owner.folder / f"model-{hashlib.sha256(bundle).hexdigest()[:16]}{suffix}"
    good = _passed(state, kept)
    layers_before = {target: state.layers.get(target, Settings()) for target in state.pending}
    layers_before |= _layers_before([model for model in state.models if model not in good])
    new = Deployed(path.name, command.target, command.sequence, is_stand_in, layers_before)
    try:
        write_atomically(path, content)
        write_atomically(card_path(path), card)
        try_model(path)
        switch_models(owner, state, (*good, new)[-MAX_KEPT_MODELS:])
    finally:
        _delete_unused(owner)


def switch_models(owner: SettingsOwner, state: State, models: Models) -> None:
    """Run the last of `models`, or the config's if there is none. They were chosen from `state`."""
    files = [None, *(model.file_name for model in state.models)]
    file_name = models[-1].file_name if models else None
    with owner.changing:
        if file_name == files[-1]:
            owner.apply(owner.current, state, models=models)
        else:
            is_new = file_name not in files
            undone = () if is_new else state.models[files.index(file_name) :]
            layers, pending, loaded = _build(owner, replace(state, models=models), undone)
            owner.apply(
                loaded,
                state,
                models=models,
                layers=layers,
                pending=pending,
                on_trial=is_new,
                probation=Probation().in_this_run() if is_new else None,
            )
            owner.wait_until_in_use()
            with contextlib.suppress(EarmarkError):
                _retry_pending(owner)
    _delete_unused(owner)


def _delete_unused(owner: SettingsOwner) -> None:
    kept = tuple(model.file_name.partition(".")[0] for model in owner.state.models)
    for stored in owner.folder.glob("model-*"):
        if not stored.name.startswith(kept):
            stored.unlink(missing_ok=True)


def _layers_before(models: Sequence[Deployed]) -> dict[str, Settings]:
    return {t: layer for model in reversed(models) for t, layer in model.layers_before.items()}


def _build(
    owner: SettingsOwner, state: State, undone: Models
) -> tuple[dict[str, Settings], dict[str, Pending], LoadedConfig]:
    """Settings that only the `undone` models could take are pending again, as they were before."""
    try:
        layers, loaded = _build_with_new_model(owner, state)
        return layers, state.pending, loaded
    except ModelError:
        if not (earlier := _layers_before(undone)):
            raise
    state = _with_earlier_commands(state)
    pending = state.pending | {target: _wanted(state, target) for target in earlier}
    layers = state.layers | earlier
    return layers, pending, owner.build(replace(state, layers=layers))


def _build_with_new_model(
    owner: SettingsOwner, state: State
) -> tuple[dict[str, Settings], LoadedConfig]:
    """Classes that were rejected may have been sent ahead of this model, so it tries those."""
    ahead = {
        target: replace(state.layers.get(target, Settings()), classes=each.settings.classes)
        for target, each in state.pending.items()
        if "classes" in each.rejected
    }
    if ahead:
        with contextlib.suppress(EarmarkError):
            return (layers := state.layers | ahead), owner.build(replace(state, layers=layers))
    try:
        loaded, current = owner.build(state), owner.current
        check_still_heard(current.config, current.detector_sets, loaded.detector_sets)
    except SettingError as error:
        fix = "The device keeps its model. To drop a class, first send the new --classes."
        raise ModelError(error.cause, fix) from error
    return state.layers, loaded
