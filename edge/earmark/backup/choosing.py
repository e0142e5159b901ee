"""Finds the device that `backup` and `restore` work on, as `run` does."""

import os
from pathlib import Path

from earmark.config.schema import Config
from earmark.device.setup import identify
from earmark.errors import SettingError

SERVICE_FOLDER = Path("/var/lib/earmark")


def choose_device(config: Config) -> tuple[str, Path]:
    """Return its id and its state folder.

    The service's folder comes from systemd and not from its config, so a shell would silently get
    another one.
    """
    device, folder = identify(config)
    is_given = config.state_dir or os.environ.get("STATE_DIRECTORY")
    if not is_given and SERVICE_FOLDER.exists():
        cause = "This machine has the installed service, so it is not clear which folder is meant"
        fix = f"Give --state-dir {SERVICE_FOLDER} for the service, or --state-dir {folder}."
        raise SettingError(cause, fix)
    return device, folder
