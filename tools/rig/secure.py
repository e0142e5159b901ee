"""Certificates, and a Mosquitto that runs the shipped TLS config and ACL."""

import re
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from msgspec.structs import replace

from earmark.config.loading import load_config
from earmark.demo.broker import HOST
from earmark.demo.sounds import make_scene, to_wav
from earmark.mqtt.broker import resolve_broker
from earmark.mqtt.connection import Connection, Connector, Subscriptions
from rig.device import Device
from rig.mosquitto import Mosquitto, Subscriber
from rig.waiting import wait_for

SHIPPED = Path(__file__).parents[2] / "firmware_configs" / "mosquitto"
SERVICES = ("reader", "operator", "homeassistant", "collector-1", "collector-2", "host-1", "host-2")
USERS = ("van-1", "van-2", *SERVICES)


def password_of(user: str) -> str:
    return f"pass word of {user}"


def make_certificate(folder: Path, name: str, signer: str | None = None, days: int = 90) -> None:
    """Writes NAME.crt and NAME.key. With no signer it is a certificate authority."""
    command = [
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt"),
        *("-days", str(days)),
    ]
    if signer:
        command += ["-CA", f"{signer}.crt", "-CAkey", f"{signer}.key"]
        command += ["-addext", f"subjectAltName=IP:{HOST}", "-addext", "basicConstraints=CA:FALSE"]
    else:
        command += ["-addext", "keyUsage=keyCertSign"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def certificates_by_mosquittos_recipe(folder: Path, host: str) -> str:
    """As in mosquitto-tls(7), so with no extensions. Returns the listener's settings for them."""
    for command in (
        "req -new -x509 -extensions v3_ca -nodes -subj /CN=ca -keyout ca.key -out ca.crt",
        "genrsa -out server.key 2048",
        f"req -new -subj /CN={host} -key server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
    return f"certfile {folder}/server.crt\nkeyfile {folder}/server.key"


def shipped_broker(
    folder: Path,
    by_certificate: bool = False,
    websockets: bool = False,
    users: Sequence[str] = USERS,
) -> Mosquitto:
    """Only the paths and the port differ from the shipped file."""
    make_certificate(folder, "ca")
    make_certificate(folder, "server", "ca")
    shutil.copy(SHIPPED / "earmark.acl", folder)
    passwords = folder / "passwords"
    passwords.write_text("".join(f"{user}:{password_of(user)}\n" for user in users))
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True, capture_output=True)
    config = (SHIPPED / "earmark.conf").read_text().replace("/etc/mosquitto/earmark", str(folder))
    config += f"persistence_location {folder}/\n"
    if by_certificate:
        for setting in ("cafile", "require_certificate", "use_identity_as_username"):
            config = config.replace(f"#{setting}", setting)
    if websockets:
        config = re.sub(
            r"#listener 8884\n(#.+\n)+", lambda block: block[0].replace("#", ""), config
        )
        config = config.replace("listener 8884", f"listener {{websocket_port}} {HOST}")
    broker = Mosquitto(folder, config=config.replace("listener 8883", f"listener {{port}} {HOST}"))
    broker.url = broker.url.replace("mqtt:", "mqtts:")
    return broker


def fleet_broker(folder: Path) -> Mosquitto:
    """Runs the config that `earmark fleet init` or `earmark join` wrote, on a free port."""
    config = (folder / "broker" / "earmark.conf").read_text()
    config = re.sub(r"listener .*", f"listener {{port}} {HOST}", config)
    broker = Mosquitto(folder, config=f"{config}persistence_location {folder}/")
    broker.url = broker.url.replace("mqtt:", "mqtts:")
    return broker


def login_config(folder: Path, url: str, user: str, more: str = "") -> Path:
    """A config for one login of the shipped broker in `folder`. `more` follows its settings."""
    (folder / f"{user}.password").write_text(password_of(user))
    config = folder / f"{user}.toml"
    config.write_text(
        f'device_id = "{user}"\n[broker]\nurl = "{url}"\nusername = "{user}"\n'
        f'password_file = "{user}.password"\nca_file = "ca.crt"\n{more}'
    )
    return config


@contextmanager
def log_in(
    folder: Path, url: str, user: str, *topics: str, client_id: str = "any"
) -> Iterator[Connection]:
    """Subscribed to `topics`, in a session that lasts."""
    with connected(login_config(folder, url, user), url, *topics, client_id=client_id) as each:
        yield each


@contextmanager
def connected(config: Path, url: str, *topics: str, client_id: str = "any") -> Iterator[Connection]:
    """Like `log_in`, but with the login of any config."""
    broker = resolve_broker(replace(load_config(str(config)).broker, url=url))
    subscriptions = Subscriptions(topics, lasting=bool(topics), window=1_000)
    with closing(
        Connector(broker, client_id, None, lambda: None, subscriptions).connect()
    ) as connection:
        if topics:
            wait_for(connection.subscribed.is_set, "the subscription")
        yield connection


def messages_by_sender(folder: Path) -> tuple[int, int]:
    """How many arrive from van-1's login as itself, and how many as van-2."""
    (folder / "scene.wav").write_bytes(to_wav(make_scene()))
    config = folder / "van.toml"
    config.write_text('[broker]\nusername = "van-1"\nca_file = "ca.crt"\n')
    with (
        shipped_broker(folder) as broker,
        Subscriber(
            broker.port, "#", ("reader", password_of("reader")), folder / "ca.crt"
        ) as reader,
    ):
        for claimed in ("van-2", "van-1"):
            with Device(
                *("--config", config, "--input", folder / "scene.wav", "--broker", broker.url),
                *("--device-id", claimed, "--state-dir", folder / claimed),
                environment={"EARMARK_MQTT_PASSWORD": password_of("van-1")},
            ) as device:
                if claimed == "van-2":
                    device.wait_for_log("refused the topic earmark/van-2/event")
                else:
                    device.finish()
        reader.wait_for("health", state="stopped")
    senders = [message.topic.split("/")[1] for message in reader.messages]
    return senders.count("van-1"), senders.count("van-2")
