"""Turns the Home Assistant add-on's options, and the Supervisor's broker, into a device."""

from collections.abc import Mapping
from urllib.request import ProxyHandler, Request, build_opener

import click
import msgspec

from earmark.config.joining import write_private
from earmark.config.schema import WEB_TOKEN_VARIABLE
from earmark.errors import SettingError
from earmark.mqtt.broker import PASSWORD_VARIABLE
from earmark_container.device import own_settings, write_config
from earmark_container.places import Places

_SUPERVISOR_URL = "http://supervisor"
_SUPERVISOR_TOKENS = ("SUPERVISOR_TOKEN", "HASSIO_TOKEN")
_TIMEOUT_S = 20


class Options(msgspec.Struct):
    """What the Supervisor writes to options.json, once it has checked it against the schema."""

    page_token: str
    input: str = ""
    classes: list[str] = []
    notice_url: str = ""
    pause_switch: bool = False
    calibration_db: float | None = None
    device_id: str = ""
    broker_url: str = ""
    broker_username: str = ""
    broker_password: str = ""


class _Service(msgspec.Struct):
    """The Supervisor's description of its broker."""

    host: str
    port: int
    ssl: bool = False
    username: str = ""
    password: str = ""


class _Answer(msgspec.Struct):
    """The envelope of the Supervisor's answers."""

    data: _Service


def prepare_addon(
    places: Places, environment: Mapping[str, str], supervisor_url: str = _SUPERVISOR_URL
) -> dict[str, str]:
    """Write the device's config, and return the environment to run it in."""
    options = msgspec.json.decode((places.data / "options.json").read_bytes(), type=Options)
    own = own_settings(places.own_settings)
    url, username = options.broker_url.strip(), options.broker_username
    password = options.broker_password
    if not (url or own.get("broker", {}).get("url")):
        service = _broker_service(places, supervisor_url, environment["SUPERVISOR_TOKEN"])
        url = f"{'mqtts' if service.ssl else 'mqtt'}://{service.host}:{service.port}"
        if not (username or own.get("broker", {}).get("username")):
            username, password = service.username, service.password
    settings = {
        "device_id": options.device_id.strip() or None,
        "classes": options.classes or None,
        "input": {
            "source": options.input.strip() or None,
            "calibration_db": options.calibration_db,
        },
        "broker": {"url": url or None, "username": username or None},
        "home_assistant": {"pause_switch": options.pause_switch or None},
    }
    write_config(places, own, settings, options.notice_url.strip())
    kept = {name: value for name, value in environment.items() if name not in _SUPERVISOR_TOKENS}
    return kept | {WEB_TOKEN_VARIABLE: options.page_token, PASSWORD_VARIABLE: password}


def _broker_service(places: Places, supervisor_url: str, token: str) -> _Service:
    """Fall back on the last answer, so that a broker that starts late does not stop the notices."""
    last = places.data / "broker.json"
    request = Request(
        f"{supervisor_url}/services/mqtt", headers={"Authorization": f"Bearer {token}"}
    )
    try:
        with build_opener(ProxyHandler({})).open(request, timeout=_TIMEOUT_S) as response:
            service = msgspec.json.decode(response.read(), type=_Answer).data
    except (OSError, msgspec.DecodeError) as error:
        cause = f"Home Assistant names no MQTT broker ({error})"
        if not last.exists():
            fix = "Install and start the add-on Mosquitto broker, or set the option broker_url."
            raise SettingError(cause, fix) from error
        click.echo(f"{cause}, so Earmark uses the one that it named last.", err=True)
        return msgspec.json.decode(last.read_bytes(), type=_Service)
    write_private(last, msgspec.json.encode(service))
    return service
