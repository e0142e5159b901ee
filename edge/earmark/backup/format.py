"""A backup: a zip of a state folder's files and a manifest.

The zip's comment, which is the end of the file, is the SHA-256 of all that comes before it. Every
later format must keep that and the manifest's `format_version`, so that it is not called damaged.
"""

import hashlib
import os
import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Annotated

import msgspec
from msgspec import Meta

from earmark.delivery import clip_dates, clip_store, history
from earmark.errors import DataError
from earmark.settings import owner
from earmark.settings.stored import PAGE_SETTINGS_VERSION, STATE_VERSION
from earmark.support.versions import version_of
from earmark.support.zips import ZIP_FAULTS

BACKUP_VERSION = 1
MAX_FILES = 200_000
HISTORY, MARKS, PAGE_SETTINGS = history.FILE_NAME, "marks", "page-settings.json"
REMOTE, REMOTE_STATE = owner.FOLDER_NAME, f"{owner.FOLDER_NAME}/state.json"
CLIPS, CLIP_DATES = clip_store.FOLDER_NAME, clip_dates.FILE_NAME
CONFIG = "config-from-backup.toml"
# What a restore replaces. It only adds to the clips.
STORES = (HISTORY, MARKS, PAGE_SETTINGS, REMOTE)

_MANIFEST = "backup.json"
_MAX_JSON_BYTES = 2**26
_SEAL_BYTES = 64
_BLOCK_BYTES = 2**20
_NEWEST_JSON = {
    PAGE_SETTINGS: PAGE_SETTINGS_VERSION,
    REMOTE_STATE: STATE_VERSION,
    CLIP_DATES: clip_dates.FORMAT_VERSION,
}
_NAMES = re.compile(
    rf"({CLIPS}|{MARKS})/\d[\w-]{{0,249}}\.flac|{REMOTE}/model-[\w.]{{1,99}}|"
    + "|".join(map(re.escape, (HISTORY, CONFIG, *_NEWEST_JSON))),
    re.ASCII,
)


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    """It says whose backup this is, and what it holds."""

    format_version: int = BACKUP_VERSION
    device: str
    made: str
    # A clip's age is its file's, and zip's own dates are coarse, local, and never before 1980.
    modified_ns: dict[str, Annotated[int, Meta(ge=-(2**62), le=2**62)]]


def belongs(name: str) -> bool:
    """Say whether a backup may hold this path. No such path leads out of a folder."""
    return bool(_NAMES.fullmatch(name))


class BackupWriter:
    """The file is a backup only once `seal` has returned."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._zip = file, zipfile.ZipFile(file, "w")
        self._modified_ns: dict[str, int] = {}

    def add(self, name: str, content: IO[bytes]) -> None:
        status, member = os.fstat(content.fileno()), zipfile.ZipInfo(name)
        member.file_size = status.st_size
        member.compress_type = (
            zipfile.ZIP_STORED if name.endswith(".flac") else zipfile.ZIP_DEFLATED
        )
        with self._zip.open(member, "w") as packed:
            shutil.copyfileobj(content, packed)
        self._modified_ns[name] = status.st_mtime_ns

    def seal(self, device: str, made: str) -> Manifest:
        manifest = Manifest(device=device, made=made, modified_ns=self._modified_ns)
        content = msgspec.json.encode(manifest)
        self._zip.writestr(zipfile.ZipInfo(_MANIFEST), content, zipfile.ZIP_DEFLATED)
        self._zip.comment = bytes(_SEAL_BYTES)
        self._zip.close()
        self._file.write(_checksum(self._file))
        return manifest

    def close(self) -> None:
        with suppress(OSError):  # the disk is full, and that is being reported
            self._zip.close()


def _checksum(file: IO[bytes]) -> bytes:
    """Hash all but the seal, and leave the file at the seal."""
    end, digest = file.seek(0, os.SEEK_END) - _SEAL_BYTES, hashlib.sha256()
    file.seek(0)
    for start in range(0, end, _BLOCK_BYTES):
        digest.update(file.read(min(_BLOCK_BYTES, end - start)))
    return digest.hexdigest().encode()


class Backup:
    """A backup that is whole, and that this release can restore. `source` is for errors."""

    def __init__(self, file: IO[bytes], source: str) -> None:
        self._source = source
        with self._reading():
            if file.read(2) != b"PK" or (checksum := _checksum(file)) != file.read():
                raise ValueError
            self.checksum, self._zip = checksum.decode(), zipfile.ZipFile(file)
            text = self._json(_MANIFEST)
            self._check_version("is a backup of", version_of(text), BACKUP_VERSION)
            self.manifest = msgspec.json.decode(text, type=Manifest)
            names = list(self.manifest.modified_ns)
            if [*names, _MANIFEST] != self._zip.namelist() or len(names) > MAX_FILES:
                raise ValueError
            if not all(map(belongs, names)):
                raise ValueError
            self._check_stores()

    def _json(self, name: str) -> bytes:
        with self._zip.open(name) as member:
            return member.read(_MAX_JSON_BYTES)

    def _check_stores(self) -> None:
        """A device would not start with a store of a later release."""
        for name in self.manifest.modified_ns.keys() & _NEWEST_JSON:
            text = self._json(name)
            with suppress(msgspec.DecodeError):  # the device that was backed up had it damaged
                self._check_version(f"has a {name} of", version_of(text), _NEWEST_JSON[name])
        if HISTORY in self.manifest.modified_ns:
            with self._zip.open(HISTORY) as member:
                user_version = int.from_bytes(member.read(64)[60:])
            self._check_version("has a history of", user_version, history.HISTORY_VERSION)

    def _check_version(self, subject: str, version: int, newest: int) -> None:
        if version > newest:
            cause = f"{self._source} {subject} format {version}, and this Earmark reads {newest}"
            raise DataError(cause, "Upgrade Earmark.")

    def size_bytes(self, name: str) -> int:
        return self._zip.getinfo(name).file_size

    def blocks(self, name: str) -> Iterator[bytes]:
        with self._reading(), self._zip.open(name) as member:
            yield from iter(lambda: member.read(_BLOCK_BYTES), b"")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"Cannot read {self._source}: {error.strerror or error}"
            raise DataError(cause, "Copy it again, or use an earlier backup.") from error
        except ZIP_FAULTS as error:
            cause = f"{self._source} is damaged or cut short, or `earmark backup` did not make it"
            raise DataError(cause, "Copy it again, or use an earlier backup.") from error
