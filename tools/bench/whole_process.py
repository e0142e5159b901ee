"""The CPU time of all of Earmark's processes, beside a bare YAMNet loop. Leave the machine idle."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np

from bench.datasets import read_scenes
from bench.report import Target, print_table
from earmark.demo.sounds import RATE_HZ, to_wav
from earmark.support.arrays import Floats
from earmark.support.process_stats import cpu_s, with_children
from rig.device import EARMARK
from rig.microphone import VirtualMicrophone
from rig.mosquitto import Mosquitto

_PIECE_S, START_UP_S = 0.02, 6.0
_HEADER_BYTES = 44
_FILE_S, _FILE_RUNS = 600, 7
_LOOP = (sys.executable, "-P", str(Path(__file__).with_name("yamnet_loop.py")))
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}

Process = subprocess.Popen[bytes]


def _start(stack: ExitStack, command: Sequence[object], environment: Mapping[str, str]) -> Process:
    process = subprocess.Popen(
        list(map(str, command)),
        env=os.environ | _ONE_THREAD | dict(environment),
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
    )
    stack.enter_context(process)
    stack.callback(process.terminate)
    return process


def _core_percents(
    processes: Sequence[Process], pass_time: Callable[[float], None], length_s: float
) -> list[float]:
    """They run at once, so that a change in the machine hits all."""

    def spent_s() -> np.ndarray:
        if any(each.poll() is not None for each in processes):
            raise click.ClickException("A process has ended. Run it by hand to see why.")
        return np.array([sum(map(cpu_s, with_children(each.pid))) for each in processes])

    pass_time(START_UP_S)
    before_s = spent_s()
    pass_time(length_s)
    return list(100 * (spent_s() - before_s) / length_s)


def from_pipe(
    commands: Sequence[Sequence[object]], audio: Floats, length_s: float, rate_hz: int = RATE_HZ
) -> list[float]:
    """Return each command's percent of a core, while all are fed the audio in real time."""
    data, piece_bytes = to_wav(audio)[_HEADER_BYTES:], round(2 * rate_hz * _PIECE_S)
    pieces = enumerate(data[at : at + piece_bytes] for at in range(0, len(data), piece_bytes))
    with ExitStack() as stack:
        processes = [_start(stack, command, {}) for command in commands]
        pipes = [each.stdin for each in processes if each.stdin]
        for pipe in pipes:
            pipe.write(to_wav(audio[:0], rate_hz))
        began_s = time.monotonic()

        def feed(duration_s: float) -> None:
            for _, (number, piece) in zip(
                range(round(duration_s / _PIECE_S)), pieces, strict=False
            ):
                time.sleep(max(0, began_s + (number + 1) * _PIECE_S - time.monotonic()))
                for pipe in pipes:
                    pipe.write(piece)

        return _core_percents(processes, feed, length_s)


def _from_microphone(
    commands: Sequence[Sequence[object]], audio: Floats, length_s: float
) -> list[float]:
    with ExitStack() as stack:
        microphone = stack.enter_context(VirtualMicrophone().plug_in())
        processes = [_start(stack, command, microphone.environment) for command in commands]
        microphone.play(audio[: round((START_UP_S + length_s) * RATE_HZ)], wait=False)
        return _core_percents(processes, time.sleep, length_s)


def _flat_out(command: Sequence[object], wav: Path) -> float:
    """Return the percent of a core, with the start-up."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with wav.open("rb") as file:
        arguments, environment = list(map(str, command)), os.environ | _ONE_THREAD
        subprocess.run(arguments, env=environment, stdin=file, capture_output=True, check=True)
    return 100 * (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / _FILE_S


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("yamnet", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--seconds", default=60, type=click.IntRange(1, 500), show_default=True)
def main(scenes: Path, yamnet: Path, seconds: int) -> None:
    joined = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")])
    audio = np.resize(joined, _FILE_S * RATE_HZ)
    with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
        (wav := folder / "a.wav").write_bytes(to_wav(audio))
        run = (*EARMARK, "run", f"--broker={broker.url}", f"--state-dir={folder / 'state'}")
        piped, recorded = ((*_LOOP, yamnet, source) for source in ("pipe", "mic"))
        on_file = ((*EARMARK, "detect", wav), piped)
        passes = [[_flat_out(each, wav) for each in on_file] for _ in range(_FILE_RUNS)]
        rows = [
            (
                "a pipe, fed every 20 ms",
                from_pipe([(*run, "--input=-"), piped], audio, seconds),
                0.7,
            ),
            ("a microphone", _from_microphone([run, recorded], audio, seconds), None),
            ("a file, flat out", list(map(statistics.median, zip(*passes, strict=True))), 0.25),
        ]
    cells = []
    for source, (own, peer), most in rows:
        verdict = Target(high=most).verdict(own / peer) if most else ""
        cells.append([source, f"{own:.2f}", f"{peer:.2f}", f"{own / peer:.2f}", verdict])
    print_table(["from", "Earmark, % of a core", "YAMNet", "share", "target"], cells)


if __name__ == "__main__":
    main()
