"""The CPU and memory that notices add to a live device, which hears the demo's scene repeated."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import click

from bench.live import core_percents, on_camera
from earmark.demo.sounds import make_scene
from earmark.support.process_stats import memory_mb
from rig.hook import Hook


@click.command()
@click.option("--seconds", type=click.FloatRange(1), default=120.0, show_default=True)
def main(seconds: float) -> None:
    """Measure three devices in the same span of time. Their server is on loopback."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        hook, devices = stack.enter_context(Hook()), {}
        configs = {
            "none": "format_version = 1",
            "web address": f"[[alerts]]\nurl = '{hook.url}/web'\nformat = 'ntfy'",
            "Apprise": f"[[alerts]]\nurl = '{hook.url.replace('http', 'ntfy')}/apprise'",
        }
        for name, text in configs.items():
            (path := folder / f"{name}.toml").write_text(text)
            listening = on_camera(make_scene(), folder / name, f"--config={path}")
            devices[name] = stack.enter_context(listening)
        percents = core_percents(list(devices.values()), seconds)
        for (name, device), percent in zip(devices.items(), percents, strict=True):
            used_mb = memory_mb(device.process.pid)
            click.echo(f"{name:<12} {percent:5.2f}% of a core, {used_mb:.1f} MB")
        click.echo(f"{len(hook.accepted)} notices arrived")


if __name__ == "__main__":
    main()
