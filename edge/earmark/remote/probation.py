"""A new model is on probation until it has listened for a minute without stopping the device."""

from collections.abc import Sequence

from msgspec.structs import replace

from earmark.device.input_health import InputHealth
from earmark.settings.owner import SettingsOwner
from earmark.settings.stored import State

PROBATION_AUDIO_S = 60.0


def _in_use(state: State) -> str | None:
    return state.models[-1].file_name if state.models else None


class ProbationTimer:
    """Counts the audio that the model on probation has heard."""

    def __init__(self, settings: SettingsOwner, inputs: Sequence[InputHealth]) -> None:
        self._settings, self._inputs, self._is_closed = settings, inputs, False
        self._begin()

    def _begin(self) -> None:
        state = self._settings.state
        self._model, self._listened_s = _in_use(state), [x.listened_s for x in self._inputs]
        self._earlier_s = state.probation.heard_s if state.probation else 0.0

    def _heard_s(self) -> float:
        pairs = zip(self._inputs, self._listened_s, strict=True)
        return self._earlier_s + max(each.listened_s - before_s for each, before_s in pairs)

    def check(self) -> None:
        """End the probation if it is over. A sudden stop while idle is not the model's fault."""
        settings = self._settings
        with settings.lock:
            if _in_use(settings.state) != self._model:
                self._begin()
            if not settings.state.probation:
                return
            is_running = not (self._is_closed or all(each.is_idle for each in self._inputs))
            if self._heard_s() >= PROBATION_AUDIO_S:
                settings.record(on_trial=False, probation=None)
            elif settings.state.on_trial != is_running:
                settings.record(on_trial=is_running)

    def close(self) -> None:
        """Note a stop that no model caused. Probation goes on in the next run."""
        with self._settings.lock:
            self._is_closed = True
            self.check()
            if probation := self._settings.state.probation:
                self._settings.record(probation=replace(probation, heard_s=self._heard_s()))
