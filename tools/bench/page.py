"""What the device's page costs. Five minutes."""

import contextlib
import socket
import tempfile
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit

import click
import numpy as np
from msgspec.structs import replace
from playwright.sync_api import sync_playwright

from bench import live
from bench.datasets import read_scenes
from bench.report import Target, print_figures
from earmark.delivery.history import History
from earmark.demo.sounds import RATE_HZ
from earmark.detection import Detection
from earmark.events import LessonMatch
from earmark.inference.store import load_model
from earmark.support.clock import ClockReading
from earmark.support.process_stats import memory_mb
from rig.browser import first_view_s, launch_chromium
from rig.device import Device
from rig.page import Page

STORED_EVENTS = 100_000
_MEASURED_S, _STALLED_BROWSERS = 60, 20
_FIRST_VIEW = ("#inputs .score", "#events li", "#legend span")


def fill_history(state_dir: Path) -> None:
    """All within the charted day, which is the most work."""
    rng, labels = np.random.default_rng(0), load_model("general").card.labels
    clock = ClockReading("bench", time.time() - 23 * 3_600, synced=True)
    state_dir.mkdir()
    with contextlib.closing(History(state_dir, 2 * STORED_EVENTS)) as history:
        for number, onset_s in enumerate(np.linspace(0, 23 * 3_600 - 9, STORED_EVENTS).tolist()):
            label, offset_s = labels[rng.integers(len(labels))], onset_s + rng.uniform(1, 8)
            match = LessonMatch("0" * 64, (rng.bytes(384),) * 2, False)
            end = Detection("general", label, 0.9, onset_s, offset_s, match)
            history.put(replace(end, id=f"{number:032x}", clock=clock))
            if number % 1_000 == 0:
                history.work({})


def _core_percent(device: Device, length_s: float = _MEASURED_S) -> float:
    return live.core_percents([device], length_s)[0]


def _answer_s(page: Page, path: str) -> float:
    began_s = time.perf_counter()
    if page.read(path).startswith(b'{"error"'):
        raise click.ClickException(f"{path} was refused")
    return time.perf_counter() - began_s


def _stall(page: Page, done: threading.Event) -> None:
    """Asks for clips and the live view over and over, and never reads an answer."""
    clip = next(x["id"] for x in page.ask("api/events")["events"] if "clip" in x)
    paths = (f"clips/{clip}.wav", "api/live", "api/events?limit=1000")
    requests = "".join(f"GET /{path} HTTP/1.1\r\nHost: localhost\r\n\r\n" for path in paths * 10)
    with contextlib.ExitStack() as stack:
        for _ in range(_STALLED_BROWSERS):
            place = ("127.0.0.1", urlsplit(page.url).port or 0)
            stack.enter_context(socket.create_connection(place)).sendall(requests.encode())
        done.wait()


@click.command()
@click.argument("scenes", type=Path)
def main(scenes: Path) -> None:
    audio = np.concatenate([x.read(RATE_HZ) for x in read_scenes(scenes / "events")[:3]])
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        fill_history(state := Path(name) / "page")
        history_mb = sum(path.stat().st_size for path in state.iterdir()) / 1e6
        with live.on_camera(audio, Path(name) / "plain", "--clips") as device:
            plain, plain_mb = _core_percent(device), memory_mb(device.process.pid, peak=True)
        with live.on_camera(audio, state, "--clips", "--web=0") as device:
            page, pid = Page(device), device.process.pid
            unwatched, unwatched_mb = _core_percent(device), memory_mb(pid, peak=True)
            tab = launch_chromium(playwright).new_page()
            drawn_s = first_view_s(tab, page.url, _FIRST_VIEW)
            watched, watched_mb = _core_percent(device, _MEASURED_S / 2), memory_mb(pid, peak=True)
            tab.close()
            edges = ",".join(str(int(1_000 * (time.time() - 43_200 * x))) for x in range(3))
            diary_s = _answer_s(page, f"api/diary?class=dog&joined_s=60&edges={edges}")
            table_s = _answer_s(page, "api/events.csv?show=all")
            threading.Thread(target=_stall, args=[page, done := threading.Event()]).start()
            time.sleep(_MEASURED_S / 2)
            done.set()
            lost_s = page.ask("api/health")["lost_audio_s"]
    print_figures(
        [
            ("without the page: peak resident memory, MB", plain_mb, 0, None),
            ("more with the page and no browser", unwatched_mb - plain_mb, 0, Target(high=30)),
            ("more with a browser open", watched_mb - plain_mb, 0, Target(high=30)),
            ("without the page: CPU, % of a core", plain, 2, None),
            ("more with the page and no browser", unwatched - plain, 2, Target(high=1)),
            ("more with a browser open", watched - plain, 2, None),
            (f"first view of {STORED_EVENTS:,} events, s", drawn_s, 2, Target(high=1)),
            ("a diary of one of their classes, s", diary_s, 2, None),
            ("all of them as CSV, s", table_s, 1, None),
            ("their history on disk, MB", history_mb, 0, None),
            (
                f"audio dropped with {_STALLED_BROWSERS} stalled browsers, s",
                lost_s,
                1,
                Target(high=0),
            ),
        ]
    )


if __name__ == "__main__":
    main()
