"""Turns an operator's accepted commands into changes of the settings, and reports the outcome."""

import contextlib
import hashlib
from collections.abc import Mapping

from msgspec.structs import replace

from earmark.errors import EarmarkError, ModelError, SettingError
from earmark.inference.card import PLCA_SUFFIX, card_path
from earmark.messages.commands import Command, Settings, command_topic
from earmark.remote.trial import try_model
from earmark.settings.owner import SettingsOwner
from earmark.settings.reports import settings_reports
from earmark.settings.snapshot import LoadedConfig
from earmark.settings.stored import Deployed, Pending, Probation, State
from earmark.settings.unheard import check_still_heard
from earmark.support.files import write_atomically


def apply_settings(owner: SettingsOwner, command: Command, settings: Settings) -> None:
    """Apply those that can run. The rest stay pending."""
    sent = Pending(command.target, command.sequence, settings)
    with owner.changing:
        _change_settings(owner, owner.state.pending | {command.target: sent}, command)


def apply_model(owner: SettingsOwner, command: Command, bundle: bytes) -> None:
    with owner.changing:
        try:
            loaded = _install(owner, command, bundle)
        finally:
            kept = tuple(model.file_name.partition(".")[0] for model in owner.state.models)
            for stored in owner.folder.glob("model-*"):
                if not stored.name.startswith(kept):
                    stored.unlink(missing_ok=True)
        owner.wait_until_in_use()
        if owner.current is loaded:
            owner.report("model", command, "applied", loaded.model_names)
            with contextlib.suppress(EarmarkError):
                _change_settings(owner, owner.state.pending, None)


def reject(owner: SettingsOwner, command: Command, why: str) -> None:
    """Reject it for good, or it would be fetched and tried again at every reconnection."""
    with owner.lock:
        owner.report(command.kind, command, "rejected", why)
        owner.record(sequences=_having_seen(owner.state, command))


def _having_seen(state: State, command: Command | None) -> dict[str, int]:
    seen = {command_topic(command.target, command.kind): command.sequence} if command else {}
    return state.sequences | seen


def _change_settings(
    owner: SettingsOwner, wanted: Mapping[str, Pending], command: Command | None
) -> None:
    with owner.lock:
        state, current = owner.state, owner.current
    layers, pending, loaded = owner.settle(state, current, wanted)
    if command or pending != state.pending:
        sequences = _having_seen(state, command)
        owner.apply(loaded, state, layers=layers, pending=pending, sequences=sequences)
        owner.wait_until_in_use()
        sent_to = command.target if command else None
        owner.report_settings(
            settings_reports(
                state.pending, wanted, owner.state.pending, sent_to, loaded.model_names
            )
        )


def _install(owner: SettingsOwner, command: Command, bundle: bytes) -> LoadedConfig:
    card, _, content = bundle.partition(b"\0")
    suffix = PLCA_SUFFIX if content.startswith(b"PK") else ".tflite"
    path = owner.folder / f"model-{hashlib.sha256(bundle).hexdigest()[:16]}{suffix}"
    write_atomically(path, content)
    write_atomically(card_path(path), card)
    try_model(path)
    state = owner.state
    # One that is itself still on probation is not the last good one.
    good = state.models[: -1 if state.probation else None][-1:]
    models = (*good, Deployed(path.name, command.target, command.sequence))
    layers, loaded = _build_with_new_model(owner, replace(state, models=models))
    owner.apply(
        loaded,
        state,
        models=models,
        layers=layers,
        sequences=_having_seen(state, command),
        on_trial=True,
        probation=Probation().in_this_run(),
    )
    return loaded


def _build_with_new_model(
    owner: SettingsOwner, state: State
) -> tuple[dict[str, Settings], LoadedConfig]:
    """Classes that were rejected may have been sent ahead of this model, so it tries those."""
    ahead = {
        target: replace(state.layers.get(target, Settings()), classes=each.settings.classes)
        for target, each in state.pending.items()
        if "classes" in each.rejected and each.settings.classes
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
