"""Names the recordings, and writes their tables."""

import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from tqdm import tqdm

from earmark.audio.file import SUFFIXES, find_audio
from earmark.batch.work import Item
from earmark.errors import AudioError, SettingError
from earmark.formats.tables import Recording, TableFormat
from earmark.support.files import remove_abandoned, replacing, write_atomically


def find_items(paths: Sequence[Path], skipped: Path | None = None) -> list[Item]:
    """Tables name a file from the folder given, as DCASE's do, unless two would share a name."""
    named: dict[Path, str] = {}
    for path in paths:
        if not os.path.isdir(path):  # noqa: PTH112 (it does not raise on an impossible name)
            named[path] = path.name
            continue
        found = find_audio(path)
        # The clips of an earlier run may lie within the folder.
        if skipped and path.resolve() in skipped.resolve().parents:
            found = [each for each in found if skipped.resolve() not in each.resolve().parents]
        if not found:
            raise AudioError(f"{path} holds no audio files", f"Give {' '.join(sorted(SUFFIXES))}.")
        named |= {each: each.relative_to(path).as_posix() for each in found}
    clash = len(set(named.values())) < len(named)
    return [Item(path, str(path) if clash else name) for path, name in named.items()]


def check_target(path: Path | None, what: str) -> None:
    if path and (path.is_dir() or path.suffix.lower() in SUFFIXES):
        cause = f"{path} is a folder or a recording, and the {what} would replace it"
        raise SettingError(cause, f"Give the {what} a file name of its own.")


def write_apart(recordings: Iterable[Recording], table: TableFormat, folder: Path) -> None:
    for recording in recordings:
        inside = [part for part in Path(recording.name).parts if part not in ("/", "..")]
        text = (table.header + table.rows(recording)).encode(errors="surrogateescape")
        write_atomically(folder / f"{'/'.join(inside)}{table.suffix_per_recording}", text)


def write_together(recordings: Iterable[Recording], table: TableFormat, path: Path | None) -> None:
    """To standard output without a path. If no recording could be read, nothing is replaced."""
    header, file = table.header, None
    if path:
        remove_abandoned(path)
    with ExitStack() as stack:
        for recording in recordings:
            text = (header + table.rows(recording)).encode(errors="surrogateescape")
            header = ""
            if path:
                file = file or stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
                file.write(text)
            else:
                with tqdm.external_write_mode():
                    sys.stdout.buffer.write(text)
                    sys.stdout.buffer.flush()
