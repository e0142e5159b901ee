"""The bearings of real sirens and horns in simulated places, beside pyroomacoustics' own."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast

import click
import numpy as np
import pyroomacoustics as pra

from bench.report import Target, print_figures, print_table
from bench.street_scenes import LEAD_S, SETTINGS, SQUARE_M, Scene, read_recordings, scenes
from bench.wild_clips import RATE_HZ
from earmark.audio.source import Block
from earmark.config.loading import load_config
from earmark.config.schema import Config, InputConfig
from earmark.detection import Detection
from earmark.device.input_health import InputHealth
from earmark.device.session import Session
from earmark.settings.snapshot import DetectorSet, load_models_of
from earmark.support.arrays import Floats

_PEERS = {"SRP-PHAT": "SRP", "MUSIC": "MUSIC"}
_HELPED_BINS, _HELPED_BAND, _BACKGROUND_S = 10, range(16, 128), 2.0
_TARGETS_DEG = {"open, 10 dB": 5, "street, 0 dB": 15}
_BLOCK, _FRAME, _EARLY_S = 1_280, 512, 0.15
_WITH_ARRAY, _AVERAGED = InputConfig(microphones_m=SQUARE_M), InputConfig()
_WITH_PAIR = InputConfig(microphones_m=SQUARE_M[:2])


class _Run:
    """Plays audio to a device's session, and stands in for its dispatcher."""

    def __init__(self, detectors: DetectorSet, settings: InputConfig, frames: Floats) -> None:
        self.sent: list[tuple[Detection, float]] = []  # each with how much had then been heard
        source = SimpleNamespace(name="scene", rate_hz=RATE_HZ, live=False)
        parts = cast(Any, (source, self, InputHealth([])))
        session = Session(Config(input=settings), detectors, None, *parts)
        for first in range(0, len(frames), _BLOCK):
            self._heard_s = min(len(frames), first + _BLOCK) / RATE_HZ
            session.hear(Block(frames[first : first + _BLOCK]))
        session.pause()

    def send(self, event: Detection, *_: object) -> None:
        self.sent.append((event, self._heard_s))

    def note_heard(self, _: object, until_uptime_s: float) -> None:
        self.origin_s = until_uptime_s - self._heard_s

    def follow(self, *_: object) -> None:
        pass

    wake = follow

    def first_event(self, scene: Scene) -> list[tuple[Detection, float]]:
        """Return the start and the end of the first event that the scene's sound raised."""
        own = [each for each in self.sent if each[0].label == scene.label]
        for start, end in zip(own[::2], own[1::2], strict=True):
            onset_s, offset_s = (x - self.origin_s for x in (end[0].onset_s, end[0].offset_s or 0))
            if start[1] > LEAD_S and offset_s > LEAD_S and onset_s < LEAD_S + scene.length_s:
                return [start, end]
        return []


def _spectra(frames: Floats) -> np.ndarray:
    spectra = pra.transform.stft.analysis(frames, _FRAME, _FRAME // 2, win=pra.hann(_FRAME))
    return np.transpose(spectra, (2, 1, 0))


def _risen_bins(spectra: np.ndarray, scene: Scene) -> list[int]:
    """Return the frequencies that have risen most since before the sound, to help a peer."""
    before = _spectra(scene.frames[: round(LEAD_S * RATE_HZ)][-round(_BACKGROUND_S * RATE_HZ) :])
    now, then = (np.mean(np.abs(x) ** 2, axis=(0, 2)) for x in (spectra, before))
    return sorted(_HELPED_BAND, key=lambda row: now[row] / then[row])[-_HELPED_BINS:]


def _peer_deg(algorithm: str, spectra: np.ndarray, bins: list[int] | None = None) -> float:
    finder = pra.doa.algorithms[algorithm](np.array(SQUARE_M).T, RATE_HZ, _FRAME, n_grid=360)
    finder.locate_sources(spectra, freq_bins=bins)
    return float(90 - np.degrees(finder.azimuth_recon[0])) % 360


def _bearings(scene: Scene, run: _Run, peers: bool) -> Iterator[tuple[str, str, float | None]]:
    """The peers hear from the event's onset to its start's report, or to its offset."""
    for event, heard_s in run.first_event(scene):
        phase = "start" if event.is_start else "end"
        yield phase, "Earmark", event.bearing_deg
        first_s = max(0, event.onset_s - run.origin_s - _EARLY_S)
        last_s = heard_s if event.offset_s is None else event.offset_s - run.origin_s
        spectra = _spectra(scene.frames[round(first_s * RATE_HZ) : round(last_s * RATE_HZ)])
        for name, algorithm in _PEERS.items() if peers else ():
            yield phase, name, _peer_deg(algorithm, spectra)
            yield (
                phase,
                f"{name}, helped",
                _peer_deg(algorithm, spectra, _risen_bins(spectra, scene)),
            )


def _errors_deg(pairs: Sequence[tuple[float | None, float]]) -> np.ndarray:
    return np.array([abs((x - true + 180) % 360 - 180) for x, true in pairs if x is not None])


def _cells(pairs: Sequence[tuple[float | None, float]]) -> list[str]:
    """Each pair is a bearing and the true one. The shares of wrong ones are of those given."""
    errors = _errors_deg(pairs)
    if not len(errors):
        return ["0%", "", "", "", ""]
    sides = (np.array([pair for pair in pairs if pair[0] is not None]) + 45) % 360 // 90
    wrong_side, far_off = np.mean(sides[:, 0] != sides[:, 1]), np.mean(errors > 45)
    quantiles = (f"{x:.1f}" for x in np.quantile(errors, [0.5, 0.9]))
    return [f"{len(errors) / len(pairs):.0%}", *quantiles, f"{wrong_side:.0%}", f"{far_off:.0%}"]


def _pair_cells(sides: Sequence[tuple[str | None, float]]) -> list[str]:
    """Each is the side in a start, and the true bearing."""
    wrong = [(side == "right") != (true_deg < 180) for side, true_deg in sides if side]
    return [f"{len(wrong) / max(1, len(sides)):.0%}", f"{sum(wrong) / max(1, len(wrong)):.0%}"]


def _print_cpu(detectors: DetectorSet, played: Sequence[Scene]) -> None:
    during = slice(round((LEAD_S - 1) * RATE_HZ), -RATE_HZ)
    sirens = [scene.frames[during] for scene in played if scene.label == "siren"]
    quiet = [scene.frames[: round(LEAD_S * RATE_HZ)] for scene in played]
    rows = []
    for name, pieces in (("road noise", quiet), ("one siren after another", sirens)):
        frames, loads = np.concatenate(pieces), defaultdict(list)
        for settings in (_AVERAGED, _WITH_ARRAY) * 3:
            began_s = time.process_time()
            _Run(detectors, settings, frames)
            loads[settings].append(100 * (time.process_time() - began_s) * RATE_HZ / len(frames))
        rows.append([name, *(f"{min(each):.2f}" for each in loads.values())])
    print_table(["CPU, % of one core", "without `microphones_m`", "with it"], rows)


@click.command()
@click.argument("wild", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--split", type=click.Choice(["test", "dev"]), default="test", show_default=True)
@click.option("--count", default=50, show_default=True, help="Of sirens, and of horns.")
@click.option("--config", "profile", default="vehicle", show_default=True)
@click.option("--peers/--no-peers", default=True)
@click.option("--cpu", is_flag=True, help="Only time it. Leave the machine idle.")
def main(wild: Path, split: str, count: int, profile: str, peers: bool, cpu: bool) -> None:
    """Choose with `--split dev`. The test split is for reporting only."""
    recordings = read_recordings(wild, split, count)
    (detectors,) = load_models_of(load_config(profile)).detector_sets
    if cpu:
        _print_cpu(detectors, list(scenes(recordings, SETTINGS[0])))
        return
    rows, found, figures = [], [], []
    for setting in SETTINGS:
        pairs, averaged, sides = defaultdict(list), 0, []
        for scene in scenes(recordings, setting):
            averaged += bool(_Run(detectors, _AVERAGED, scene.frames).first_event(scene))
            of_pair = _Run(detectors, _WITH_PAIR, scene.frames[:, :2]).first_event(scene)
            sides += [(start.side, scene.bearing_deg) for start, _ in of_pair[:1]]
            run = _Run(detectors, _WITH_ARRAY, scene.frames)
            for phase, method, bearing_deg in _bearings(scene, run, peers):
                pairs[phase, method].append((bearing_deg, scene.bearing_deg))
        rows += [[setting.name, *key, *_cells(each)] for key, each in pairs.items()]
        counts = (len(pairs["start", "Earmark"]), averaged)
        found.append([setting.name, *map(str, counts), *_pair_cells(sides)])
        if high := _TARGETS_DEG.get(setting.name):
            median = float(np.median(_errors_deg(pairs["start", "Earmark"])))
            figures.append(
                (f"{setting.name}: median error at the start", median, 1, Target(high=high))
            )
    measures = ["given", "median, degrees", "90th percentile", "wrong side", "over 45 degrees off"]
    print_table(["place", "message", "method", *measures], rows)
    mixes = [f"found by one microphone, of {len(recordings.sounds)}", "by their average"]
    print_table(["place", *mixes, "two microphones: side given", "wrong"], found)
    print_figures(figures)


if __name__ == "__main__":
    main()
