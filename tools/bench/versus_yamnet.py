"""`general` beside YAMNet, each on one thread. About ten minutes."""

import statistics
from pathlib import Path

import click

from bench import live
from bench.accuracy import measure_accuracy
from bench.datasets import read_scenes
from bench.report import Target, print_table
from bench.systems import EarmarkSystem, YamnetSystem
from bench.yamnet_peer import LABELS
from earmark.inference.store import load_model

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_ACCURACY_ROWS = {
    "wrong": ("wrong class on real recordings, % of clips", 1, Target(high=2)),
    "bird": ("bird present, AUC of each clip's highest score", 3, Target(low=0.85)),
    "bird_reported": ("the same, from reported events alone", 3, None),
    "doves": ("calls of doves that are reported as bird", 2, None),
    "false_alarms": ("false alarms an hour", 0, Target(high=20)),
    "segment": ("segment F1", 3, Target(low=0.75)),
    "worst": ("segment F1 of the worst class", 3, Target(low=0.6)),
    "event": ("event F1", 3, Target(low=0.35)),
    "radio": ("speech and music F1 at 10 ms", 3, Target(low=0.94)),
}


def _row(
    name: str, decimals: int, target: Target | None, peer: float | None, own: float
) -> list[str]:
    peer_text = "" if peer is None else f"{peer:.{decimals}f}"
    return [name, peer_text, f"{own:.{decimals}f}", target.verdict(own) if target else ""]


@click.command()
@click.argument("corpus", type=_FOLDER)
@click.argument("scenes", type=_FOLDER)
@click.argument("yamnet", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--model", default="general", show_default=True)
def main(corpus: Path, scenes: Path, yamnet: Path, model: str) -> None:
    peer = YamnetSystem(yamnet, corpus)
    theirs = measure_accuracy(peer, corpus, scenes)
    ours = measure_accuracy(EarmarkSystem(load_model(model)), corpus, scenes)
    rows = [_row(*row, theirs.overall[k], ours.overall[k]) for k, row in _ACCURACY_ROWS.items()]

    click.echo("Timing now. Leave the machine idle for three minutes.", err=True)
    mixed = read_scenes(scenes / "events")
    cues = live.find_cues(mixed)
    run = live.run_live(["--model", model], cues)
    delays = (live.yamnet_delays_s(peer.network, peer.thresholds, cues), run.delays_s)
    peer_s, own_s = (statistics.median(delay_s for _, delay_s in side) for side in delays)
    rows += [
        _row("median delay to `start`, s", 2, Target(high=0.84), peer_s, own_s),
        _row(f"sounds found, of those {len(cues)}", 0, None, len(delays[0]), len(delays[1])),
        _row("`earmark run`: peak resident memory, MB", 0, Target(high=110), None, run.peak_mb),
        _row(
            "`earmark run`: time until listening, s", 2, Target(high=2), None, run.until_listening_s
        ),
        _row("`earmark run`: CPU, % of one core", 1, None, None, 100 * run.load),
    ]
    print_table(["measure", "YAMNet", "Earmark", "target"], rows)

    def pair(measure: str, label: str) -> str:
        decimals = {"false alarms": 0, "wrong %": 1}.get(measure, 2)
        return " / ".join(
            f"{side.by_class[measure][label]:.{decimals}f}" for side in (theirs, ours)
        )

    def delay(label: str) -> str:
        found = ([delay_s for name, delay_s in side if name == label] for side in delays)
        texts = (f"{statistics.median(each):.2f}" if each else "-" for each in found)
        return " / ".join(texts) if label in live.URGENT else ""

    print_table(
        ["YAMNet / Earmark", *ours.by_class, "delay, s"],
        [[label, *(pair(m, label) for m in ours.by_class), delay(label)] for label in LABELS],
    )


if __name__ == "__main__":
    main()
