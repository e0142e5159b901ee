"""Starts the services of a compose file as `rig.image` containers, with folders as volumes.

It follows their commands, variables and mounts, but not their networks, ports or devices.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped]

from rig.image import Box, Images


def read_services(path: Path, variables: Mapping[str, str]) -> dict[str, Any]:
    def value(match: re.Match[str]) -> str:
        name, kind, default = match.groups()
        return variables[name] if kind == "?" else variables.get(name, default)

    text = re.sub(r"\$\{(\w+):([?-])([^}]*)\}", value, path.read_text())
    return dict(yaml.safe_load(text)["services"])


class Compose:
    """The services of one file, which share the volumes in `folder`."""

    def __init__(self, images: Images, path: Path, folder: Path, **variables: str) -> None:
        self._images, self.folder = images, folder
        self.services = read_services(path, variables)

    def start(self, name: str, *command: str, **variables: object) -> Box:
        service = self.services[name]
        image = self._images.config(service["image"])
        volumes = []
        for volume in service["volumes"]:
            if isinstance(volume, dict):
                volume = f"{volume['source']}:{volume['target']}"
            source, _, rest = volume.partition(":")
            if not source.startswith("/"):
                source = self._volume(source, service["image"], rest.removesuffix(":ro"))
            if source != "/dev/snd":  # a test must not open this machine's microphones
                volumes.append(f"{source}:{rest}")
        given = {key: value or "" for key, value in service.get("environment", {}).items()}
        whole = [*service.get("entrypoint", image["Entrypoint"]), *(command or service["command"])]
        folder = service.get("working_dir", "")
        return Box(self._images, service["image"], whole, volumes, given | variables, folder)

    def _volume(self, name: str, image: str, target: str) -> Path:
        """Like Docker's, a new one gets the owner and the mode of the image's folder."""
        folder = self.folder / name
        if not folder.exists():
            covered = Path(self._images.mount(image) + target).stat()
            folder.mkdir(covered.st_mode)
            os.chown(folder, covered.st_uid, covered.st_gid)
        return folder

    def is_healthy(self, name: str, box: Box) -> bool:
        service = self.services[name]
        inherited = self._images.config(service["image"])["Healthcheck"]["Test"]
        _, *command = service.get("healthcheck", {}).get("test", inherited)
        return box.execute(*command).returncode == 0
