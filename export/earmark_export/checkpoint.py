"""A trained float network, with all that export and further training need. No pickles."""

from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import numpy as np

from earmark.events import Event
from earmark.inference.card import ClassRule, Provenance, SecondStage
from earmark.support.archive import read_archive, write_archive
from earmark_export.data.examples import Examples
from earmark_export.networks.spec import NetworkSpec

SHIPPED = Path(__file__).parent / "checkpoints"
_WEIGHT, _SECOND_STAGE = "weight/", "second_stage"


@dataclass(frozen=True)
class Checkpoint:
    """A trained float network, with all that exporting it or training on from it needs."""

    spec: NetworkSpec
    weights: dict[str, np.ndarray]  # by "layer/variable"
    rules: tuple[ClassRule, ...]
    provenance: Provenance
    # Scenes of training clips, so that export can calibrate without the data folder.
    calibration: Examples
    # As its card describes it, and in int8, since nothing trains it further.
    second_stage: tuple[SecondStage, bytes] | None = None
    typical_embeddings: dict[str, tuple[bytes, ...]] = field(default_factory=dict)  # as in a card


class _Header(msgspec.Struct):
    spec: NetworkSpec
    rules: tuple[ClassRule, ...]
    provenance: Provenance
    calibration_events: list[list[Event]]
    second_stage: SecondStage | None = None
    typical_embeddings: dict[str, tuple[bytes, ...]] = {}


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    calibration = checkpoint.calibration
    stage, content = checkpoint.second_stage or (None, b"")
    header = _Header(
        checkpoint.spec,
        checkpoint.rules,
        checkpoint.provenance,
        calibration.events,
        stage,
        checkpoint.typical_embeddings,
    )
    second = {_SECOND_STAGE: np.frombuffer(content, np.uint8)} if stage else {}
    weights = {_WEIGHT + name: value for name, value in checkpoint.weights.items()}
    write_archive(path, header, {"calibration_features": calibration.features, **weights, **second})


def load_checkpoint(name_or_path: str | Path) -> Checkpoint:
    """A checkpoint file, or the one shipped for a model of that name."""
    shipped = {path.stem: path for path in SHIPPED.glob("*.npz")}
    path = shipped.get(str(name_or_path), Path(name_or_path))
    fix = f"Give the .npz that `earmark train` wrote, or one of: {', '.join(shipped)}."
    with read_archive(path, fix) as (header_json, arrays):
        header = msgspec.json.decode(header_json, type=_Header)
        weights = {key.removeprefix(_WEIGHT): arrays[key] for key in arrays if _WEIGHT in key}
        calibration = Examples(arrays["calibration_features"], header.calibration_events)
        stage = header.second_stage
        second = (stage, arrays[_SECOND_STAGE].tobytes()) if stage else None
    return Checkpoint(
        header.spec,
        weights,
        header.rules,
        header.provenance,
        calibration,
        second,
        header.typical_embeddings,
    )
