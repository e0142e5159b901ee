"""Finds the recordings of a run, and gives each its name in the tables."""

import os
from collections.abc import Sequence
from pathlib import Path

from earmark.errors import AudioError
from earmark.support.folders import AUDIO_SUFFIXES, Listing, left_out_text, list_folder
from earmark.survey.work import Item


def find_items(paths: Sequence[Path], clips: Path | None = None) -> tuple[list[Item], Listing]:
    """Tables name a file from the folder given, as DCASE's do, unless two would share a name."""
    named: dict[str, Item] = {}  # by real path
    listing = Listing()
    for path in paths:
        is_folder = os.path.isdir(path)  # noqa: PTH112 (it does not raise on an impossible name)
        for each in _recordings_in(path, clips, listing) if is_folder else [path]:
            name = each.relative_to(path).as_posix() if is_folder else path.name
            item = Item(each, name, is_in_folder=is_folder)
            listing.repeated += named.setdefault(os.path.realpath(each), item) is not item
    items = list(named.values())
    if not items:
        listing.raise_errors()
        cause = (
            f"{', '.join(map(str, paths))} holds no audio files.{left_out_text(listing.left_out())}"
        )
        raise AudioError(cause, "Give WAV, FLAC, Ogg, MP3, AIFF, M4A or video files.")
    if len({item.name for item in items}) < len(items):
        items = [Item(item.path, str(item.path), item.is_in_folder) for item in items]
    return items, listing


def _recordings_in(folder: Path, clips: Path | None, listing: Listing) -> list[Path]:
    before = len(listing.paths)
    found = list_folder(folder, AUDIO_SUFFIXES, listing).paths[before:]
    # The clips of an earlier run may lie within the folder.
    if clips and _real(folder) in (real_clips := _real(clips)).parents:
        found = [each for each in found if real_clips not in _real(each).parents]
    listing.clips += len(listing.paths) - before - len(found)
    return found


def _real(path: Path) -> Path:
    """`Path.resolve` would raise on a link that leads to itself."""
    return Path(os.path.realpath(path))
