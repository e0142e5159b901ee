"""The folders that hold downloaded models."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

VARIABLE = "EARMARK_MODELS_DIR"
# The service can read this one, and no user's home.
SHARED = Path("/usr/local/share/earmark/models")


def model_folders() -> list[Path]:
    """List them in the order in which they are searched. Downloads go to the first."""
    if chosen := os.environ.get(VARIABLE):
        return [Path(os.path.expanduser(chosen))]  # noqa: PTH111 (it does not raise)
    data_home = os.environ.get("XDG_DATA_HOME")
    if not data_home and os.geteuid() == 0:
        return [SHARED]
    base = data_home or os.path.expanduser("~/.local/share")  # noqa: PTH111
    return [Path(base, "earmark/models"), SHARED]


def find_in(folders: Iterable[Path], pattern: str) -> Path | None:
    """Find a file in the first folder that has one. A link that leads nowhere is passed over."""
    for folder in folders:
        paths = [folder / name for name in glob.glob(pattern, root_dir=folder)]  # noqa: PTH207
        if found := list(filter(os.path.isfile, paths)):
            return max(found)
    return None
