"""Turns accepted commands into new configs, and goes back when a model fails."""

import contextlib
import hashlib
import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from msgspec.structs import replace

from earmark.config.schema import Config
from earmark.errors import EarmarkError, ModelError, SettingError
from earmark.inference.card import PLCA_SUFFIX, card_path
from earmark.messages.commands import ChangeMessage, Command, Kind, Outcome, Settings, command_topic
from earmark.remote.layers import settle
from earmark.remote.reports import change_message, settings_reports
from earmark.remote.state import (
    PROBATION_AUDIO_S,
    Deployed,
    Pending,
    Probation,
    State,
    changed_config,
    load_state,
    save_state,
)
from earmark.remote.trial import try_model
from earmark.remote.unheard import InputModels, check_reach_an_input, check_still_heard
from earmark.support.files import write_atomically

_log = logging.getLogger(__name__)

FOLDER_NAME = "remote"
_MAX_UNSENT = 100
_LASTING = ("applied", "rolled_back")


class Loaded(Protocol):
    """A config that has been shown to run. What else it holds is the service's business."""

    @property
    def config(self) -> Config: ...

    @property
    def detector_sets(self) -> Sequence[InputModels]: ...

    @property
    def known_labels(self) -> Sequence[str]: ...

    @property
    def model_names(self) -> str: ...


L = TypeVar("L", bound=Loaded)


class Changes(Generic[L]):
    """The receiver's thread makes the changes, and the service takes each `offer`.

    `local` is the device's own config, and `load` raises for a config that cannot run. Where the
    page has changed `local`, it is `made_of` the config as it was given and the page's settings.
    """

    def __init__(
        self,
        local: L,
        load: Callable[[Config], L],
        device: str,
        state_dir: Path,
        on_report: Callable[[], None],
        made_of: tuple[Config, Settings] | None = None,
    ) -> None:
        self._config = made_of[0] if made_of else local.config
        self._own = made_of[1] if made_of else None
        self._changing = threading.Lock()  # each change builds on the config that the last one left
        self._load, self._on_report = load, on_report
        self.folder = state_dir / FOLDER_NAME
        groups = [f"group/{name}" for name in local.config.remote.groups]
        self.targets = (*groups, f"device/{device}")
        self._is_idle = False  # no audio is reaching the models
        self.unsent: deque[tuple[Kind, ChangeMessage]] = deque(maxlen=_MAX_UNSENT)
        self._lock = threading.RLock()
        self._heard_s, self._closed = 0.0, False
        self.offer: L | None = None
        self._taken = threading.Event()
        self.state = load_state(self.folder)
        self._resume_probation()
        is_changed = self.state.models or self.state.layers or self.state.pending
        self.running = self._load_what_works() if is_changed else local
        last = self.state.reports.get("model")
        if last and self.state.models and last.sequence == self.state.models[-1].sequence:
            # It may have stopped between storing the model and saying so.
            self.report("model", self.state.models[-1], "applied", self.running.model_names)

    def rejected_settings(self) -> dict[str, list[str]]:
        """Their names, by target."""
        return {target: list(each.rejected) for target, each in self.state.pending.items()}

    def _build(self, state: State) -> L:
        return self._load(changed_config(self._config, state, self.targets, self.folder, self._own))

    def _load_what_works(self) -> L:
        """With the newest model that loads, and as many of the settings as it can take."""
        while True:
            before = self.state.pending
            wanted = {target: before[target] for target in self.targets if target in before}
            try:
                state, loaded = self._build_with_fewer_settings()
            except EarmarkError as error:
                if not self.state.models:
                    raise
                self._drop_model(str(error))
                continue
            if state.layers != self.state.layers:
                wanted = self._layers_as_pending() | wanted
            layers, pending, loaded = self._settle(state, loaded, wanted)
            self.state = replace(self.state, layers=layers, pending=pending)
            if pending != before:
                self._report_settings(before, wanted, None, loaded)
            return loaded

    def _build_with_fewer_settings(self) -> tuple[State, L]:
        """The config or the model may no longer allow a setting that was applied."""
        # A deployed model may need the operator's classes, in place of the config's.
        classes = {target: Settings(layer.classes) for target, layer in self.state.layers.items()}
        for layers in (self.state.layers, classes) if self.state.layers else ():
            with contextlib.suppress(EarmarkError):
                return (state := replace(self.state, layers=layers)), self._build(state)
        return (state := replace(self.state, layers={})), self._build(state)

    def _layers_as_pending(self) -> dict[str, Pending]:
        sequences, layers = self.state.sequences, self.state.layers
        return {
            target: Pending(target, sequences.get(command_topic(target, "settings"), 0), layer)
            for target, layer in layers.items()
            if target in self.targets
        }

    def _settle(
        self, state: State, loaded: L, wanted: Mapping[str, Pending]
    ) -> tuple[dict[str, Settings], dict[str, Pending], L]:
        """The layers, what stays pending, and their config. `loaded` is the one of `state`."""

        def check(layers: dict[str, Settings]) -> None:
            nonlocal loaded
            built = self._build(replace(state, layers=layers))
            if built.config.classes != loaded.config.classes and any(
                layer.classes for layer in layers.values()
            ):
                check_reach_an_input(built.config, built.detector_sets)
            loaded = built

        goals = {target: each.settings for target, each in wanted.items()}
        layers, rejected = settle(state.layers, goals, loaded.known_labels, check)
        return layers, {t: replace(wanted[t], rejected=why) for t, why in rejected.items()}, loaded

    def _drop_model(self, why: str) -> None:
        *earlier, failed = self.state.models
        self.state = replace(self.state, models=tuple(earlier), on_trial=False, probation=None)
        self.report("model", failed, "rolled_back", why)

    def fall_back(self, error: ModelError) -> L:
        """For a model that fails as it listens. Raises the error if it is the device's own."""
        with self._lock:
            if not self.offer:
                if not self.state.models:
                    raise error
                self._drop_model(str(error))
                self.offer = self._load_what_works()
            return self.take()

    def take(self) -> L:
        with self._lock:
            self.running, self.offer = self.offer or self.running, None
            self._taken.set()
            return self.running

    def report(
        self, kind: Kind, about: Command | Deployed | None, outcome: Outcome, detail: str = ""
    ) -> None:
        # What strangers send must not wear out the card.
        if self._note(kind, change_message(about, outcome, detail)) and outcome in _LASTING:
            self._save_if_possible()

    def _note(self, kind: Kind, message: ChangeMessage) -> bool:
        """False if it is no news."""
        with self._lock:
            if self.state.reports.get(kind) == message:
                return False
            outcome = message.outcome.replace("_", " ")
            _log.info("Remote %s: %s. %s", kind, outcome, message.detail)
            self.state = replace(self.state, reports=self.state.reports | {kind: message})
            self.unsent.append((kind, message))
        self._on_report()
        return True

    def _report_settings(
        self,
        before: Mapping[str, Pending],
        wanted: Mapping[str, Pending],
        sent_to: str | None,
        loaded: L,
    ) -> None:
        for message in settings_reports(
            before, wanted, self.state.pending, sent_to, loaded.model_names
        ):
            self._note("settings", message)
        self._save_if_possible()

    def _save_if_possible(self) -> None:
        with self._lock, contextlib.suppress(EarmarkError):
            save_state(self.state, self.folder)

    def apply_settings(self, command: Command, settings: Settings) -> None:
        """Applies what it can, and reports the outcome."""
        sent = Pending(command.target, command.sequence, settings)
        with self._changing:
            self._change_settings(self.state.pending | {command.target: sent}, command)

    def apply_own(self, own: Settings, save: Callable[[], None]) -> None:
        """On the page's thread. `save` is called once they have been shown to run."""
        with self._changing:
            state = self.state
            loaded = self._load(changed_config(self._config, state, self.targets, self.folder, own))
            save()
            self._own = own
            self._switch(None, state, loaded)

    def _change_settings(self, wanted: Mapping[str, Pending], command: Command | None) -> None:
        state = self.state
        layers, pending, loaded = self._settle(state, self.running, wanted)
        if command or pending != state.pending:
            self._switch(command, state, loaded, layers=layers, pending=pending)
            self._report_settings(
                state.pending, wanted, command.target if command else None, loaded
            )

    def apply_model(self, command: Command, bundle: bytes) -> None:
        with self._changing:
            self._change_model(command, bundle)

    def _change_model(self, command: Command, bundle: bytes) -> None:
        card, _, content = bundle.partition(b"\0")
        suffix = PLCA_SUFFIX if content.startswith(b"PK") else ".tflite"
        path = self.folder / f"model-{hashlib.sha256(bundle).hexdigest()[:16]}{suffix}"
        try:
            write_atomically(path, content)
            write_atomically(card_path(path), card)
            try_model(path)
            state = self.state
            # One that is itself still on probation is not the last good one.
            good = state.models[: -1 if state.probation else None][-1:]
            models = (*good, Deployed(path.name, command.target, command.sequence))
            layers, loaded = self._build_with_new_model(replace(state, models=models))
            trial = {"on_trial": True, "probation": Probation().in_this_run()}
            self._switch(command, state, loaded, models=models, layers=layers, **trial)
        finally:
            kept = tuple(model.file_name.partition(".")[0] for model in self.state.models)
            for stored in self.folder.glob("model-*"):
                if not stored.name.startswith(kept):
                    stored.unlink(missing_ok=True)
        if self.running is loaded:
            self.report("model", command, "applied", loaded.model_names)
            with contextlib.suppress(EarmarkError):
                self._change_settings(self.state.pending, None)

    def _build_with_new_model(self, state: State) -> tuple[dict[str, Settings], L]:
        """Classes that were rejected may have been sent ahead of this model, so it tries those."""
        ahead = {
            target: replace(state.layers.get(target, Settings()), classes=each.settings.classes)
            for target, each in state.pending.items()
            if "classes" in each.rejected and each.settings.classes
        }
        if ahead:
            with contextlib.suppress(EarmarkError):
                return (layers := state.layers | ahead), self._build(replace(state, layers=layers))
        try:
            loaded = self._build(state)
            running = self.running
            check_still_heard(running.config, running.detector_sets, loaded.detector_sets)
        except SettingError as error:
            fix = "The device keeps its model. To drop a class, first send the new --classes."
            raise ModelError(error.cause, fix) from error
        return state.layers, loaded

    def reject(self, command: Command, why: str) -> None:
        """For good, or it would be fetched and tried again at every reconnection."""
        with self._lock:
            self.state = self._having_seen(command)
            self.report(command.kind, command, "rejected", why)
            self._save_if_possible()

    def _having_seen(self, command: Command) -> State:
        seen = {command_topic(command.target, command.kind): command.sequence}
        return replace(self.state, sequences=self.state.sequences | seen)

    def _switch(self, command: Command | None, base: State, loaded: L, **changes: object) -> None:
        """Stores the changes, and waits until the service runs `loaded`, built from `base`."""
        with self._lock:
            if self.state.models != base.models:
                raise ModelError("The model in use failed meanwhile", "Send the change again.")
            state = replace(self._having_seen(command) if command else self.state, **changes)
            save_state(state, self.folder)
            self.state = state
            if loaded is self.running:
                return
            self._taken.clear()
            self.offer = loaded
            if state.models != base.models:
                self._heard_s = 0.0
        self._taken.wait()

    def _resume_probation(self) -> None:
        probation = self.state.probation
        if self.state.on_trial:
            probation = (probation or Probation()).after_sudden_stop()
        if not (probation and self.state.models):
            return
        if probation.failure:
            self._drop_model(probation.failure)
        else:
            self._heard_s = probation.heard_s
            # Saved before the model is loaded, which may be what crashes.
            self.state = replace(self.state, on_trial=True, probation=probation.in_this_run())
            self._save_if_possible()

    def note_listening(self, duration_s: float, is_idle: bool) -> None:
        """The models in use have listened to this much more, and may now be waiting for audio."""
        self._is_idle = is_idle
        if not self.offer:
            self._heard_s += duration_s

    def end_probation(self, at_once: bool = False) -> None:
        """If the model has listened long enough. A sudden stop while idle is not its fault."""
        with self._lock:
            if not self.state.probation:
                return
            if at_once or self._heard_s >= PROBATION_AUDIO_S:
                self.state = replace(self.state, on_trial=False, probation=None)
            elif self.state.on_trial != (is_running := not (self._closed or self._is_idle)):
                self.state = replace(self.state, on_trial=is_running)
            else:
                return
            self._save_if_possible()

    def close(self) -> None:
        """At a stop that no model caused. Probation goes on in the next run."""
        with self._lock:
            self._closed = True
            self.end_probation()
            if probation := self.state.probation:
                probation = replace(probation, heard_s=self._heard_s)
                self.state = replace(self.state, probation=probation)
                self._save_if_possible()
