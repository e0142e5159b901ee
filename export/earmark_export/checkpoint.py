"""A trained float network, with all that export and further training need. No pickles."""

import io
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from earmark.errors import ModelError
from earmark.events import Event
from earmark.files import write_atomically
from earmark.inference.card import ClassRule, Provenance
from earmark_export.data.examples import Examples
from earmark_export.networks.spec import NetworkSpec

CHECKPOINT_VERSION = 1
SHIPPED = Path(__file__).parent / "checkpoints"
_WEIGHT = "weight/"


@dataclass(frozen=True)
class Checkpoint:
    spec: NetworkSpec
    weights: dict[str, np.ndarray]  # by "layer/variable"
    rules: tuple[ClassRule, ...]
    provenance: Provenance
    # Scenes of training clips, so that export can calibrate without the data folder.
    calibration: Examples


class _Header(msgspec.Struct):
    spec: NetworkSpec
    rules: tuple[ClassRule, ...]
    provenance: Provenance
    calibration_events: list[list[Event]]


def write_archive(path: Path, header: object, arrays: Mapping[str, np.ndarray]) -> None:
    buffer = io.BytesIO()
    contents: dict[str, Any] = {
        "format_version": np.array(CHECKPOINT_VERSION),
        "header": np.frombuffer(msgspec.json.encode(header), np.uint8),
        **arrays,
    }
    np.savez(buffer, **contents)
    write_atomically(path, buffer.getvalue())


@contextmanager
def read_archive(path: Path, fix: str) -> Iterator[tuple[bytes, Mapping[str, np.ndarray]]]:
    """The JSON header and the arrays. A fault in reading either becomes a ModelError."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            if (version := int(archive["format_version"])) != CHECKPOINT_VERSION:
                raise ModelError(f"{path} has checkpoint format {version}", "Upgrade Earmark.")
            yield archive["header"].tobytes(), archive
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}", fix) from error
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, msgspec.DecodeError) as error:
        raise ModelError(f"{path} is damaged or is not a checkpoint", fix) from error


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    calibration = checkpoint.calibration
    header = _Header(checkpoint.spec, checkpoint.rules, checkpoint.provenance, calibration.events)
    weights = {_WEIGHT + name: value for name, value in checkpoint.weights.items()}
    write_archive(path, header, {"calibration_features": calibration.features, **weights})


def load_checkpoint(name_or_path: str | Path) -> Checkpoint:
    """A checkpoint file, or the one shipped for a model of that name."""
    shipped = {path.stem: path for path in SHIPPED.glob("*.npz")}
    path = shipped.get(str(name_or_path), Path(name_or_path))
    fix = f"Give the .npz that `earmark train` wrote, or one of: {', '.join(shipped)}."
    with read_archive(path, fix) as (header_json, arrays):
        header = msgspec.json.decode(header_json, type=_Header)
        weights = {key.removeprefix(_WEIGHT): arrays[key] for key in arrays if _WEIGHT in key}
        calibration = Examples(arrays["calibration_features"], header.calibration_events)
    return Checkpoint(header.spec, weights, header.rules, header.provenance, calibration)
