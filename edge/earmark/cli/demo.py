"""`earmark demo`."""

import itertools
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from earmark.audio.convert import Mixer
from earmark.audio.signal_check import CheckedSource
from earmark.audio.source import Source
from earmark.demo import player, sounds
from earmark.messages.common import OFFLINE
from earmark.options import channel_option
from earmark.recordings.inputs import open_recording
from earmark.support.arrays import Floats

_DEVICE = "demo"
_PAUSE_S = 7  # between repeats of a file, so that its last event ends, even a smoke alarm


@click.command()
@click.argument("file", required=False, type=Path)
@click.option("--fast", is_flag=True, help="Do not wait for the audio's own pace.")
@click.option("--dashboard", is_flag=True, help="Show the fleet dashboard, with simulated devices.")
@click.option(
    "--port", type=click.IntRange(0, 65_535), default=0, help="The page's. Else any free one."
)
@click.option(
    "--repeat/--once",
    default=None,
    help="Play until Ctrl-C, to leave time for the page.  [default: at a terminal, unless --fast]",
)
@channel_option
@click.pass_context
def demo(
    ctx: click.Context,
    file: Path | None,
    fast: bool,
    dashboard: bool,
    port: int,
    repeat: bool | None,
    channel: int | None,
) -> None:
    """Play generated sounds, or FILE, to `earmark run`, and show what a subscriber receives.

    It starts its own broker on this machine. Nothing is played aloud. While it plays, the device
    serves its page.
    """
    if dashboard:
        if file:
            raise click.UsageError("The dashboard's devices are simulated, so leave out FILE.")
        # The host's commands come as entry points, since the device's package imports none of it.
        root: Any = ctx.find_root().command
        ctx.invoke(root.get_command(ctx, "fleet").commands["demo"], port=port)
        return
    if repeat is None:
        repeat = (
            sys.stdin.isatty() and sys.stdout.isatty() and not fast and (not file or file.is_file())
        )
    until = ", over and over until Ctrl-C" if repeat else ""
    if file:
        with closing(open_recording(file)) as source:
            click.echo(f"Playing {file}{until}.", err=True)
            _show(_pieces(source, file if repeat else None, channel), source.rate_hz, fast, port)
        return
    script = ", ".join(f"{e.label} {e.onset_s:g}-{e.offset_s:g} s" for e in sounds.SCRIPT)
    click.echo(f"Playing {sounds.LENGTH_S:g} s of generated audio{until}: {script}.", err=True)
    scene = [sounds.make_scene()]
    _show(itertools.cycle(scene) if repeat else scene, sounds.RATE_HZ, fast, port)


def _pieces(source: Source, repeated: Path | None, channel: int | None) -> Iterator[Floats]:
    source = CheckedSource(source, channel)
    while True:
        with closing(source):
            blocks = (block.frames for block in source.blocks() if len(block.frames))
            yield from map(Mixer(source.name, source.rate_hz, channel).push, blocks)
        if not repeated:
            return
        # Faint noise, since exact zeros would be reported as a dead microphone.
        pause = np.random.default_rng(0).normal(0, 1e-4, _PAUSE_S * source.rate_hz)
        yield pause.astype(np.float32)
        source = open_recording(repeated)


def _show(pieces: Iterable[Floats], rate_hz: int, fast: bool, page_port: int) -> None:
    from earmark.demo.broker import HOST, embedded_broker, subscription

    gone = threading.Event()

    def received(topic: str, payload: bytes) -> None:
        if not topic.endswith("/health"):
            click.echo(f"{topic} {payload.decode()}")
        if payload == OFFLINE:
            gone.set()

    with (
        embedded_broker() as port,
        subscription(port, f"earmark/{_DEVICE}/#", received),
        tempfile.TemporaryDirectory() as state_dir,
    ):
        # This broker leaves an offer of MQTT 5 unanswered, which would cost ten seconds.
        (config := Path(state_dir) / "demo.toml").write_text('[broker]\nprotocol = "3.1.1"')
        arguments = [
            f"--config={config}",
            f"--broker=mqtt://{HOST}:{port}",
            f"--device-id={_DEVICE}",
            "--accelerator=cpu",
            f"--web={page_port}",
            "--clips",
        ]
        with (
            player.start_run([*arguments, f"--state-dir={state_dir}"], quiet=False) as run,
            suppress(KeyboardInterrupt),
        ):
            player.open_stream(run, rate_hz)
            player.play(run, pieces, rate_hz, paced=not fast)
        if run.returncode:
            sys.exit(1)
        gone.wait(5)
