"""A folder of stems: music.wav, speech.wav and sfx.wav, in float so that none can clip."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import soundfile

from earmark.audio.convert import only_channel, peak_of, to_mono
from earmark.audio.source import BLOCK_VALUES, Source
from earmark.errors import AudioError, DeliveryError
from earmark.recordings.spans import stated_frames
from earmark.support.arrays import Floats
from earmark.support.files import remove_abandoned, replacing
from earmark_host.separation.spec import STEMS

if TYPE_CHECKING:
    from earmark_host.separation.separator import Separator

REMIX = "remix"
MAX_CHANNELS = 8
_MAX_WAV_BYTES = 2**32 - 2**16


def stem_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.wav"


def check_source(source: Source, channel: int | None = None) -> Iterator[Floats]:
    """The source's blocks. A source with no audio or too many channels is refused at once."""
    blocks = _checked_frames(source, channel)
    first = next(blocks, None)
    if first is None:
        raise AudioError(f"{source.name} holds no audio", "Copy or record it again.")
    if first.shape[1] > MAX_CHANNELS:
        cause = f"{source.name} has {first.shape[1]} channels"
        raise AudioError(cause, f"Separate at most {MAX_CHANNELS} at a time.")
    return chain([first], blocks)


def _checked_frames(source: Source, channel: int | None) -> Iterator[Floats]:
    for block in source.blocks():
        if len(block.frames):
            peak_of(frames := only_channel(block.frames, source.name, channel), source.name)
            yield frames


def write_stems(
    separator: "Separator", source: Source, blocks: Iterable[Floats], folder: Path
) -> np.ndarray:
    """Returns the stems' inner products with each other, for remixing."""
    products = np.zeros((len(STEMS), len(STEMS)))

    def measured() -> Iterator[Floats]:
        for stems in separator.stream(blocks, source.rate_hz):
            flat = stems.reshape(len(STEMS), -1).astype(np.float64)
            products[...] += flat @ flat.T
            yield stems

    frames = stated_frames(source)
    with closing(source):
        _write(measured(), [stem_path(folder, stem) for stem in STEMS], source.rate_hz, frames)
    return products


def write_remix(folder: Path, gains: np.ndarray) -> Path:
    info, path = soundfile.info(stem_path(folder, STEMS[0])), stem_path(folder, REMIX)
    readers = (soundfile.blocks(stem_path(folder, s), BLOCK_VALUES, always_2d=True) for s in STEMS)
    mixed = (np.tensordot(gains, stems, 1)[None] for stems in zip(*readers, strict=True))
    _write(mixed, [path], info.samplerate, info.frames)
    return path


def _write(blocks: Iterable[Floats], paths: Sequence[Path], rate_hz: int, frames: int) -> None:
    """`frames` is 0 if the length is not known, which may then be beyond a plain WAV's."""
    for path in paths:
        remove_abandoned(path)
    try:
        with ExitStack() as stack:
            partials = [stack.enter_context(replacing(path)) for path in paths]
            files: list[soundfile.SoundFile] = []
            for block in blocks:
                channels = block.shape[2]
                kind = "WAV" if 0 < 4 * channels * frames < _MAX_WAV_BYTES else "RF64"
                files = files or [
                    stack.enter_context(
                        soundfile.SoundFile(bytes(p), "w", rate_hz, channels, "FLOAT", format=kind)
                    )
                    for p in partials
                ]
                for file, samples in zip(files, block, strict=True):
                    file.write(samples)
    except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile's for a short write
        cause = f"Cannot write in {paths[0].parent}"
        raise DeliveryError(cause, "Check its permissions and the free space.") from error


def read_span(folder: Path, start_s: float, stop_s: float) -> tuple[Floats, int]:
    """The stems in mono, as (stems, samples), and their rate."""
    stems = []
    for stem in STEMS:
        with soundfile.SoundFile(bytes(stem_path(folder, stem))) as file:
            rate_hz = file.samplerate
            file.seek(min(file.frames, round(start_s * rate_hz)))
            frames = file.read(round((stop_s - start_s) * rate_hz), "float32", always_2d=True)
            stems.append(to_mono(frames, f"The {stem} stem"))
    return np.stack(stems), rate_hz
