import io
import re

import pytest
import soundfile
from playwright.sync_api import expect

from array_sounds import SQUARE, off_by, placed, with_hiss
from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.events import Event
from rig.browser import accessibility_faults
from rig.device import Device
from rig.page import Page
from rig.streams import serving, website
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

WORDS_AND_ANGLE = """words => [
    words.innerText, parseFloat(words.closest(".compass").querySelector(".arrow")?.style.rotate)]"""


def wav_of(frames, container="WAV"):
    soundfile.write(file := io.BytesIO(), with_hiss(frames), RATE_HZ, "PCM_16", format=container)
    return file.getvalue()


def test_the_arrow_follows_a_piped_siren_beside_a_streamed_pair(tmp_path, page):
    samples = make_scene([Event("siren", 2, 9)], 11)
    with serving(website({"cab.wav": wav_of(placed(samples, 60, SQUARE[:2]))})) as address:
        (config := tmp_path / "van.toml").write_text(f"""
            [[inputs]]
            name = "roof"
            source = "-"
            microphones_m = {[list(place) for place in SQUARE]}
            [[inputs]]
            name = "cab"
            source = "http://{address}/cab.wav"
            microphones_m = {[list(place) for place in SQUARE[:2]]}
        """)
        with Device("--config", config, "--web=0", "--classes=siren") as device:

            def feed(content):
                device.process.stdin.write(content)
                device.process.stdin.flush()

            def play_until(words_seen, part, bearing_deg):
                """It plays again and again, since a pause on a slow machine ends the event."""
                content = wav_of(placed(part, bearing_deg), "RAW")
                seen = []

                def is_shown():
                    page.wait_for_timeout(300)  # the page asks four times a second
                    seen[:] = words.evaluate(WORDS_AND_ANGLE)
                    return words_seen in seen[0] or feed(content)

                wait_for(is_shown, words_seen)
                return seen[1]

            feed(wav_of(placed(samples[: 2 * RATE_HZ], 0))[:40] + b"\xff" * 4)  # of no set length
            feed(wav_of(placed(samples[: 2 * RATE_HZ], 280), "RAW"))
            page.goto(Page(device).url)
            words = page.locator(".compass [role=status]").first
            expect(words).to_have_text("Nothing is sounding.", timeout=30_000)
            expect(page.locator(".compass").last).to_contain_text("only the side, left or right")
            device.wait_for_log("cab: 2 microphones in a line give only the side")
            for side, bearing_deg in (("left", 280), ("right", 100)):
                siren = samples[3 * RATE_HZ : 5 * RATE_HZ]
                angle_deg = play_until(f"siren on the {side}", siren, bearing_deg)
                assert off_by(angle_deg, bearing_deg) < 10
            assert accessibility_faults(page) == []
            play_until("Nothing is sounding.", samples[: 2 * RATE_HZ], 100)
            for where in (r"^on the right$", r"^on the right, (99|100|101)°$"):
                row = page.locator(".where", has_text=re.compile(where))
                expect(row.first).to_be_visible(timeout=30_000)
            assert device.stop() == 0
    cab, roof = ([x for x in device.printed if x["input"] == name] for name in ("cab", "roof"))
    assert [(x["side"], "bearing_deg" in x) for x in cab] == [("right", False)] * 2
    assert [(x["phase"], x["side"]) for x in (roof[0], roof[-1])] == [
        ("start", "left"),
        ("end", "right"),
    ]
