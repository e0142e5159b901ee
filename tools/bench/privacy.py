"""What clips with privacy on cost a device, and whether any words can be had from them."""

import json
import subprocess
import tempfile
from collections.abc import Sequence
from difflib import SequenceMatcher
from pathlib import Path

import click
import numpy as np

from bench import live
from bench.datasets import corpus_rows, read_scenes
from bench.report import Target, print_figures, print_table
from earmark.audio.convert import read_all
from earmark.demo.sounds import RATE_HZ, to_wav
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain, rms
from rig.device import EARMARK

_MEASURED_S = 120
_LEVELS_DB = (0, -4, -8, -12, -16, -20)
_MASKERS = ("siren", "music", "chainsaw")
_MASKER_RMS, _ROOM_RMS = 0.05, 0.0005
_LONGEST_SPEECH_S, _PAUSE_S = 10, 5
_SHORTEST_RUN = 2  # of words. A recogniser gets single ones right in any noise.

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.group()
def main() -> None:
    """Measures the speech guard."""


@main.command()
@click.argument("scenes", type=_FOLDER)
@click.option("--model", default="general", show_default=True)
def cpu(scenes: Path, model: str) -> None:
    """What privacy costs a device, in two and a half minutes.

    Both devices run at once, so that a change in the machine hits both.
    """
    audio = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")[:4]])
    with (
        tempfile.TemporaryDirectory() as name,
        live.on_camera(audio, Path(name) / "plain", f"--model={model}") as plain,
        live.on_camera(audio, Path(name) / "clips", f"--model={model}", "--clips") as private,
    ):
        without, with_clips = live.core_percents([plain, private], _MEASURED_S)
    print_figures(
        [
            ("CPU without clips, % of a core", without, 2, None),
            (
                "with clips and privacy, as a share of that",
                with_clips / without,
                2,
                Target(high=1.1),
            ),
        ]
    )


def recovered_words(said: Sequence[str], heard: Sequence[str]) -> int:
    """Counts the words that were heard as they were said, in runs of two or more."""
    runs = SequenceMatcher(None, said, heard, autojunk=False).get_matching_blocks()
    return sum(run.size for run in runs if run.size >= _SHORTEST_RUN)


def _read(corpus: Path, row: dict[str, str]) -> Floats:
    return read_all(FileSource(corpus / row["path"]), RATE_HZ)


def _scenes(corpus: Path, split: str, count: int) -> list[tuple[Floats, Floats, str]]:
    """Gives each masker with a sentence of the same length and RMS, and that sentence's text."""
    rng, scenes = np.random.default_rng(0), []
    rows = corpus_rows(corpus, ("speech", "sounds", "music"), split)
    spoken = [x for x in rows if x["transcript"] and float(x["seconds"]) <= _LONGEST_SPEECH_S]
    for label in _MASKERS:
        # Solo singing has words of its own.
        own = [x for x in rows if x["label"] == label and x["source_label"] != "singing"]
        maskers, sentences = (np.resize(rng.permutation(len(x)), count) for x in (own, spoken))
        for masker_index, sentence_index in zip(maskers, sentences, strict=True):
            speech = np.pad(_read(corpus, spoken[sentence_index]), RATE_HZ // 2)
            masker = np.resize(np.trim_zeros(_read(corpus, own[masker_index])), len(speech))
            masker, speech = (x * np.float32(_MASKER_RMS / rms(x)) for x in (masker, speech))
            scenes.append((masker, speech, spoken[sentence_index]["transcript"]))
    return scenes


def _saved_clips(sounds: Sequence[Floats], model: str, privacy: bool) -> tuple[int, list[Floats]]:
    """Plays them to a device. Returns how many events it found, speech apart, and their clips."""
    audio = np.concatenate([np.pad(each, _PAUSE_S * RATE_HZ // 2) for each in sounds])
    audio += np.random.default_rng(0).normal(0, _ROOM_RMS, len(audio)).astype(np.float32)
    with tempfile.TemporaryDirectory() as name:
        (wav := Path(name) / "played.wav").write_bytes(to_wav(audio))
        (config := Path(name) / "device.toml").write_text(
            f"[clips]\nenabled = true\nprivacy = {json.dumps(privacy)}\n"
        )
        flags = (f"--input={wav}", f"--config={config}", f"--model={model}", f"--state-dir={name}")
        printed = subprocess.run([*EARMARK, "run", *flags], capture_output=True, check=True).stdout
        ends = [x for x in map(json.loads, printed.splitlines()) if x["phase"] == "end"]
        clips = [read_all(FileSource(Path(name) / x["clip"]), RATE_HZ) for x in ends if "clip" in x]
    return sum(x["label"] != "speech" for x in ends), clips


@main.command()
@click.argument("corpus", type=_FOLDER)
@click.option("--model", default="general", show_default=True)
@click.option("--split", type=click.Choice(["test", "train"]), default="test", show_default=True)
@click.option("--count", type=click.IntRange(1), default=8, help="Scenes for each kind of masker.")
@click.option("--level", "levels_db", type=float, multiple=True, default=_LEVELS_DB, help="In dB.")
@click.option("--privacy/--no-privacy", default=True, help="Without it, words should be found.")
def words(
    corpus: Path, model: str, split: str, count: int, levels_db: tuple[float, ...], privacy: bool
) -> None:
    """Plays speech under sirens, music and chainsaws, and has the host transcribe what is saved.

    Choose with `--split train`. The test split is for reporting only.
    """
    from bench.transcription import plain_words, timeline_of
    from earmark_host.commands.engines import load_engines

    scenes = _scenes(corpus, split, count)
    sentences = [plain_words(text) for *_, text in scenes]
    separator, transcriber = load_engines(None, None, None, None)

    def recovered(text: str) -> int:
        return max(recovered_words(said, plain_words(text)) for said in sentences)

    def row(level_db: float) -> list[str]:
        sounds = [masker + speech * np.float32(gain(level_db)) for masker, speech, _ in scenes]
        events, clips = _saved_clips(sounds, model, privacy)
        by_host = by_recogniser = 0
        for clip in clips:
            segments = timeline_of(clip, separator, transcriber).segments
            by_host += recovered(" ".join(each.text or "" for each in segments))
            # The host transcribes only where it finds speech. A determined person would try anyway.
            heard = transcriber.recogniser.words(clip)
            by_recogniser += recovered(" ".join(each.word for each in heard))
        level = f"{level_db:g}" if np.isfinite(level_db) else "no speech"
        return [level, *map(str, (events, len(clips), by_host, by_recogniser))]

    click.echo(f"{len(scenes)} scenes and {sum(map(len, sentences))} words at each level\n")
    header = [
        "speech, dB",
        "events",
        "clips saved",
        "words from the host",
        "from the clip as it is",
    ]
    print_table(header, map(row, (*levels_db, -np.inf)))


if __name__ == "__main__":
    main()
