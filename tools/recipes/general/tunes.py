"""Generated melodies, and instruments that play them. Brass and reeds resemble horns and sirens."""

import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import mido
import numpy as np

from earmark.audio.convert import read_all
from earmark.recordings.file import FileSource
from earmark_export.data.acoustics import Rng
from recipes.general.tones import RATE_HZ, Wave

TUNE_S = 9.0
_SLOT_S = 12.0
_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 3, 5, 7, 9, 10), (0, 2, 4, 7, 9))
# General MIDI programs, each with the note around which it plays.
_LEADS = (
    *[(21, 67), (22, 72), (23, 65), (40, 74), (110, 72), (109, 69), (71, 67), (56, 68)] * 3,
    *[(73, 79), (72, 86), (74, 79), (75, 74), (78, 80), (79, 79), (52, 62), (53, 64)] * 2,
    *[(57, 53), (58, 43), (59, 67), (60, 60), (61, 62), (64, 72), (65, 64), (66, 56), (68, 72)],
    *[(111, 70), (77, 72), (41, 62), (42, 50), (48, 64), (19, 62), (20, 64), (54, 64)],
    *[(0, 64), (6, 66), (9, 84), (11, 70), (13, 78), (15, 68)],
    *[(24, 60), (25, 62), (46, 66), (105, 64), (107, 68)],
)  # fmt: skip
_ACCOMPANISTS = (0, 21, 21, 24, 25, 48, 61)


@dataclass(frozen=True)
class Note:
    degree: int
    start_s: float
    length_s: float


@dataclass(frozen=True)
class Tune:
    scale: tuple[int, ...]
    beat_s: float
    notes: list[Note]

    def semitones(self, degree: int) -> int:
        octave, position = divmod(degree, len(self.scale))
        return 12 * octave + self.scale[position]


def compose(rng: Rng, beat_s: float) -> Tune:
    """A mostly stepwise walk, in phrases that end on a held note and a breath."""
    notes: list[Note] = []
    start_s, degree = 0.0, int(rng.integers(-2, 4))
    while start_s < TUNE_S - 0.3:
        ends_phrase = rng.random() < 0.13
        beats = rng.choice([3, 4]) if ends_phrase else rng.choice([0.5, 1, 1, 1, 1.5, 2])
        length_s = min(beats * beat_s, TUNE_S - start_s)
        notes.append(Note(degree, start_s, length_s))
        start_s += length_s + ends_phrase * rng.uniform(0.15, 0.55)
        degree = int(np.clip(degree + rng.choice([-3, -2, -1, -1, -1, 0, 0, 1, 1, 1, 2, 3]), -4, 7))
    return Tune(_SCALES[rng.integers(len(_SCALES))], beat_s, notes)


def _arrange(rng: Rng) -> Iterator[tuple[float, mido.Message]]:
    tune = compose(rng, rng.uniform(0.12, 0.55))
    program, root = _LEADS[rng.integers(len(_LEADS))]
    root += int(rng.integers(-5, 5))
    parts = [(program, root, tune.notes)]
    if rng.random() < 0.5:
        second = [Note(note.degree - 2, note.start_s, note.length_s) for note in tune.notes]
        parts.append((program if rng.random() < 0.7 else _LEADS[rng.integers(24)][0], root, second))
    if rng.random() < 0.45:
        beat_s = max(0.25, tune.beat_s)
        roots = rng.choice([0, 0, 3, 4], 40)
        vamp = [
            Note(roots[beat // 4] + step, beat * beat_s, 0.6 * beat_s)
            for beat in range(int(TUNE_S / beat_s))
            for step in ((0, 2, 4) if beat % 2 else (-len(tune.scale),))
        ]
        parts.append((rng.choice(_ACCOMPANISTS), 48 + root % 12, vamp))
    for channel, (program, root, notes) in enumerate(parts):
        yield 0, mido.Message("program_change", channel=channel, program=int(program))
        yield 0, mido.Message("pitchwheel", channel=channel, pitch=int(rng.normal(0, 500)))
        yield (
            0,
            mido.Message("control_change", channel=channel, control=1, value=int(rng.integers(70))),
        )
        legato = rng.uniform(0.75, 0.99)
        for note in notes:
            key = {"channel": channel, "note": int(root + tune.semitones(note.degree))}
            yield note.start_s, mido.Message("note_on", velocity=int(rng.integers(70, 115)), **key)
            yield note.start_s + legato * note.length_s, mido.Message("note_off", **key)


def play_tunes(rng: Rng, count: int, soundfont: Path) -> list[Wave]:
    """`count` tunes, rendered by FluidSynth in one go."""
    timed = [
        (slot * _SLOT_S + at_s, message) for slot in range(count) for at_s, message in _arrange(rng)
    ]
    timed.append((count * _SLOT_S, mido.Message("note_off")))
    midi = mido.MidiFile(ticks_per_beat=500)  # 1 ms a tick at the default tempo
    track, now_ms = midi.add_track(), 0
    for at_s, message in sorted(timed, key=lambda pair: pair[0]):
        track.append(message.copy(time=round(at_s * 1000) - now_ms))
        now_ms = round(at_s * 1000)
    with tempfile.TemporaryDirectory() as folder:
        score, audio = Path(folder, "tunes.mid"), Path(folder, "tunes.wav")
        midi.save(score)
        command = ["fluidsynth", "-niq", "-R0", "-C0", "-r", "32000", "-F", str(audio)]
        subprocess.run([*command, str(soundfont), str(score)], check=True)
        samples = read_all(FileSource(audio), RATE_HZ)
    starts = (np.arange(count) * _SLOT_S * RATE_HZ).astype(int)
    return [samples[start : start + int(TUNE_S * RATE_HZ)] for start in starts]
