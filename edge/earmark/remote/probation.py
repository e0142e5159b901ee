"""A new model is on probation until it has listened for a minute without stopping the device."""

from msgspec import Struct
from msgspec.structs import replace

from earmark.support.clock import read_clock

PROBATION_AUDIO_S = 60.0
MAX_CRASHES = 3
# Seldom the model's doing, though it can hang the system or overload a weak supply.
MAX_POWER_CUTS = 10


class Probation(Struct, frozen=True):
    """What has happened to the device since it switched to a new model."""

    boot_id: str = ""  # of the last run, which tells a crash from a power cut
    heard_s: float = 0.0  # in runs that ended cleanly
    crashes: int = 0
    power_cuts: int = 0

    def in_this_run(self) -> "Probation":
        return replace(self, boot_id=read_clock().boot_id)

    def after_sudden_stop(self) -> "Probation":
        if self.boot_id == read_clock().boot_id:
            return replace(self, heard_s=0.0, crashes=self.crashes + 1)
        return replace(self, power_cuts=self.power_cuts + 1)

    @property
    def failure(self) -> str | None:
        """Why the model must go, if it must."""
        if self.crashes >= MAX_CRASHES:
            return f"The device crashed {self.crashes} times in the model's first minute."
        if self.power_cuts >= MAX_POWER_CUTS:
            return f"The device went down {self.power_cuts} times in the model's first minute."
        return None
