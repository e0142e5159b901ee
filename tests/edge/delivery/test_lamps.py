import math
import subprocess
import sys

import pytest
from gpiozero import Device
from gpiozero.pins.mock import MockFactory, MockPin
from msgspec.structs import replace

from earmark.cli import earmark
from earmark.config.loading import load_config
from earmark.config.schema import Config, InputConfig, LampConfig
from earmark.delivery import lamps as lamps_module
from earmark.delivery.lamps import Lamps, pattern_state
from earmark.delivery.sinks import PrintSink
from earmark.errors import DeliveryError, SettingError
from earmark.events import LessonMatch
from earmark.service.running import run_service
from earmark.settings.snapshot import load_models_of
from earmark.support.stop import Stop
from helpers import invoke, queued_event
from rig.waiting import wait_for

LEFT, RIGHT, BUZZER = 17, 27, 22
SIDES = (LampConfig(LEFT, side="left", min_on_s=0), LampConfig(RIGHT, side="right", min_on_s=0))


@pytest.fixture(autouse=True)
def pins(monkeypatch):
    monkeypatch.setattr(Device, "pin_factory", factory := MockFactory())
    return factory


@pytest.fixture
def fitted():
    made = []
    yield lambda *lamps: made.append(Lamps(lamps)) or made[-1]
    for each in made:
        each.finish()


@pytest.fixture
def now(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(lamps_module, "uptime_s", lambda: now[0])
    return now


def lit():
    return {n for n in (LEFT, RIGHT, BUZZER) if Device.pin_factory.pin(n).state}


def levels(pin):
    return [each.state for each in Device.pin_factory.pin(pin).states]


def start(name, label="siren", **fields):
    return replace(queued_event(name, offset_s=None, label=label), **fields)


def break_pin(monkeypatch, number):
    def refusing(pin, value, real=MockPin._set_state):
        if pin.info.name == f"GPIO{number}":
            raise OSError("GPIO busy")
        real(pin, value)

    monkeypatch.setattr(MockPin, "_set_state", refusing)


def test_a_lamp_stays_on_until_the_last_of_its_sounds_on_any_input_ends(fitted):
    lamps = fitted(LampConfig(BUZZER, classes=("siren", "horn"), min_on_s=0))
    lamps.put(start("dog", "dog"))
    lamps.put(start("held", lesson_match=LessonMatch("", (), True)))
    assert not lit()
    for event in (start("a", input="roof"), start("b", input="cab"), start("c", "horn")):
        lamps.put(event)
    for name in "abc":
        assert lit() == {BUZZER}
        lamps.put(queued_event(name))
    assert levels(BUZZER) == [False, True, False]


def test_the_lamps_follow_the_side_and_both_warn_of_a_sound_that_has_no_lamp(fitted):
    lamps = fitted(*SIDES, LampConfig(BUZZER, min_on_s=0))
    lamps.put(start("a", side="left"))
    assert lit() == {LEFT, BUZZER}
    both = {LEFT, RIGHT}
    for side, expected in (("right", {RIGHT}), ("back", both), ("left", {LEFT}), (None, both)):
        lamps.follow(start("a", side=side))
        assert lit() == {BUZZER, *expected}
    lamps.put(queued_event("a"))
    lamps.follow(start("a", side="left"))
    assert not lit()


def test_a_short_sound_is_shown_for_the_least_time(fitted, now):
    lamps = fitted(LampConfig(BUZZER, min_on_s=0.05))
    lamps.put(start("a"))
    lamps.put(queued_event("a"))
    assert lit()
    now[0] += 0.06
    wait_for(lambda: not lit(), "it to go out")


def test_the_first_class_in_patterns_decides_and_each_pattern_begins_lit(fitted, now):
    lamps = fitted(LampConfig(BUZZER, patterns={"siren": (0.02, 0.04), "horn": "steady"}))
    lamps.put(start("a", "horn"))
    lamps.put(start("b", "siren"))
    for step_s, is_lit in ((0, True), (0.03, False), (0.04, True), (0.02, False)):
        now[0] += step_s
        wait_for(lambda x=is_lit: bool(lit()) == x, "the blink")
    lamps.put(queued_event("b"))
    assert lit()


def test_patterns():
    assert pattern_state("steady", 1e6) == (True, math.inf)
    assert pattern_state("slow", 10.75) == (False, 0.25)
    assert [pattern_state("double", x)[0] for x in (0, 0.2, 0.3, 0.9)] == [True, False] * 2


def test_an_active_low_lamp_rests_high_and_nothing_lights_it_after_a_stop(fitted):
    lamps = fitted(LampConfig(BUZZER, active_low=True))
    lamps.put(start("a"))
    lamps.finish()
    lamps.put(start("b"))
    assert levels(BUZZER)[1:] == [True, False, True]


@pytest.mark.parametrize("is_broken_at_first", [True, False])
def test_a_broken_pin_shows_in_health_is_stood_in_for_and_is_tried_again(
    fitted, now, is_broken_at_first
):
    with pytest.MonkeyPatch.context() as patch:
        if is_broken_at_first:
            break_pin(patch, LEFT)
        lamps = fitted(*SIDES)
        break_pin(patch, LEFT)
        lamps.put(start("a", side="left"))
        lamps.work({})
    assert lit() == {RIGHT}
    assert "GPIO 17: GPIO busy" in lamps.backlog.problems[0]
    now[0] += 11
    lamps.work({})
    assert not lamps.backlog.problems
    assert lit() == {LEFT}


def test_a_run_lights_each_sounds_lamp_and_a_crash_puts_it_out(scene_wav, monkeypatch):
    lamps = (LampConfig(LEFT, ("siren", "alarm"), min_on_s=0), LampConfig(RIGHT, ("dog",)))
    config = Config(input=InputConfig(str(scene_wav)), accelerator="cpu", lamps=lamps)
    monkeypatch.setattr(PrintSink, "put", lambda *_: None)
    run_service(config, Stop())
    assert (levels(LEFT), levels(RIGHT)) == ([False, True, False, True, False], [False])

    def crash(self, event, real=Lamps.put):
        if not event.is_start:
            raise RuntimeError("no end arrives")
        real(self, event)

    monkeypatch.setattr(Lamps, "put", crash)
    with pytest.raises(RuntimeError):
        run_service(config, Stop())
    assert levels(LEFT)[5:] == [True, False]
    break_pin(monkeypatch, LEFT)
    with pytest.raises(DeliveryError, match="GPIO 17"):
        run_service(config, Stop())


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "van.toml").write_text(text)
        return str(tmp_path / "van.toml")

    return write


def test_the_commands_light_each_lamp_and_put_out_all_that_they_can(pins, written, monkeypatch):
    path = written(f"[[lamps]]\npin = {LEFT}\nside = 'left'\n[[lamps]]\npin = {RIGHT}")
    seen = []
    monkeypatch.setattr(Stop, "sleep", lambda *_: seen.append(lit()))
    assert "every class from the left" in invoke(earmark, "lamps", "test", "--config", path)
    assert [*seen, lit()] == [{LEFT}, {RIGHT}, set()]
    pins.pin(RIGHT).state = True
    break_pin(monkeypatch, LEFT)
    with pytest.raises(DeliveryError, match="GPIO 17"):
        invoke(earmark, "lamps", "off", "--config", path)
    assert not lit()


@pytest.mark.slow
def test_off_needs_no_gpiozero_without_lamps_and_leaves_its_pins_driven(written):
    script = f"""
import atexit, sys
from earmark.cli import earmark
atexit.register(lambda: print(pin.function, pin.state))  # after gpiozero's own
earmark(["lamps", "off", "--config", "vehicle"], standalone_mode=False)
assert "gpiozero" not in sys.modules
from gpiozero import Device
from gpiozero.pins.mock import MockFactory
Device.pin_factory = MockFactory()
pin = Device.pin_factory.pin(17)
earmark(["lamps", "off", "--config", {written("lamps = [{pin = 17, active_low = true}]")!r}])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "output True\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("side = 'left'", "pin"),
        ("pin = 40", "pin"),
        ("pin = 2", "pulls pins 2 and 3 up"),
        ("pin = 17\n[[lamps]]\npin = 17", "two lamps have pin 17"),
        ("pin = 17\npattern = 'quick'", "pattern"),
        ("pin = 17\npattern = [0.1]", "in pairs"),
        ("pin = 17\npatterns.siren = []", "in pairs"),
        ("pin = 17\npattern = [0, nan]", "pattern"),
        ("pin = 17\nclasses = ['sirens']", "lamps.classes"),
        ("pin = 17\nclasses = ['siren']\npatterns.horn = 'fast'", "never lights it"),
    ],
)
def test_a_wrong_lamp_is_refused(written, text, words):
    with pytest.raises(SettingError, match=words):
        load_models_of(load_config(written(f"accelerator = 'cpu'\n[[lamps]]\n{text}")))
