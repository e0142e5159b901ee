"""Turns accepted commands into plans for the audio loop, and goes back when a model fails."""

import contextlib
import dataclasses
import hashlib
import logging
import threading
from collections.abc import Callable

from msgspec.structs import replace

from earmark.errors import EarmarkError, ModelError, SettingError
from earmark.files import write_atomically
from earmark.inference.card import PLCA_SUFFIX, card_path
from earmark.names import check_known, printable
from earmark.remote.commands import ChangeMessage, Command, Kind, Outcome, Settings, command_topic
from earmark.remote.state import Deployed, State, changed_config, load_state, save_state
from earmark.remote.trial import try_model
from earmark.service.hours import Hours
from earmark.service.plan import Plan, plan_detectors
from earmark.uptime import uptime_s

_log = logging.getLogger(__name__)

FOLDER_NAME = "remote"
_PROBATION_S = 60.0
_MAX_DETAIL = 500


class Changes:
    """The receiver's thread makes the changes, and the audio loop takes each `offer`."""

    def __init__(self, plan: Plan) -> None:
        self._local, self._folder = plan, plan.state_dir / FOLDER_NAME
        groups = [f"group/{name}" for name in plan.config.remote.groups]
        self.targets = (*groups, f"device/{plan.device}")
        self.on_report: Callable[[], None] = lambda: None
        self._lock = threading.RLock()
        self._trial_ends_s = 0.0
        self.offer: Plan | None = None
        self.offered_at_s = 0.0
        self._taken = threading.Event()
        self.state = load_state(self._folder)
        if self.state.on_trial:
            self._drop_model("The device stopped without warning soon after it switched.")
        self.plan = self._working_plan() if self.state.models or self.state.layers else plan
        last = self.state.reports.get("model")
        if last and self.state.models and last.sequence == self.state.models[-1].sequence:
            # It may have stopped between storing the model and saying so.
            self.report("model", self.state.models[-1], "applied", _names(self.plan))

    def _build(self, state: State) -> Plan:
        config = changed_config(self._local.config, state, self.targets, self._folder)
        detectors, unused = plan_detectors(config)
        return dataclasses.replace(
            self._local,
            config=config,
            hours=Hours(config.hours),
            detectors=detectors,
            unused_labels=unused,
        )

    def _working_plan(self) -> Plan:
        """With the newest model that loads. The device's own config is the last resort."""
        while True:
            try:
                return self._build(self.state)
            except EarmarkError as error:
                if not self.state.models:
                    self.report("settings", None, "rolled_back", str(error))
                    return self._build(State())
                self._drop_model(str(error))

    def _drop_model(self, why: str) -> None:
        *earlier, failed = self.state.models
        self.state = replace(self.state, models=tuple(earlier), on_trial=False)
        self.report("model", failed, "rolled_back", why)

    def fall_back(self, error: ModelError) -> Plan:
        """For a model that fails as it listens. Raises the error if it is the device's own."""
        with self._lock:
            if not self.state.models:
                raise error
            self._drop_model(str(error))
            self.plan, self.offer = self._working_plan(), None
            self._taken.set()
            return self.plan

    def take(self) -> Plan:
        with self._lock:
            self.plan, self.offer = self.offer or self.plan, None
            self._taken.set()
            return self.plan

    def report(
        self, kind: Kind, about: Command | Deployed | None, outcome: Outcome, detail: str = ""
    ) -> None:
        target, sequence = (about.target, about.sequence) if about else (None, None)
        detail = printable(detail)[:_MAX_DETAIL]
        message = ChangeMessage(target=target, sequence=sequence, outcome=outcome, detail=detail)
        with self._lock:
            if self.state.reports.get(kind) == message:
                return
            _log.info("Remote %s: %s. %s", kind, outcome.replace("_", " "), detail)
            self.state = replace(self.state, reports=self.state.reports | {kind: message})
            # What strangers send must not wear out the card.
            if outcome in ("applied", "rolled_back"):
                self._save_if_possible()
        self.on_report()

    def _save_if_possible(self) -> None:
        with contextlib.suppress(EarmarkError):
            save_state(self.state, self._folder)

    def apply_settings(self, command: Command, settings: Settings) -> None:
        known = [*self.plan.labels, *self.plan.unused_labels]
        check_known([*(settings.classes or ()), *settings.rules], known, "a class of this device")
        self._switch(command, layers=self.state.layers | {command.target: settings})

    def apply_model(self, command: Command, bundle: bytes) -> None:
        card, _, content = bundle.partition(b"\0")
        suffix = PLCA_SUFFIX if content.startswith(b"PK") else ".tflite"
        path = self._folder / f"model-{hashlib.sha256(bundle).hexdigest()[:16]}{suffix}"
        write_atomically(path, content)
        write_atomically(card_path(path), card)
        try:
            try_model(path)
            # One that is itself still on trial is not the last good one.
            good = self.state.models[: -1 if self.state.on_trial else None][-1:]
            new = Deployed(path.name, command.target, command.sequence)
            self._trial_ends_s = uptime_s() + _PROBATION_S
            self._switch(command, models=(*good, new), on_trial=True)
        except (ModelError, SettingError):
            # Or it would be fetched and tried again at every reconnection.
            with self._lock:
                self.state = self._having_seen(command)
                self._save_if_possible()
            raise
        finally:
            kept = tuple(model.file_name.partition(".")[0] for model in self.state.models)
            for stored in self._folder.glob("model-*"):
                if not stored.name.startswith(kept):
                    stored.unlink(missing_ok=True)

    def _having_seen(self, command: Command) -> State:
        seen = {command_topic(command.target, command.kind): command.sequence}
        return replace(self.state, sequences=self.state.sequences | seen)

    def _switch(self, command: Command, **changes: object) -> None:
        before = self.state.models
        plan = self._build(replace(self.state, **changes))
        with self._lock:
            if self.state.models != before:
                raise ModelError("The model in use failed meanwhile", "Send the change again.")
            state = replace(self._having_seen(command), **changes)
            save_state(state, self._folder)
            self._taken.clear()
            self.state, self.offer, self.offered_at_s = state, plan, uptime_s()
        self._taken.wait()
        if self.plan is plan:
            self.report(command.kind, command, "applied", _names(plan))

    def end_probation(self, at_once: bool = False) -> None:
        with self._lock:
            if self.state.on_trial and (at_once or uptime_s() > self._trial_ends_s):
                self.state = replace(self.state, on_trial=False)
                self._save_if_possible()


def _names(plan: Plan) -> str:
    return ", ".join(detector.name for detector in plan.detectors)
