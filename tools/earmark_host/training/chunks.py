"""Cuts training batches from a pool of soundtracks that is renewed as training goes on."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np

from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain, high_pass, reverberate, rms
from earmark_host.separation.loudness import WORKING_LUFS, gain_to
from earmark_host.training.soundtracks import Soundtrack, Soundtracks

_POOL = 96  # with fewer, the weights swing towards whatever is in it
_LEVEL_SPREAD_DB = 5.0
# Most mixtures keep near Table II's balance. In the rest, any stem may be the loudest.
_STEM_SPREAD_DB, _WIDE_SPREAD_DB, _WIDE_SHARE = 3.0, 8.0, 0.3
# By stem, how often a second one is laid over it. A singer over a band makes a song.
_LAYERED_SHARES = (0.35, 0.0, 0.2)
_LAYER_DB = (-8.0, 0.0)
_ROOM_SHARE = 0.15
_RUMBLE_HZ, _MOST_RUMBLE_DB = 65, -12.0

# Arrays with time first, each with how many of its rows make one unit of time.
Tracks = list[tuple[np.ndarray, int]]


def draw_levelled(source: Soundtracks, seed: tuple[int, ...], rate_hz: int) -> Soundtrack:
    """At about the level that the separator works at. A short file's is less sure, so it varies."""
    track = source.draw(seed)
    spread_db = np.random.default_rng(seed).uniform(-_LEVEL_SPREAD_DB, _LEVEL_SPREAD_DB)
    factor = gain_to(WORKING_LUFS, track.stems.sum(axis=0), rate_hz) * gain(spread_db)
    stems: Floats = track.stems * np.float32(factor)
    return Soundtrack(stems, track.events)


def with_less_rumble(stem: Floats, rate_hz: int) -> Floats:
    """Loudness ignores rumble, so a levelled clip may be mostly that. It would rule the loss."""
    rest = high_pass(stem, rate_hz, _RUMBLE_HZ)
    rumble = stem - rest
    return rest + rumble * min(1, gain(_MOST_RUMBLE_DB) * rms(rest) / rms(rumble))


def in_rooms(stems: Floats, seed: tuple[int, ...], rate_hz: int) -> Floats:
    """Clips are mostly dry, and a device's microphone is not. A stem keeps its own echoes."""
    rng = np.random.default_rng((*seed, 1))
    wet = [reverberate(rng, x, rate_hz) if rng.random() < _ROOM_SHARE else x for x in stems]
    return np.stack([x * np.float32(rms(dry) / rms(x)) for x, dry in zip(wet, stems, strict=True)])


def chunk_batches(
    make: Callable[[int], Tracks], units: int, size: int, renew_steps: float, first_step: int
) -> Iterator[list[np.ndarray]]:
    """Batches of `size` chunks, `units` long. `make` turns a number into aligned tracks."""
    made = int(first_step / renew_steps)
    pool: deque[Tracks] = deque(maxlen=_POOL)
    for step in count(first_step):
        rng = np.random.default_rng(step)
        # The pool starts small, so that a short run does not wait for it.
        while made < step / renew_steps + min(_POOL, 2 + step - first_step):
            pool.append(make(made))
            made += 1
        chunks = [_cut(rng, pool[index], units) for index in rng.integers(len(pool), size=size)]
        yield [np.stack(part).astype(np.float32) for part in zip(*chunks, strict=True)]


def remixed(batch: list[np.ndarray], step: int) -> list[np.ndarray]:
    """New mixtures from a batch of (chunks, samples, stems): each stem meets other chunks'."""
    (chunks,), rng = batch, np.random.default_rng((step, 1))
    mixed = np.empty_like(chunks)
    spreads_db = np.where(rng.random(len(chunks)) < _WIDE_SHARE, _WIDE_SPREAD_DB, _STEM_SPREAD_DB)
    for stem, layered_share in enumerate(_LAYERED_SHARES):
        order = rng.permutation(len(chunks))
        for number, (first, second) in enumerate(zip(order, np.roll(order, 1), strict=True)):
            own = chunks[first, :, stem]
            if rng.random() < layered_share:
                share = gain(rng.uniform(*_LAYER_DB))
                own = (own + share * chunks[second, :, stem]) / (1 + share**2) ** 0.5
            mixed[number, :, stem] = own * gain(rng.uniform(-1, 1) * spreads_db[number])
    return [mixed]


def one_ahead(batches: Iterator[list[np.ndarray]]) -> Iterator[list[np.ndarray]]:
    """Makes each batch while the one before is learned, which leaves a core partly idle."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, batches)
        while True:
            batch, coming = coming.result(), pool.submit(next, batches)
            yield batch


def _cut(rng: np.random.Generator, tracks: Tracks, units: int) -> list[np.ndarray]:
    start = rng.integers(max(1, 1 + min(len(x) // rows for x, rows in tracks) - units))
    parts = [(x[start * rows : (start + units) * rows], units * rows) for x, rows in tracks]
    return [np.pad(x, [(0, wanted - len(x))] + [(0, 0)] * (x.ndim - 1)) for x, wanted in parts]
