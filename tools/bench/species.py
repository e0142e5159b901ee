"""`earmark detect --model birdnet`, beside the bare model and birdnetlib's analyser."""

import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
import soundfile
from ai_edge_litert.interpreter import Interpreter
from scipy import special

from bench.report import Target, print_figures
from earmark.inference import birdnet_files
from earmark.inference.birdnet_files import RATE_HZ, WINDOW_SAMPLES
from earmark.support.folders import find_audio
from rig.device import EARMARK

THRESHOLDS, JOBS = (0.1, 0.5), 2
_WINDOW_S = WINDOW_SAMPLES / RATE_HZ

Window = tuple[str, int]  # a file's name, and the window's number in it


def bare_scores(paths: Sequence[Path]) -> dict[Window, np.ndarray]:
    """Every window, however little audio the last one holds."""
    interpreter = Interpreter(str(birdnet_files.installed_model()), num_threads=JOBS)
    interpreter.allocate_tensors()
    (audio,), (logits,) = interpreter.get_input_details(), interpreter.get_output_details()
    scores = {}
    for path in paths:
        windows = soundfile.blocks(path, WINDOW_SAMPLES, dtype="float32", fill_value=0)
        for number, window in enumerate(windows):
            interpreter.set_tensor(audio["index"], window[None])
            interpreter.invoke()
            scores[path.name, number] = special.expit(interpreter.get_tensor(logits["index"])[0])
    return scores


def detect(folder: Path, threshold: float) -> tuple[dict[Window, set[str]], float]:
    """The species of each window, and the seconds that the command took."""
    flags = ["--model=birdnet", f"--threshold={threshold}", "--format=jsonl", f"--jobs={JOBS}"]
    began_s = time.perf_counter()
    lines = subprocess.check_output([*EARMARK, "detect", str(folder), *flags]).splitlines()
    took_s, species = time.perf_counter() - began_s, defaultdict(set)
    for event in map(json.loads, lines):
        first, stop = round(event["onset"] / _WINDOW_S), np.ceil(event["offset"] / _WINDOW_S)
        for number in range(first, int(stop)):
            species[event["filename"], number].add(event["event_label"])
    return species, took_s


def peer_s(python: Path, paths: Sequence[Path]) -> float:
    """A process for each core, which loads the model once. Its own pool loads it for each file."""
    command = [str(python), "-P", str(Path(__file__).with_name("birdnetlib_peer.py"))]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": ""}
    began_s = time.perf_counter()
    runs = [
        subprocess.Popen([*command, *paths[job::JOBS]], stdout=subprocess.DEVNULL, env=environment)
        for job in range(JOBS)
    ]
    statuses = [run.wait() for run in runs]
    if any(statuses):
        sys.exit("birdnetlib failed")
    return time.perf_counter() - began_s


@click.command()
@click.argument("corpus", type=Path)
@click.argument("peer_python", type=Path)
def main(corpus: Path, peer_python: Path) -> None:
    """PEER_PYTHON has birdnetlib, librosa, resampy and ai-edge-litert."""
    folder, labels_path = corpus / "birds", birdnet_files.find_file(birdnet_files.LABELS)
    paths = find_audio(folder)
    bare = bare_scores(paths)
    assert labels_path
    labels = np.array([line.split("_")[1] for line in labels_path.read_text().splitlines()])
    rows: list[tuple[str, float, int, Target | None]] = []
    for threshold in THRESHOLDS:
        found, took_s = detect(folder, threshold)
        expected = {window: set(labels[scores >= threshold]) for window, scores in bare.items()}
        same = np.mean([found.get(window, set()) == names for window, names in expected.items()])
        named = sum(map(bool, expected.values()))
        title = f"same species at {threshold}, % of {len(bare):,} windows ({named} with any)"
        rows.append((title, 100 * float(same), 1, Target(low=99)))
    peer_s(peer_python, paths[:JOBS])  # so that librosa has compiled and cached its functions
    theirs_s = peer_s(peer_python, paths)
    rows += [
        ("birdnetlib, files a second", len(paths) / theirs_s, 1, None),
        ("Earmark, files a second", len(paths) / took_s, 1, None),
        ("over birdnetlib", theirs_s / took_s, 2, Target(low=1.2)),
    ]
    print_figures(rows)


if __name__ == "__main__":
    main()
