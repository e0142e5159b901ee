"""The paths and ports that the Dockerfile, compose.yaml and the add-on's config agree on."""

from pathlib import Path

BROKER_HOST = "broker"  # its name among the compose file's containers
DASHBOARD_PORT = 8_750
PAGE_PORT = 8_751


class Places:
    """The paths of a container whose root is `root`."""

    def __init__(self, root: Path) -> None:
        self.data = root / "data"
        self.logins = root / "logins"  # has a volume for each service
        self.fleet = self.data / "fleet"
        self.own_settings = root / "config/earmark.toml"
        self.config = self.data / "earmark.toml"  # is made anew at each start
        self.device_bundle = self.logins / "earmark/bundle.tar"

    def token(self, service: str) -> Path:
        return self.logins / service / "token"
