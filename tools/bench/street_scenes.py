"""Real sirens and horns, placed by pyroomacoustics around four microphones among real noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from scipy import signal

from bench.wild_clips import RATE_HZ
from earmark.audio.convert import read_all
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark.tables.text import read_table
from earmark_export.data.acoustics import gain, rms
from earmark_export.data.activity import active_spans

SQUARE_M = ((-0.04, 0.04), (0.04, 0.04), (0.04, -0.04), (-0.04, -0.04))
LEAD_S, _LONGEST_S, _TAIL_S = 3.0, 4.0, 1.0
_ROAD_SOURCES = 6
_GAIN_ERROR_DB, _PLACE_ERROR_M, _HISS_DB = 1.0, 0.001, -25
_STREET_M, _GARAGE_M = (80.0, 18.0, 15.0), (30.0, 18.0, 3.0)


@dataclass(frozen=True)
class Setting:
    """A kind of place, and how far the sound is above the noise there."""

    name: str
    snr_db: float
    room_m: tuple[float, float, float] | None = None
    engine_db: float | None = None  # over the sound


SETTINGS = (
    Setting("open, 10 dB", 10),
    Setting("street, 0 dB", 0, _STREET_M),
    Setting("garage, 0 dB", 0, _GARAGE_M),
    Setting("street, engine 10 dB louder", 10, _STREET_M, engine_db=10),
)


@dataclass(frozen=True)
class Scene:
    label: str
    bearing_deg: float
    frames: Floats
    length_s: float  # of the sound, which begins at `LEAD_S`


@dataclass(frozen=True)
class Recordings:
    sounds: list[tuple[str, Floats]]
    roads: list[Floats]
    engines: list[Floats]


def read_recordings(wild: Path, split: str, count: int) -> Recordings:
    """Return up to `count` sirens and as many horns, spread evenly over the split."""
    rows = [row for _, row in read_table(wild / "clips.csv", ("path",)) if row["split"] == split]

    def some(column: str, values: Sequence[str], most: int) -> list[Floats]:
        paths = [row["path"] for row in rows if row[column] in values]
        chosen = np.linspace(0, len(paths), min(most, len(paths)), False, dtype=int)
        return [read_all(FileSource(wild / paths[index]), RATE_HZ) for index in chosen]

    sounds = [(label, x) for label in ("siren", "horn") for x in some("label", [label], count)]
    roads = some("source_label", ["bus", "tram"], 30)
    return Recordings(sounds, roads, some("source_label", ["engine_idling"], 30))


def _room(setting: Setting) -> pra.Room:
    if not setting.room_m:
        return pra.AnechoicRoom(fs=RATE_HZ)
    if setting.room_m == _GARAGE_M:
        return pra.ShoeBox(_GARAGE_M, RATE_HZ, materials=pra.Material(0.2), max_order=12)
    # The sky and the street's ends reflect nothing.
    walls = {"east": 1.0, "west": 1.0, "ceiling": 1.0, "north": 0.1, "south": 0.1, "floor": 0.05}
    return pra.ShoeBox(_STREET_M, RATE_HZ, materials=pra.make_materials(**walls), max_order=6)


def _scene(label: str, clip: Floats, noises: Recordings, setting: Setting, seed: int) -> Scene:
    rng, room = np.random.default_rng(seed), _room(setting)
    size_m = np.array(setting.room_m or _STREET_M)[:2]
    middle_m, heading = size_m * rng.uniform(0.35, 0.65, 2), rng.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(heading), -np.sin(heading)], [np.sin(heading), np.cos(heading)]])
    places_m = middle_m + (SQUARE_M + rng.normal(0, _PLACE_ERROR_M, (4, 2))) @ turn
    room.add_microphone_array(np.vstack([places_m.T, np.full(4, 2.2)]))

    def somewhere(least_m: float) -> np.ndarray:
        while np.linalg.norm((place_m := rng.uniform(1, size_m - 1)) - middle_m) < least_m:
            pass
        return np.asarray(place_m)

    source_m, engine_m = somewhere(8), middle_m + np.array([0, 2.0]) @ turn
    room.add_source([*source_m, rng.uniform(0.6, 2.6)])
    room.add_source([*engine_m, 0.9])
    for _ in range(_ROAD_SOURCES):
        room.add_source([*somewhere(3), 0.4])
    room.compute_rir()

    first = round(active_spans(clip, RATE_HZ)[0][0][0] * RATE_HZ)
    sound, lead = clip[first:][: round(_LONGEST_S * RATE_HZ)], round(LEAD_S * RATE_HZ)
    length = lead + len(sound) + round(_TAIL_S * RATE_HZ)

    def heard(source: int, samples: Floats, skipped: int = 0) -> np.ndarray:
        channels = [signal.fftconvolve(samples, each[source]) for each in room.rir]
        return np.array([each[skipped : skipped + length] for each in channels]).T

    def noise(source: int, clips: Sequence[Floats]) -> np.ndarray:
        chosen = clips[int(rng.integers(len(clips)))]
        # It is played forwards and backwards in turn, so that it has no joins.
        looped = np.roll(np.concatenate([chosen, chosen[::-1]]), rng.integers(len(chosen)))
        return heard(source, np.resize(looped / rms(chosen), length + RATE_HZ), RATE_HZ)

    during = slice(lead, lead + len(sound))
    frames = heard(0, np.pad(sound, (lead, length - lead - len(sound))))
    frames /= frames[during].std()
    road = np.sum([noise(2 + number, noises.roads) for number in range(_ROAD_SOURCES)], axis=0)
    road /= road[during].std()
    frames += (road + rng.normal(0, gain(_HISS_DB), road.shape)) / gain(setting.snr_db)
    if setting.engine_db is not None:
        engine = noise(1, noises.engines)
        frames += engine * gain(setting.engine_db) / engine[during].std()
    frames *= 10 ** (rng.uniform(-_GAIN_ERROR_DB, _GAIN_ERROR_DB, 4) / 20)
    right, forward = turn @ (source_m - middle_m)
    frames = (0.5 * frames / np.abs(frames).max()).astype(np.float32)
    return Scene(label, np.degrees(np.arctan2(right, forward)) % 360, frames, len(sound) / RATE_HZ)


def scenes(recordings: Recordings, setting: Setting) -> Iterator[Scene]:
    for seed, (label, clip) in enumerate(recordings.sounds):
        yield _scene(label, clip, recordings, setting, seed)
