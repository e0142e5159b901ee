"""`earmark review` on one long recording, in Chromium. A ten-hour WAV needs 3.5 GB of room."""

import tempfile
import time
from pathlib import Path

import click
import numpy as np
import soundfile
from playwright.sync_api import sync_playwright

from bench.datasets import read_scenes
from bench.report import Target, print_figures
from earmark.support.process_stats import memory_mb
from earmark.tables.writing import delimited
from rig.browser import first_view_s, launch_chromium
from rig.device import Program
from rig.encoded import CODECS, write_encoded

RATE_HZ, EVENTS = 48_000, 20_000
_SPANS_S = (7_200, 1_200, 120, 40, 8, 1, 0.1)
_PLACES_EACH, _LONGEST_START_S = 3, 600
# Each gives the milliseconds until it has happened.
_PICTURE = """([start, span, whole]) => new Promise((done) => {
    const began = performance.now(), earlier = new Set(source.drawn);
    timeline.look(start, span);
    (function look() {
        const isNew = (each) => !earlier.has(each) && each.path === source.wanted.path;
        const isDrawn = source.drawn.some(isNew);
        if (isDrawn && !(whole && source.isFetching)) done(performance.now() - began);
        else requestAnimationFrame(look);
    })();
})"""
_SOUND = """(start) => new Promise((done) => {
    const began = performance.now();
    player.audio.onplaying = () => { done(performance.now() - began); player.stop(); };
    player.play(timeline.recording, start);
})"""
_EDIT = """() => new Promise((done) => {
    const began = performance.now();
    $("confirm").click();
    const look = () => (source.unsaved.length ? setTimeout(look) : done(performance.now() - began));
    look();
})"""


def _write(path: Path, audio: np.ndarray, hours: float) -> None:
    parts = 2 if ".joined" in path.suffixes else 1
    repeats = round(hours * 3_600 * RATE_HZ / len(audio) / parts)
    if path.suffix in CODECS:
        write_encoded(path, audio, RATE_HZ, repeats, is_variable=".vbr" in path.suffixes)
    else:
        with soundfile.SoundFile(path, "w", RATE_HZ, 1) as file:
            for piece in np.array_split(audio, 60) * repeats:
                file.write(piece)
    if parts > 1:
        path.write_bytes(parts * path.read_bytes())
    onsets_s = np.linspace(0, hours * 3_600 - 9, EVENTS).round(3).tolist()
    rows = [(path.name, onset_s, onset_s + 1, "bird") for onset_s in onsets_s]
    header = ("filename", "onset", "offset", "event_label")
    path.with_name("found.tsv").write_text(delimited([header, *rows], "\t"))


@click.command()
@click.argument("scenes", type=Path)
@click.option("--suffix", default="wav", show_default=True, help="Also vbr.mp3 or joined.mp3.")
@click.option("--hours", default=10.0, show_default=True)
@click.option("--whole", is_flag=True, help="Also wait for a picture of every sample: minutes.")
def main(scenes: Path, suffix: str, hours: float, whole: bool) -> None:
    audio = np.concatenate([x.read(RATE_HZ) for x in read_scenes(scenes / "events")[:4]])
    rng, half_s, length_s = np.random.default_rng(0), Target(high=0.5), hours * 3_600
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        _write(Path(name) / f"long.{suffix}", audio, hours)
        with Program("review", name, "--web=0") as server:
            began_s, url = time.monotonic(), server.first_line(_LONGEST_START_S)
            start_up_s = time.monotonic() - began_s
            tab = launch_chromium(playwright).new_page(viewport={"width": 1_366, "height": 768})
            opened_s = first_view_s(tab, url, ["#rows .chosen"])
            pictures_ms, sounds_ms = [tab.evaluate(_PICTURE, [0.9 * length_s, 8, True])], []
            first_mb = memory_mb(server.process.pid, peak=True)
            for span_s in [length_s, *(x for x in _SPANS_S if x < length_s)] * _PLACES_EACH:
                start_s = rng.uniform(0, max(0, length_s - span_s))
                pictures_ms.append(tab.evaluate(_PICTURE, [start_s, span_s, False]))
                sounds_ms.append(tab.evaluate(_SOUND, start_s))
            edit_ms = max(tab.evaluate(_EDIT) for _ in range(5))
            whole_ms = [tab.evaluate(_PICTURE, [0, length_s, True])] if whole else []
            peak_mb = memory_mb(server.process.pid, peak=True)
    print_figures(
        [
            ("start-up, s", start_up_s, 1, None),
            (f"first view of {EVENTS:,} events, s", opened_s, 2, None),
            ("slowest spectrogram, s", max(pictures_ms) / 1_000, 2, half_s),
            ("slowest start of playback, s", max(sounds_ms) / 1_000, 2, half_s),
            ("slowest edit, until it is saved, s", edit_ms / 1_000, 2, None),
            *(("a picture of every sample, s", each / 1_000, 1, None) for each in whole_ms),
            ("server's peak memory after its first picture, MB", first_mb, 0, None),
            ("after all of that, MB", peak_mb, 0, None),
        ]
    )


if __name__ == "__main__":
    main()
