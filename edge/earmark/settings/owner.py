"""The one owner of a running device's settings. Each change goes through `apply` or `roll_back`."""

import contextlib
import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from msgspec.structs import replace

from earmark.config.schema import Config
from earmark.errors import DeliveryError, EarmarkError, ModelError
from earmark.messages.commands import (
    KINDS,
    ChangeMessage,
    Command,
    Envelope,
    Kind,
    Outcome,
    Settings,
    command_topic,
)
from earmark.messages.settings import EffectiveSettings, effective_settings
from earmark.settings.layers import settle
from earmark.settings.overlay import changed_config
from earmark.settings.precedence import stand_ins
from earmark.settings.reports import change_message, settings_reports
from earmark.settings.snapshot import LoadedConfig
from earmark.settings.stored import (
    Deployed,
    PageSettings,
    Pending,
    Probation,
    State,
    load_page_settings,
    load_state_of,
    save_page_settings,
    save_state,
)
from earmark.settings.unheard import check_reach_an_input

_log = logging.getLogger(__name__)

FOLDER_NAME = "remote"
_MAX_UNSENT = 100
_LASTING = ("applied", "rolled_back")


class SettingsOwner:
    """Holds the `current` snapshot, and hands each new one to its subscribers. Any thread may call.

    `file` is the config as it was given, and `load` raises for a config that cannot run. `targets`
    are those whose commands the device takes, the weakest first.
    """

    def __init__(
        self,
        file: LoadedConfig,
        load: Callable[[Config], LoadedConfig],
        state_dir: Path,
        targets: Sequence[str] = (),
        on_report: Callable[[], None] = lambda: None,
    ) -> None:
        self.file, self.current, self.targets = file, file, targets
        self._load, self._on_report = load, on_report
        self._state_dir, self.folder = state_dir, state_dir / FOLDER_NAME
        # Held while a change is worked out, which can be slow, so that each builds on the last.
        self.changing = threading.Lock()
        # Held while `state` or `current` is replaced, so that a roll-back never waits long.
        self.lock = threading.RLock()
        self._subscribers: list[Callable[[LoadedConfig], None]] = []
        self._in_use: dict[int, LoadedConfig] = {}  # by the input's number
        self._use_changed = threading.Condition()
        self.unsent: deque[tuple[Kind, ChangeMessage]] = deque(maxlen=_MAX_UNSENT)
        self.page, self.page_problem, self.state = PageSettings(), "", State()
        if file.config.web.port is not None:
            self._restore_page()
        if targets:
            self._restore_operator()

    def subscribe(self, take: Callable[[LoadedConfig], None]) -> None:
        """Subscribers are called in order, on the thread of the change, and must not wait."""
        self._subscribers.append(take)

    def apply(
        self, loaded: LoadedConfig, base: State, page: PageSettings | None = None, **changes: object
    ) -> None:
        """Store the page's settings or these changes to `state`, and run `loaded`.

        `base` is the state from which it was built.
        """
        with self.lock:
            if self.state.models != base.models:
                raise ModelError("The model in use failed meanwhile", "Send the change again.")
            if page is not None:
                save_page_settings(page, self._state_dir)
                self.page, self.page_problem = page, ""
            if changes:
                save_state(state := replace(self.state, **changes), self.folder)
                self.state = state
            self._publish(loaded)

    def roll_back(self, failed: LoadedConfig, error: ModelError) -> None:
        """Replace a model that fails as it listens. Raise the error if it is the device's own."""
        with self.lock:
            if failed is not self.current:
                return  # another input was first, or it was about to be replaced
            if not self.state.models:
                raise error
            self._drop_model(str(error))
            self._publish(self._load_what_works())

    def _publish(self, loaded: LoadedConfig) -> None:
        if loaded is not self.current:
            self.current = loaded
            for take in self._subscribers:
                take(loaded)

    def note_in_use(self, input_number: int, loaded: LoadedConfig) -> None:
        with self._use_changed:
            self._in_use[input_number] = loaded
            self._use_changed.notify_all()

    def wait_until_in_use(self) -> None:
        """An input takes a change when it is next quiet."""
        with self._use_changed:
            self._use_changed.wait_for(lambda: set(self._in_use.values()) <= {self.current})

    def effective(self) -> EffectiveSettings:
        """New settings count from when the first input has taken them."""
        with self._use_changed:
            in_use, current = list(self._in_use.values()), self.current
        config = (current if current in in_use or not in_use else in_use[0]).config
        state = self.state
        rejected = {target: list(each.rejected) for target, each in state.pending.items()}
        is_trial = {
            f"{kind} of {target}": each.is_trial
            for kind in KINDS
            for target, each in stand_ins(state, kind).items()
            if target in self.targets
        }
        return replace(
            effective_settings(config, rejected),
            model_from=state.models[-1].target if state.models else "",
            on_trial=tuple(name for name in is_trial if is_trial[name]),
            held_back=tuple(name for name in is_trial if not is_trial[name]),
        )

    def change_page(self, change: Callable[[PageSettings], PageSettings]) -> PageSettings:
        """Return what the page had set before. If the result cannot run, nothing changes."""
        with self.changing:
            before, state = self.page, self.state
            page = change(before)
            self.apply(self.build(state, page), state, page)
            return before

    def build(self, state: State, page: PageSettings | None = None) -> LoadedConfig:
        """Load the config that these would give, or raise why it cannot run."""
        page = self.page if page is None else page
        return self._load(changed_config(self.file.config, state, self.targets, self.folder, page))

    def settle(
        self, state: State, loaded: LoadedConfig, wanted: Mapping[str, Pending]
    ) -> tuple[dict[str, Settings], dict[str, Pending], LoadedConfig]:
        """Find the layers that can run, what stays pending, and their config.

        `loaded` is the config of `state`.
        """

        def check(layers: dict[str, Settings]) -> None:
            nonlocal loaded
            built = self.build(replace(state, layers=layers))
            has_classes = any(layer.classes for layer in layers.values())
            if has_classes and built.config.classes != loaded.config.classes:
                check_reach_an_input(built.config, built.detector_sets)
            loaded = built

        goals = {target: each.settings for target, each in wanted.items()}
        layers, rejected = settle(state.layers, goals, loaded.known_labels, check)
        return layers, {t: replace(wanted[t], rejected=why) for t, why in rejected.items()}, loaded

    def record(self, **changes: object) -> None:
        """Change what has no effect on the config, and store it if the disk allows."""
        with self.lock, contextlib.suppress(EarmarkError):
            self.state = replace(self.state, **changes)
            save_state(self.state, self.folder)

    def report(
        self,
        kind: Kind,
        about: Command | Envelope | Deployed | None,
        outcome: Outcome,
        detail: str = "",
    ) -> None:
        # What strangers send must not wear out the card.
        if self._queue(kind, change_message(about, outcome, detail)) and outcome in _LASTING:
            self.record()

    def report_settings(self, messages: Iterable[ChangeMessage]) -> None:
        for message in messages:
            self._queue("settings", message)
        self.record()

    def _queue(self, kind: Kind, message: ChangeMessage) -> bool:
        """Return False if it is no news."""
        with self.lock:
            if self.state.reports.get(kind) == message:
                return False
            outcome = message.outcome.replace("_", " ")
            _log.info("Remote %s: %s. %s", kind, outcome, message.detail)
            self.state = replace(self.state, reports=self.state.reports | {kind: message})
            self.unsent.append((kind, message))
        self._on_report()
        return True

    def _restore_page(self) -> None:
        try:
            if (page := load_page_settings(self._state_dir)) != PageSettings():
                self.current, self.page = self.build(State(), page), page
        except DeliveryError:
            raise
        except (EarmarkError, OSError, ValueError) as error:
            self.page_problem = f"What was set on the page is not in use: {error}"
            _log.warning("%s", self.page_problem)

    def _restore_operator(self) -> None:
        public_key = (self.file.config.remote.public_key or "").strip()
        stored = load_state_of(public_key, self.folder)
        self.state = replace(stored, public_key=public_key)
        if stored not in (State(), self.state):
            self.record()
        probation = self.state.probation
        if self.state.on_trial:
            probation = (probation or Probation()).after_sudden_stop()
        if probation and self.state.models and probation.failure:
            self._drop_model(probation.failure)
        elif probation and self.state.models:
            # Saved before the model is loaded, which may be what crashes.
            self.record(on_trial=True, probation=probation.in_this_run())
        if self.state.models or self.state.layers or self.state.pending:
            self.current = self._load_what_works()
        last = self.state.reports.get("model")
        if last and self.state.models and last.sequence == self.state.models[-1].sequence:
            # It may have stopped between storing the model and saying so.
            self.report("model", self.state.models[-1], "applied", self.current.model_names)

    def _load_what_works(self) -> LoadedConfig:
        """Use the newest model that loads, and as many of the settings as it can take."""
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
            layers, pending, loaded = self.settle(state, loaded, wanted)
            self.state = replace(self.state, layers=layers, pending=pending)
            if pending != before:
                self.report_settings(
                    settings_reports(before, wanted, pending, None, loaded.model_names)
                )
            return loaded

    def _build_with_fewer_settings(self) -> tuple[State, LoadedConfig]:
        """The config or the model may no longer allow a setting that was applied."""
        # A deployed model may need the operator's classes, in place of the config's.
        classes = {target: Settings(layer.classes) for target, layer in self.state.layers.items()}
        for layers in (self.state.layers, classes) if self.state.layers else ():
            with contextlib.suppress(EarmarkError):
                return (state := replace(self.state, layers=layers)), self.build(state)
        return (state := replace(self.state, layers={})), self.build(state)

    def _layers_as_pending(self) -> dict[str, Pending]:
        sequences, layers = self.state.sequences, self.state.layers
        return {
            target: Pending(target, sequences.get(command_topic(target, "settings"), 0), layer)
            for target, layer in layers.items()
            if target in self.targets
        }

    def _drop_model(self, why: str) -> None:
        *earlier, failed = self.state.models
        self.state = replace(
            self.state,
            models=tuple(earlier),
            passed_over=(*self.state.passed_over, (failed.target, failed.sequence)),
            on_trial=False,
            probation=None,
        )
        self.report("model", failed, "rolled_back", why)
