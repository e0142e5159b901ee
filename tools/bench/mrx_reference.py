"""The full MRX against one forward pass of the authors' PyTorch module, and its speed."""

import time
import zlib
from pathlib import Path

import click
import numpy as np

from bench.report import Target, print_figures
from earmark.tables.text import read_table
from earmark_host.device import start_tensorflow
from earmark_host.separation.spec import MrxSpec
from earmark_host.separation.weights import SeparatorCard, State, Weights

_TIMED_S = 20


def reference_state(keys: Path) -> State:
    """The weights that the reference was run with: noise, seeded by each tensor's name."""
    state = {}
    for _, row in read_table(keys, ("key", "shape")):
        name, shape = row["key"], [int(size) for size in row["shape"].split("x") if size]
        noise = np.asarray(np.random.RandomState(zlib.crc32(name.encode())).uniform(-1, 1, shape))
        if len(shape) == 2:
            state[name] = noise * np.sqrt(3 / shape[1])
        else:
            state[name] = 1 + noise / 2 if name.endswith((".weight", "running_var")) else noise / 10
    return state


@click.command()
@click.argument("reference", type=Path)
def main(reference: Path) -> None:
    on_gpu = start_tensorflow()
    from earmark_host.separation.separator import Separator

    spec, state = MrxSpec(), reference_state(reference / "mrx_keys.tsv")
    separator = Separator(Weights(SeparatorCard(spec), state), on_gpu)
    with np.load(reference / "mrx_forward.npz") as forward:
        mixtures = np.atleast_2d(forward["mixture"].squeeze())
        found = separator.estimate(mixtures)
        wanted = forward["stems"].reshape(3, *mixtures.shape).swapaxes(0, 1)
    agreement_db = 10 * np.log10((wanted**2).sum(axis=-1) / ((found - wanted) ** 2).sum(axis=-1))

    samples = np.resize(mixtures[0], _TIMED_S * spec.sample_rate_hz)
    began_s = time.perf_counter()
    separator.whole(samples, spec.sample_rate_hz)
    print_figures(
        [
            ("worst stem's agreement, dB", float(agreement_db.min()), 1, Target(low=60)),
            ("times real time", _TIMED_S / (time.perf_counter() - began_s), 1, None),
        ]
    )


if __name__ == "__main__":
    main()
