"""What `earmark learn` stores in a .plca file."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from earmark.detectors.plca.lds import Lds
from earmark.errors import ModelError
from earmark.inference.store import Model
from earmark.support.archive import pack_archive, read_archive
from earmark.support.arrays import Floats

_FIX = "Make it again with `earmark learn`."


class Inference(msgspec.Struct, frozen=True):
    """The exponents are the paper's Table I."""

    iterations: Annotated[int, Meta(ge=1, le=200)] = 10
    class_sparsity: Annotated[float, Meta(ge=1, le=3)] = 1.1  # kappa
    exemplar_sparsity: Annotated[float, Meta(ge=1, le=3)] = 1.4  # lambda
    prior_weight: Annotated[float, Meta(ge=0, lt=1)] = 0.0  # w; at 0 the LDS only post-processes
    whitening: Annotated[float, Meta(ge=0, le=1)] = 1.0


@dataclass(frozen=True)
class PlcaModel:
    """What `earmark learn` stores: a dictionary of spectra, and its classes' dynamics."""

    inference: Inference
    # (classes, states, exemplars, bands). Classes beyond the card's soak up other sounds.
    dictionary: Floats
    lds: Lds
    # Bring the filter's activations to the smoother's scale, so that one threshold suits both.
    filter_gains: np.ndarray

    def pack(self) -> bytes:
        arrays = {field.name: getattr(self.lds, field.name) for field in fields(Lds)}
        arrays["filter_gains"] = self.filter_gains
        return pack_archive(self.inference, {"dictionary": self.dictionary.astype("e"), **arrays})

    @classmethod
    def unpack(cls, model: Model) -> "PlcaModel":
        card = model.card
        with read_archive(model.path or Path(card.name), _FIX, model.content) as (header, arrays):
            inference = msgspec.json.decode(header, type=Inference)
            dictionary = arrays["dictionary"].astype(np.float32)
            lds = Lds(*(arrays[field.name].astype(float) for field in fields(Lds)))
            gains = arrays["filter_gains"].astype(float)
            (classes, _, _, bands), states = dictionary.shape, lds.transition.shape[:1] * 2
        shapes = (
            states,
            (classes, *states[:1]),
            states,
            (classes, classes),
            (classes,),
            (classes,),
        )
        parts = [getattr(lds, field.name) for field in fields(Lds)] + [gains]
        if (
            bands != card.front_end.bands
            or not len(card.classes) <= classes <= len(card.classes) + 1
            or [part.shape for part in parts] != list(shapes)
            or not all(np.isfinite(part).all() for part in (dictionary, *parts))
        ):
            raise ModelError(f"The card of {card.name} does not fit the model", _FIX)
        return cls(inference, dictionary, lds, gains)
