"""The file by which a pause outlasts a restart."""

from contextlib import nullcontext, suppress
from pathlib import Path

from earmark.errors import DeliveryError
from earmark.support.state_dir import hold_state_dir

PAUSE_FILE = "paused"


def forget_pause(state_dir: Path, is_held: bool) -> None:
    """A run without the switch calls this, or an old pause would come back with the switch.

    A run that keeps no state does not hold the folder, so the pause may be a running device's.
    """
    with suppress(OSError, DeliveryError):
        if (path := state_dir / PAUSE_FILE).exists():
            with nullcontext() if is_held else hold_state_dir(state_dir):
                path.unlink()
