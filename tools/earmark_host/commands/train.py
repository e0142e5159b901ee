"""`earmark train-separator`."""

from pathlib import Path

import click

from earmark.errors import SettingError
from earmark.options import Between, channel_option
from earmark_export.commands.options import output_option
from earmark_export.training.settings import Schedule
from earmark_host.device import start_tensorflow
from earmark_host.separation.spec import SIZES
from earmark_host.separation.weights import SeparatorCard, Weights, load_weights, save_weights

# With less, stacked LSTMs turn chaotic within a thousand steps and their gradients explode.
_WEIGHT_DECAY = 0.3
_BANDED_WEIGHT_DECAY = 0.1  # with more, it forgets as fast as it learns


@click.command("train-separator", context_settings={"show_default": True})
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@output_option(".npz", "The weights to write. Their card goes beside them.")
@channel_option
@click.option("--stage", type=click.Choice(["mrx", "activity", "mrx-c"]), default="mrx")
@click.option("--start", type=Path, help="Weights to go on from. The later stages need them.")
@click.option("--size", type=click.Choice(SIZES), default="compact", help="Without --start.")
@click.option("--loss", type=click.Choice(["snr", "snr-level", "si-sdr"]), default="snr")
@click.option(
    "--integration", type=click.Choice(["mixture", "early", "middle", "late"]), default="early"
)
@click.option("--steps", type=click.IntRange(1, 10**8), default=2_000)
@click.option("--batch", type=click.IntRange(2, 256), default=12, help="Chunks in a step.")
@click.option("--chunk", type=Between(0.5, 60), default=2.0, help="Seconds in a chunk, for MRX.")
@click.option("--learning-rate", type=Between(0, 1, min_open=True), default=0.0025)
@click.option(
    "--fall-share", type=Between(0, 1), default=0.4, help="Of the steps, as the rate falls."
)
@click.option("--validation-tracks", type=click.IntRange(1, 500), default=4)
@click.option("--seed", type=click.IntRange(0, 2**31), default=0)
@click.option("--resume", is_flag=True, help="Go on with an interrupted run.")
def train_separator(
    data: Path,
    output: Path,
    channel: int | None,
    stage: str,
    start: Path | None,
    size: str,
    loss: str,
    integration: str,
    steps: int,
    batch: int,
    chunk: float,
    learning_rate: float,
    fall_share: float,
    validation_tracks: int,
    seed: int,
    resume: bool,
) -> None:
    """Train MRX, then its activity detector, then MRX-C.

    DATA is in Divide and Remaster's layout, or holds clips of music, speech and other sounds.
    """
    weights = load_weights(start) if start else Weights(SeparatorCard(SIZES[size]), {})
    if (stage == "activity" and not weights.mrx) or (stage == "mrx-c" and not weights.activity):
        cause = f"The stage {stage} builds on the one before it"
        raise SettingError(cause, "Give that stage's weights with --start.")
    on_gpu = start_tensorflow()
    from earmark_host.training.job import Job
    from earmark_host.training.soundtracks import open_soundtracks

    sources = open_soundtracks(data, weights.card.spec.sample_rate_hz, channel)
    is_banded = weights.card.spec.band_widths and stage != "activity"
    decay = _BANDED_WEIGHT_DECAY if is_banded else _WEIGHT_DECAY
    schedule = Schedule(steps, batch, learning_rate, fall_share, decay, seed, resume)
    state_path = output.with_suffix(".resume")
    job = Job(weights, sources, schedule, state_path, loss, chunk, validation_tracks, on_gpu)
    if stage == "activity":
        trained = job.activity(integration)
    else:
        trained = job.separator() if stage == "mrx" else job.conditioned()
    save_weights(trained, output)
    for name, value in trained.card.scores.items():
        click.echo(f"held-out {name.replace('_', ' '):<32}{value:.3f}")
    click.echo(f"Wrote {output} ({output.stat().st_size / 1e6:.1f} MB)")
