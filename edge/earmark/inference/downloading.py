"""Downloads a published model. A file gets its name only once its checksum is right."""

import gzip
import hashlib
import logging
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path
from typing import IO
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen

from tqdm import tqdm

from earmark.errors import DeliveryError, ModelError
from earmark.inference.published import PinnedFile, Published, Source
from earmark.support.files import check_room, remove_abandoned, replacing
from earmark.support.zips import ZIP_FAULTS
from earmark.version import VERSION

_log = logging.getLogger(__name__)

STALL_S = 60.0
_BLOCK_BYTES = 2**16
_REPACKED_GROWTH = 1.25
_TRY_AGAIN = "Try again later, or name another server with --mirror."


def get_model(model: Published, folder: Path, mirror: str | None, replace: bool) -> bool:
    """Download the files that the folder lacks. Return False if it has them all."""
    try:
        wanted = [file for file in model.files if not _is_intact(folder / file.name, file)]
        for path in (folder / file.name for file in wanted):
            if path.exists() and not replace:
                cause = f"{path} is damaged, or is not the file that its makers publish"
                raise ModelError(cause, "Give --replace to download it again, or another --folder.")
        if not wanted:
            return False
        if mirror:
            sources = [Source(f"{mirror.rstrip('/')}/{x.name}", x.size_bytes, (x,)) for x in wanted]
        else:
            sources = [each for each in model.sources if set(each.files) & set(wanted)]
        download_bytes = max(each.size_bytes for each in sources)
        check_room(folder, download_bytes + sum(file.size_bytes for file in wanted))
        folder.mkdir(parents=True, exist_ok=True)
        for source in sources:
            with tempfile.TemporaryFile(dir=folder) as downloaded:
                _download(source, downloaded)
                for file in (each for each in source.files if each in wanted):
                    _save(source, downloaded, file, folder / file.name)
    except OSError as error:
        fix = "Check its permissions and free space, or give another --folder."
        raise DeliveryError(f"Cannot use {folder}: {error.strerror}", fix) from error
    return True


def link_model(model: Published, folder: Path, searched: Path) -> None:
    """Let a model in a folder of the user's choice be found by its name. No file is replaced."""
    searched.mkdir(parents=True, exist_ok=True)
    for file in model.files:
        link, target = searched / file.name, (folder / file.name).resolve()
        if link.resolve() == target:
            continue
        if link.is_symlink():
            link.unlink()
        if not _is_intact(link, file):
            link.symlink_to(target)


def _is_intact(path: Path, file: PinnedFile) -> bool:
    if not path.is_file() or path.stat().st_size != file.size_bytes:
        return False
    with path.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest() == file.sha256


def _download(source: Source, into: IO[bytes]) -> None:
    limit_bytes = source.size_bytes * (_REPACKED_GROWTH if source.packing else 1)
    _log.info("Downloading %.1f MB from %s", source.size_bytes / 1e6, source.url)
    with tqdm(total=source.size_bytes, unit="B", unit_scale=True, disable=None) as bar:
        for block in _blocks(source.url):
            if into.tell() + len(block) > limit_bytes:
                cause = f"{source.url} gives more than the {source.size_bytes:,} bytes expected"
                raise ModelError(cause, _TRY_AGAIN)
            bar.update(into.write(block))


def _blocks(url: str) -> Iterator[bytes]:
    try:
        request = Request(url, headers={"User-Agent": f"earmark/{VERSION}"})
        with urlopen(request, timeout=STALL_S) as response:
            yield from iter(lambda: response.read1(_BLOCK_BYTES), b"")
            if response.length:
                raise HTTPException
    except (OSError, HTTPException, ValueError) as error:
        raise ModelError(f"Cannot download {url}: {_reason(error)}", _TRY_AGAIN) from error


def _reason(error: Exception) -> str:
    if isinstance(error, HTTPError):
        error.close()
        return f"the server answered with status {error.code}"
    reason = error.reason if isinstance(error, URLError) else error
    if isinstance(reason, TimeoutError):
        return f"nothing came for {STALL_S:g} s"
    if isinstance(reason, HTTPException):
        return "the answer was cut short"
    return getattr(reason, "strerror", None) or str(reason)


def _save(source: Source, downloaded: IO[bytes], file: PinnedFile, path: Path) -> None:
    remove_abandoned(path)
    if path.is_symlink():
        path.unlink()  # it may lead to a disk that is not there, or to another folder's file
    with replacing(path) as partial:
        with _member(source, downloaded, file) as content, partial.open("wb") as saved:
            shutil.copyfileobj(content, saved)
        if not _is_intact(partial, file):
            raise _wrong(source, file)


@contextmanager
def _member(source: Source, downloaded: IO[bytes], file: PinnedFile) -> Iterator[IO[bytes]]:
    """Open a file within a download. One of another size is not even unpacked."""
    downloaded.seek(0)
    try:
        if source.packing == "zip":
            with zipfile.ZipFile(downloaded) as zipped:
                if zipped.getinfo(file.member).file_size != file.size_bytes:
                    raise _wrong(source, file)
                yield zipped.open(file.member)
        elif source.packing == "tar":
            with tarfile.open(fileobj=downloaded) as tar:
                member = {Path(each.name): each for each in tar}[Path(file.member)]
                if member.size != file.size_bytes or not (content := tar.extractfile(member)):
                    raise _wrong(source, file)
                yield content
        else:
            yield downloaded
    except (*ZIP_FAULTS, tarfile.TarError, gzip.BadGzipFile) as error:
        raise _wrong(source, file) from error


def _wrong(source: Source, file: PinnedFile) -> ModelError:
    cause = f"{source.url} did not give {file.name} with the SHA-256 checksum {file.sha256}"
    return ModelError(cause, f"It was not kept. {_TRY_AGAIN}")
