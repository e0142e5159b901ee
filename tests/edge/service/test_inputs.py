import contextlib
import json
import sys
import urllib.request

import jinja2
import jsonschema
import numpy as np
import pytest
import soundfile
import soxr
from prometheus_client.parser import text_string_to_metric_families

from earmark.config.loading import load_config
from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.errors import EarmarkError
from earmark.events import Event
from earmark.service.running import run_service
from earmark.support.stop import Stop
from helpers import (
    ROOT,
    SCRIPT_PHASES,
    assert_refused,
    assert_scene_events,
    earmark,
    message_events,
    phases,
    tune,
)
from rig.device import Device
from rig.ports import spare_port
from rig.streams import aac_track, camera, serving
from rig.waiting import wait_for

ODD = "../{{ 7*7 }} \"a/#'"


def config_of(folder, *inputs, settings=""):
    tables = (
        "\n".join(["[[inputs]]", *(f"{k} = {json.dumps(v)}" for k, v in x.items())]) for x in inputs
    )
    (folder / "a.toml").write_text("\n".join([settings, *tables]))
    return "--config", folder / "a.toml"


def of(name, messages):
    return [message for message in messages if message["input"] == name]


def printed(result):
    return list(map(json.loads, result.stdout.splitlines()))


@pytest.mark.slow
def test_each_input_has_its_own_channel_models_classes_and_rules(tmp_path, scene):
    both = np.stack([scene, np.resize(tune(10), len(scene))], axis=1)
    soundfile.write(tmp_path / "two.wav", both, RATE_HZ)
    left = {"source": "two.wav", "channel": 1}
    config = config_of(
        tmp_path,
        {"name": "shared", **left},
        {"name": "all", **left, "classes": []},
        {"name": "strict", **left, "rules.horn.min_duration_s": 3},
        {"name": "radio", "source": "two.wav", "channel": 2, "models": ["music-loudness"]},
        settings='classes = ["horn", "alarm"]\nrules.alarm.min_gap_s = 1',
    )
    result = earmark("run", *config)
    assert result.returncode == 0
    heard = {
        name: phases(of(name, printed(result))) for name in ("shared", "all", "strict", "radio")
    }
    assert heard == {
        "shared": SCRIPT_PHASES[2:],
        "all": SCRIPT_PHASES,
        "strict": SCRIPT_PHASES[4:],
        "radio": [("fg-music", "start"), ("fg-music", "end")],
    }
    eased = earmark("run", *config, "--threshold=horn.min_duration_s=0.1")
    assert phases(of("strict", printed(eased))) == SCRIPT_PHASES[2:]


def test_one_that_fails_is_reported_and_the_others_are_heard_whole(tmp_path, scene_wav):
    config = config_of(
        tmp_path,
        {"name": "gone", "source": "missing.wav"},
        {"name": "mono", "source": str(scene_wav), "channel": 2},
        {"name": "good", "source": str(scene_wav)},
    )
    result = earmark("run", *config)
    assert result.returncode in (1, 2)  # by which failed first
    assert_refused(result, result.returncode, "gone: Cannot read", "mono: ", "no channel 2")
    assert_scene_events(message_events(of("good", printed(result))))


@pytest.mark.slow
def test_inputs_that_stall_die_or_flood_do_not_disturb_another(tmp_path, scene, broker, subscriber):
    horns = make_scene([Event("horn", 0.5, 1.5)], 4)
    with contextlib.ExitStack() as stack:
        addresses = {
            "stalls": stack.enter_context(serving(camera(scene[:80_000]))),
            "floods": stack.enter_context(serving(camera(horns, speed=np.inf, repeats=True))),
            "mute": stack.enter_context(serving(lambda reader, _: reader.read())),
            "dies": stack.enter_context(serving(lambda *_: None)),
        }
        cameras = ({"name": k, "source": f"rtsp://{x}/a"} for k, x in addresses.items())
        config = config_of(tmp_path, {"name": "good", "source": "-"}, *cameras)
        device = stack.enter_context(Device(*config, "--broker", broker.url))
        subscriber.wait_for("event", input="stalls", phase="end")
        wait_for(lambda: len(of("floods", subscriber.decoded("event"))) > 20, "the flood")
        device.feed(scene)
        subscriber.wait_for("event", input="good", label="alarm", phase="end")
        assert device.stop() == 0
    assert_scene_events(message_events(of("good", subscriber.events())))
    troubled = subscriber.wait_for("health", state="no_input", healthy=False)
    assert any(problem.startswith("dies: ") for problem in troubled["problems"])
    good, *_ = subscriber.wait_for("health", state="stopped")["inputs"]
    assert (good["input"], good["overruns"]) == ("good", 0)


@pytest.mark.slow
def test_the_name_reaches_every_outlet_as_text(tmp_path, scene, scene_wav, broker, subscriber):
    script = "import os, sys; open(sys.argv[1], 'a').write(os.environ['EARMARK_INPUT'] + '|')"
    command, port = [sys.executable, "-c", script, str(tmp_path / "alerts")], spare_port()
    settings = f"""
        classes = ["horn"]
        state_dir = "state"
        alerts.command = {json.dumps(command)}
        clips.enabled = true
        home_assistant.enabled = true
        metrics.port = {port}
        broker.health_interval_s = 1
    """
    horn = make_scene([Event("horn", 1, 9)], 10)
    track = aac_track(soxr.resample(np.tile(scene[:8_000], 8), RATE_HZ, 48_000), 48_000)
    with serving(camera(track, speed=1, repeats=True)) as address:
        inputs = {"name": ODD, "source": "-"}, {"name": "yard", "source": f"rtsp://{address}/a"}
        with Device(
            *config_of(tmp_path, *inputs, settings=settings), "--broker", broker.url
        ) as device:
            device.feed(horn[:64_000])
            wait_for(lambda: any("ON" in x.values() for x in subscriber.decoded("active")), "ON")
            active = next(x for x in subscriber.decoded("active") if "ON" in x.values())
            end = subscriber.wait_for("event", phase="end")
            health = subscriber.wait_for("health", state="stalled")
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            page = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode()
            assert device.stop() == 0

    for leaf, message in {"event": end, "health": health}.items():
        jsonschema.validate(message, json.loads((ROOT / f"docs/schemas/{leaf}.json").read_text()))
    assert end["input"] == ODD
    assert (tmp_path / "state" / end["clip"]).is_file()
    assert (tmp_path / "alerts").read_text() == f"{ODD}|"
    assert [(x["input"], x["state"]) for x in health["inputs"]] == [
        (ODD, "stalled"),
        ("yard", "listening"),
    ]

    samples = [s for family in text_string_to_metric_families(page) for s in family.samples]
    by_name = {(s.name, s.labels.get("input")): s.value for s in samples}
    assert [by_name["earmark_events_total", name] for name in (ODD, "yard")] == [1, 0]
    assert [by_name["earmark_input_healthy", name] for name in (ODD, "yard")] == [0, 1]

    entities = [json.loads(m.payload) for m in subscriber.under("config") if m.payload]
    values = {"active": active, "health": health}
    shown = {
        x["name"]: jinja2.Template(x["value_template"]).render(
            value_json=values[x["state_topic"].rpartition("/")[2]]
        )
        for x in entities
        if "level" not in x["name"] and "event_types" not in x
    }
    assert shown == {
        **{f"{ODD} horn": "ON", "yard horn": "OFF"},
        **{"Problem": "ON", f"{ODD} problem": "ON", "yard problem": "OFF"},
    }
    assert {x["name"] for x in entities if "event_types" in x} == {f"{ODD} sound", "yard sound"}
    assert len({x["unique_id"] for x in entities}) == len(entities) == 10


def test_a_config_with_one_input_names_none(scene_wav, broker, subscriber):
    assert earmark("run", "--input", scene_wav, "--broker", broker.url).returncode == 0
    assert "inputs" not in subscriber.wait_for("health", state="stopped")
    assert ["input" in event for event in subscriber.events()] == [False] * 6


def test_check_tries_each_input(tmp_path, scene_wav):
    config = config_of(
        tmp_path, {"name": "a", "source": "no.wav"}, {"name": "b", "source": str(scene_wav)}
    )
    result = earmark("check", *config)
    lines = [line.split()[:3] for line in result.stdout.splitlines() if " input " in line]
    assert (result.returncode, lines) == (1, [["FAIL", "input", "a"], ["ok", "input", "b"]])


@pytest.mark.parametrize(
    ("inputs", "settings", "words"),
    [
        ([{"source": "-"}], "", "input 1 has no name"),
        ([{"name": "a"}, {"name": "A "}], "", "two inputs are named"),
        ([{"name": str(n)} for n in range(17)], "", "at most 16"),
        ([{"name": "a"}], "input.source = '-'", r"both \[input\] and"),
        ([], "inputs.name = 'a'", "double brackets"),
        ([], "[[input]]\nname = 'a'", r"write \[\[inputs\]\]"),
        ([{"name": n, "source": "-"} for n in "ab"], "", "both read standard input"),
        ([{"name": "a"}, {"name": "b", "rate_hz": 8_000}], "", "same rate_hz"),
        ([{"name": "a", "sorce": "-"}], "", "inputs.source"),
        ([{"name": "a", "classes": ["sirene"]}], "", "input 'a'.*Did you mean 'siren'"),
        ([{"name": "a", "rules.sirene.threshold": 0.5}], "", "input 'a'.*Did you mean 'siren'"),
        ([{"name": "a", "rules.siren.threshold": 5}], "", "inputs.rules.siren.threshold"),
        ([{"name": "a"}], "classes = ['sirene']", "any input.*Did you mean 'siren'"),
        ([{"name": "a", "source": "rtp://camera"}], "", "input 'a'"),
    ],
)
def test_wrong_inputs_are_refused_before_any_is_opened(tmp_path, inputs, settings, words):
    with pytest.raises(EarmarkError, match=words):
        run_service(load_config(str(config_of(tmp_path, *inputs, settings=settings)[1])), Stop())
