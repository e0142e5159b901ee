"""Where the broker is, and how to log in to it."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from earmark.config.schema import BrokerConfig
from earmark.errors import SettingError
from earmark.mqtt.expiry import Expiry
from earmark.tables.text import read_text

USERNAME_VARIABLE, PASSWORD_VARIABLE = "EARMARK_MQTT_USERNAME", "EARMARK_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_WITH_TLS = {"mqtt": "mqtts", "ws": "wss"}
_AWS_HOST = re.compile(r".+\.iot\.[a-z0-9-]+\.amazonaws\.com(\.cn)?\.?")


@dataclass(frozen=True)
class Broker:
    """A broker's address, and all that is needed to connect to it."""

    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    is_old: bool = False  # known to speak only MQTT 3.1.1
    websocket_path: str | None = field(default=None, repr=False)  # its query may hold a token
    receipts: bool = True
    expiry: Expiry = field(default_factory=Expiry, compare=False, repr=False)

    @property
    def is_aws(self) -> bool:
        """AWS IoT Core has limits that it does not announce."""
        return bool(_AWS_HOST.fullmatch(self.host))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def resolve_broker(config: BrokerConfig) -> Broker:
    url = config.url or ""
    # No message here repeats the address, which may hold a password.
    wrong = SettingError(
        "The broker's address is not valid",
        "Write it as mqtt[s]://HOST[:PORT] or ws[s]://HOST[:PORT][/PATH].",
    )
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
    if parts.scheme not in _PORTS or len(host.split()) != 1 or port == 0 or parts.fragment:
        raise wrong
    path = None
    if parts.scheme in ("ws", "wss"):
        path = (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else "")
        # An @ there is most likely the end of a password that holds a slash.
        if not re.fullmatch(r"[!-~]+", path) or "@" in parts.path:
            raise wrong
    elif parts.path.strip("/") or parts.query:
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
    secure_scheme = _WITH_TLS.get(parts.scheme)
    if secure_scheme and (config.ca_file or config.cert_file):
        cause = f"Certificates are set, but {parts.scheme}:// has no TLS"
        raise SettingError(cause, f"Use {secure_scheme}://.")
    tls = None if secure_scheme else _tls_context(config)
    login, is_old = (username or None, password or None), config.protocol == "3.1.1"
    broker = Broker(host, port or _PORTS[parts.scheme], tls, *login, is_old, path, config.receipts)
    broker.expiry.note_files(config.cert_file, tls if config.ca_file and config.verify else None)
    if tls and broker.is_aws and broker.port == _PORTS["wss"] and not path:
        # Without it, AWS takes this port's traffic for HTTPS.
        tls.set_alpn_protocols(["x-amzn-mqtt-ca" if config.cert_file else "mqtt"])
    return broker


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
    # Python 3.13 turns this on. It refuses what the recipe in Mosquitto's manual makes, for a lack
    # of optional extensions. The signatures, dates and name are checked without it too.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if not config.verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context
