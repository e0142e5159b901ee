import os

import pytest

from earmark.config.schema import Config, NamedInputConfig, RuleConfig
from earmark.errors import ModelError
from earmark.inference.store import write_model
from earmark.messages.commands import Settings
from earmark.settings.overlay import changed_config
from earmark.settings.snapshot import load_models_of
from earmark.settings.stored import Deployed, PageSettings, State
from earmark_host.fleet.operator import split_model
from rig.device import Device
from rig.forgery import DEVICE, TARGET, Managed, renamed

RADIO = NamedInputConfig(name="radio", models=("music-loudness",))


def changed(folder, *inputs, settings=None, model=None):
    state = State(layers={TARGET: settings} if settings else {})
    if model:
        write_model(renamed(model), folder / "new.tflite")
        state = State(models=(Deployed("new.tflite", TARGET, 1),))
    return load_models_of(
        changed_config(Config(inputs=inputs), state, [TARGET], folder, PageSettings())
    )


def test_rules_reach_every_input_and_classes_those_with_none_of_their_own(tmp_path):
    own = NamedInputConfig(name="own", classes=("siren",), rules={"*": RuleConfig(0.3)})
    settings = Settings(("siren", "dog"), {"siren": RuleConfig(0.9)})
    loaded = changed(tmp_path, NamedInputConfig(name="plain"), own, RADIO, settings=settings)
    plain, own, radio = (each.detectors[0] for each in loaded.detector_sets)
    assert (plain.labels, own.labels, len(radio.labels)) == (("siren", "dog"), ("siren",), 2)
    assert plain.rules[0].threshold == own.rules[0].threshold == 0.9


def test_a_model_replaces_its_namesakes_or_else_the_devices_own(tmp_path):
    inputs = (
        NamedInputConfig(name="plain"),
        NamedInputConfig(name="own", models=("general",)),
        RADIO,
    )
    new = (str(tmp_path / "new.tflite"),)
    for name, own in {"general": new, "other": ("general",)}.items():
        configs = changed(tmp_path, *inputs, model=name).input_configs
        assert [each.models for each in configs] == [new, own, RADIO.models]
    with pytest.raises(ModelError, match="No input has a model named 'other'"):
        changed(tmp_path, RADIO, model="other")


def test_a_change_is_taken_though_another_input_never_opens(tmp_path, scene):
    inputs = "inputs = [{name = 'a', source = '-'}, {name = 'b', source = 'pipe'}]"
    os.mkfifo(tmp_path / "pipe")
    with Managed(tmp_path, inputs) as managed:
        flags = ("--config", tmp_path / "device.toml", "--broker", managed.broker.url)
        with Device(*flags, "--device-id", DEVICE) as device:
            device.feed(scene[:1_600])
            chunks = split_model(renamed("new"))
            managed.send_model(managed.signed(chunks), chunks, "applied")
            device.feed(scene[1_600:])
            assert managed.subscriber.wait_for("event", label="horn", input="a")["model"] == "new"
            assert device.stop() == 0
    last = managed.subscriber.decoded("health")[-1]
    assert [each["model"] for each in last["inputs"]] == ["new", "new"]
