"""`earmark summary`, and the other commands' runner, on a card and on one ten times its size."""

import os
import subprocess
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import click
import numpy as np
import soundfile

from bench.report import print_table
from rig.device import EARMARK

SITES, CLASSES, EVENTS_PER_HOUR, RATE_HZ = 20, 200, 120, 16_000
_SHORT_S = 2
_LINKS_PER_FILE = 10_000  # a file system allows only so many


def write_card(folder: Path, count: int, length_s: float) -> list[str]:
    """Writes hard links to noise, which take no space and are read from the page cache."""
    noise = np.random.default_rng(0).normal(0, 0.01, round(length_s * RATE_HZ))
    names, first = [], folder
    for number in range(count):
        start = datetime(2026, 3, 1) + timedelta(hours=number // SITES)
        names.append(f"site {number % SITES:02}/{start:%Y%m%d_%H%M%S}.wav")
        (path := folder / names[-1]).parent.mkdir(parents=True, exist_ok=True)
        if number % _LINKS_PER_FILE:
            path.hardlink_to(first)
        else:
            soundfile.write(first := path, noise, RATE_HZ, "PCM_16")
    return names


def write_table(path: Path, names: list[str], length_s: float) -> int:
    rng, each = np.random.default_rng(0), round(EVENTS_PER_HOUR * length_s / 3_600)
    with path.open("w") as file:
        file.write("filename\tonset\toffset\tevent_label\tscore\n")
        for name in names:
            for onset_s in rng.uniform(0, length_s - 3, each):
                label = f"species {int(CLASSES * rng.random() ** 3)}"
                file.write(f"{name}\t{onset_s:.3f}\t{onset_s + 3:.3f}\t{label}\t0.8\n")
    return each * len(names)


def measured(*arguments: object) -> list[str]:
    """Returns the seconds until the command exits, and its largest process's peak memory in MB."""
    began_s = time.perf_counter()
    with tempfile.TemporaryFile() as errors:
        process = subprocess.Popen([*EARMARK, *map(str, arguments)], stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            raise click.ClickException(errors.read().decode(errors="replace"))
    return [f"{time.perf_counter() - began_s:.1f}", f"{usage.ru_maxrss / 1_024:.0f}"]


@click.command()
@click.option("--hours", type=float, multiple=True, default=(100, 1_000), show_default=True)
@click.option("--file-minutes", default=10.0, show_default=True)
@click.option("--whole-detect", is_flag=True, help="Also run `detect` on all of the audio.")
def main(hours: tuple[float, ...], file_minutes: float, whole_detect: bool) -> None:
    """The runners get the same number of files, each two seconds long."""
    rows, length_s = [], 60 * file_minutes
    for size_h in hours:
        with tempfile.TemporaryDirectory() as scratch:
            work, count = Path(scratch), round(3_600 * size_h / length_s)
            card, table, sites = work / "card", work / "labels.tsv", work / "sites.csv"
            events = write_table(table, write_card(card, count, length_s), length_s)
            like = (short := work / "short") / write_card(short, count, _SHORT_S)[0]
            os.environ["XDG_CACHE_HOME"] = scratch
            places = (f"site {x:02},{43 + x / 10},3.9,Europe/Paris\n" for x in range(SITES))
            sites.write_text("site,latitude,longitude,zone\n" + "".join(places))
            summary = ("summary", card, table, "--sites", sites)
            commands: dict[str, tuple[object, ...]] = {
                "summary": summary,
                "summary --report": (*summary, "--report", work / "report.html"),
                "summary --history": (*summary, "--history", "species 0"),
                "detect's runner": ("detect", short, "--sites", sites),
                "scores' runner": ("scores", short),
                "indices' runner": ("indices", short, "--max-frequency=7000"),
                "a first search's runner": ("search", short, "--model=general", "--like", like),
            }
            if whole_detect:
                commands["detect"] = ("detect", card, "--sites", sites)
            for number, (name, command) in enumerate(commands.items()):
                figures = measured(*command, "-o", work / f"{number}.tsv")
                rows.append([name, f"{size_h:,g}", f"{count:,}", f"{events:,}", *figures])
    print_table(["command", "hours", "files", "events", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    main()
