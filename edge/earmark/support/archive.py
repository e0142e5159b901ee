"""A versioned .npz of arrays under a JSON header. It never holds a pickle."""

import io
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from earmark.errors import ModelError
from earmark.support.files import write_atomically

ARCHIVE_VERSION = 1
MAX_UNPACKED_BYTES = 2**31


def pack_archive(header: object, arrays: Mapping[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    contents: dict[str, Any] = {
        "format_version": np.array(ARCHIVE_VERSION),
        "header": np.frombuffer(msgspec.json.encode(header), np.uint8),
        **arrays,
    }
    np.savez(buffer, **contents)
    return buffer.getvalue()


def write_archive(path: Path, header: object, arrays: Mapping[str, np.ndarray]) -> None:
    write_atomically(path, pack_archive(header, arrays))


@contextmanager
def read_archive(
    path: Path, fix: str, content: bytes | None = None
) -> Iterator[tuple[bytes, Mapping[str, np.ndarray]]]:
    """The JSON header and the arrays. A fault in reading either becomes a ModelError."""
    try:
        with (
            path.open("rb") if content is None else io.BytesIO(content) as file,
            np.lib.npyio.NpzFile(file) as archive,
        ):
            if archive.zip and sum(i.file_size for i in archive.zip.filelist) > MAX_UNPACKED_BYTES:
                raise ModelError(f"{path} unpacks to over {MAX_UNPACKED_BYTES >> 30} GB", fix)
            if (version := int(archive["format_version"])) != ARCHIVE_VERSION:
                raise ModelError(f"{path} has checkpoint format {version}", "Upgrade Earmark.")
            yield archive["header"].tobytes(), archive
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}", fix) from error
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, msgspec.DecodeError) as error:
        raise ModelError(f"{path} is damaged or is not a checkpoint", fix) from error
