"""Where the broker is, and how to log in to it."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from earmark.config.schema import BrokerConfig
from earmark.errors import SettingError
from earmark.formats.text import read_text

USERNAME_VARIABLE, PASSWORD_VARIABLE = "EARMARK_MQTT_USERNAME", "EARMARK_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    is_old: bool = False  # known to speak only MQTT 3.1.1

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def resolve_broker(config: BrokerConfig) -> Broker:
    url = config.url or ""
    # No message here repeats the address, which may hold a password.
    wrong = SettingError("The broker's address is not valid", "Write it as mqtt[s]://HOST[:PORT].")
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
        host = (parts.hostname or "").encode("idna").decode()
    except ValueError:
        raise wrong from None
    if parts.password is not None:
        raise SettingError(
            "The broker's address holds a password, which other users of this machine could see",
            f"Put it in {PASSWORD_VARIABLE}, or in the file named by broker.password_file.",
        )
    extras = parts.path.strip("/") + parts.query + parts.fragment
    if parts.scheme not in _PORTS or len(host.split()) != 1 or port == 0 or extras:
        raise wrong

    username = unquote(parts.username or "") or config.username or os.environ.get(USERNAME_VARIABLE)
    password = os.environ.get(PASSWORD_VARIABLE)
    if config.password_file:
        password = read_text(Path(config.password_file)).strip("\n")
    if password and not username:
        raise SettingError(
            "There is a password for the broker but no user name",
            f"Set broker.username or {USERNAME_VARIABLE}.",
        )
    if parts.scheme == "mqtt" and (config.ca_file or config.cert_file):
        raise SettingError("Certificates are set, but mqtt:// has no TLS", "Use mqtts://.")
    tls = _tls_context(config) if parts.scheme == "mqtts" else None
    login, is_old = (username or None, password or None), config.protocol == "3.1.1"
    return Broker(host, port or _PORTS[parts.scheme], tls, *login, is_old)


def _tls_context(config: BrokerConfig) -> ssl.SSLContext:
    loading = config.ca_file
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.cert_file:
            loading = f"{config.cert_file} with the key {config.key_file or 'in it'}"
            # With no password given, OpenSSL would wait at the terminal for one.
            context.load_cert_chain(config.cert_file, config.key_file, password="")
    except OSError as error:
        raise SettingError(
            f"Cannot load the certificate {loading}: {error.strerror or error}",
            "Give readable PEM files, and a key with no passphrase.",
        ) from error
    if not config.verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context
