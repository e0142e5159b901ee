"""How a device copes when it is left alone, against a real Mosquitto. About fifteen minutes."""

import tempfile
from pathlib import Path

import click

from bench.report import Target, print_figures
from rig import chaos, endurance, secure

_NONE = Target(high=0)


@click.command()
@click.option("--faults", default=50, show_default=True)
@click.option("--backlog", default=100_000, show_default=True, help="Messages.")
@click.option("--hours", default=24.0, show_default=True, help="Of audio, for the memory row.")
@click.option("--seed", default=0, show_default=True)
def main(faults: int, backlog: int, hours: float, seed: int) -> None:
    with tempfile.TemporaryDirectory() as root:

        def folder() -> Path:
            return Path(tempfile.mkdtemp(dir=root))

        outcome = chaos.run_faults(folder(), faults, seed)
        click.echo("Timing now. Leave the machine idle for two minutes.", err=True)
        drain = endurance.drain_backlog(folder(), backlog)
        outage_s = endurance.microphone_outage_s(folder(), away_s=15)
        click.echo("The rest is not timed.", err=True)
        own, forged = secure.messages_by_sender(folder())
        growth_mb = endurance.memory_growth_mb(folder(), hours)
    print_figures(
        [
            (f"messages delivered through {faults} faults", outcome.messages, 0, None),
            ("of those, repeated", outcome.repeats, 0, None),
            ("seen in the outbox after a kill", outcome.seen_stored, 0, None),
            ("stored but never delivered", outcome.stored_but_missing, 0, _NONE),
            ("breaks in order", outcome.out_of_order, 0, _NONE),
            ("starts or ends without the other", outcome.unpaired, 0, _NONE),
            (f"draining {backlog:,} messages, a second", drain.per_second, 0, Target(low=1_000)),
            ("audio overruns meanwhile", drain.overruns, 0, _NONE),
            ("breaks in that order", not drain.in_order, 0, _NONE),
            (f"memory growth over {hours:g} hours of audio, MB", growth_mb, 1, Target(high=5)),
            ("from a microphone's return to an event, s", outage_s, 1, Target(high=10)),
            ("messages that pass the ACL under a device's own id", own, 0, Target(low=1)),
            ("under another device's id", forged, 0, _NONE),
        ]
    )


if __name__ == "__main__":
    main()
