"""Runs Home Assistant's core with its MQTT integration, and prints each change of state.

    python home_assistant_core.py CONFIG_FOLDER BROKER_PORT CA_FILE PASSWORD

It needs the Python that has Home Assistant. A line of input is an action and its data, as JSON,
and the end of the input stops it. `hass` itself would also start a web server and integrations
that look at the network and call home.

If the folder has automations.json, it runs those, with two lights and a phone that are stand-ins.
"""

import asyncio
import json
import logging
import sys
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.components import light
from homeassistant.helpers import device_registry
from homeassistant.setup import async_setup_component


def refuse_other_hosts(event, arguments):
    if event == "socket.bind" and arguments[1] == ("", 0):
        return  # paho's source address for an outgoing connection
    if event == "socket.getaddrinfo":
        assert arguments[0] == "127.0.0.1", arguments
    if event in ("socket.connect", "socket.bind", "socket.sendto"):
        assert arguments[1][0] == "127.0.0.1", arguments


def show(name, value):
    print(json.dumps([name, value]), flush=True)


@core.callback
def print_change(event):
    old, new = event.data["old_state"], event.data["new_state"]
    if (old and old.state) != (new and new.state):
        show(event.data["entity_id"], new and new.state)


class Lamp(light.LightEntity):
    """It remembers its brightness while it is off."""

    _attr_color_mode = light.ColorMode.BRIGHTNESS
    _attr_supported_color_modes = frozenset([light.ColorMode.BRIGHTNESS])
    _attr_should_poll = False

    def __init__(self, name, is_on, brightness):
        self._attr_name, self._attr_is_on, self._attr_brightness = name, is_on, brightness

    async def async_turn_on(self, brightness=None, **_):
        self._set(True, brightness or self.brightness)

    async def async_turn_off(self, **_):
        self._set(False, self.brightness)

    def _set(self, is_on, brightness):
        self._attr_is_on, self._attr_brightness = is_on, brightness
        self.async_write_ha_state()
        show(f"lamp {self.name}", [is_on, brightness])


async def add_automations(hass, entry, automations):
    for domain in ("homeassistant", "light", "scene"):
        assert await async_setup_component(hass, domain, {})
    lamps = [Lamp("bed", False, 20), Lamp("hall", True, 90)]
    await hass.data[light.DATA_COMPONENT].async_add_entities(lamps)
    for key, name in {"PHONE": "My Phone", "WATCH": "Watch that takes no notices"}.items():
        device = device_registry.async_get(hass).async_get_or_create(
            config_entry_id=entry.entry_id, identifiers={("mobile_app", key)}, name=name
        )
        automations = automations.replace(key, device.id)
    notify = core.callback(lambda call: show("phone notice", dict(call.data)))
    hass.services.async_register("notify", "mobile_app_my_phone", notify)
    config = {"automation": json.loads(automations)}
    assert await async_setup_component(hass, "automation", config)


async def delete_device(hass, entry, name):
    """As the button on its page does."""
    registry = device_registry.async_get(hass)
    (device,) = (each for each in registry.devices.values() if each.name == name)
    mqtt = await (await loader.async_get_integration(hass, "mqtt")).async_get_component()
    assert await mqtt.async_remove_config_entry_device(hass, entry, device)
    registry.async_update_device(device.id, remove_config_entry_id=entry.entry_id)


async def add_broker(hass, port, ca_file, password):
    certificate = Path(ca_file).read_text()
    login = {"username": "homeassistant", "password": password, "certificate": certificate}
    await hass.config_entries.async_add(
        config_entries.ConfigEntry(
            domain="mqtt",
            title="MQTT",
            source="user",
            data={"broker": "127.0.0.1", "port": int(port), **login},
            options={},
            version=1,
            minor_version=1,
            unique_id=None,
            discovery_keys={},
            subentries_data=(),
        )
    )


async def main(folder, *broker):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update({"http", "file_upload"})  # so that neither is started
    hass.bus.async_listen("state_changed", print_change)
    assert await async_setup_component(hass, "mqtt", {})
    if not hass.config_entries.async_entries("mqtt"):
        await add_broker(hass, *broker)
    (entry,) = hass.config_entries.async_entries("mqtt")
    if (automations := Path(folder, "automations.json")).exists():
        await add_automations(hass, entry, await asyncio.to_thread(automations.read_text))
    # A real start takes long enough for a sound to come before the automations are on.
    while Path(folder, "slow-start").exists():
        await asyncio.sleep(0.1)
    await hass.async_start()
    assert entry.state is config_entries.ConfigEntryState.LOADED
    show("core", "started")
    while line := await asyncio.to_thread(sys.stdin.readline):
        action, data = json.loads(line)
        if action == "delete":
            await delete_device(hass, entry, data)
        else:
            await hass.services.async_call(*action.split("."), data, blocking=True)
    await hass.async_stop()


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    sys.addaudithook(refuse_other_hosts)
    Path(sys.argv[1]).mkdir(exist_ok=True)
    Path(sys.argv[1], "configuration.yaml").touch()
    asyncio.run(main(*sys.argv[1:]))
