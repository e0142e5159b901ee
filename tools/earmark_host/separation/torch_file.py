"""Reads a checkpoint that PyTorch saved, without PyTorch, and without running what it names."""

import collections
import io
import math
import pickle
import pickletools
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from earmark.errors import ModelError

MAX_BYTES = 2**30
_MAX_PICKLE_BYTES = 2**24
_FIX = "Give one of MERL's .pth files, or save `model.state_dict()` with torch.save."
_STORAGES = {
    "FloatStorage": "<f4",
    "DoubleStorage": "<f8",
    "HalfStorage": "<f2",
    "LongStorage": "<i8",
    "IntStorage": "<i4",
    "ByteStorage": "u1",
    "BoolStorage": "?",
}


class _TensorUnpickler(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile, name: str, path: Path) -> None:
        super().__init__(io.BytesIO(archive.read(name)))
        self._archive, self._folder, self._path = archive, name.removesuffix("data.pkl"), path
        self._storages: dict[tuple[str, str], np.ndarray] = {}

    def find_class(self, module: str, name: str) -> Any:
        # Each function is new, so a pickle that sets its attributes changes nothing of ours.
        if (module, name) == ("collections", "OrderedDict"):
            return lambda: collections.OrderedDict()
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda storage, offset, shape, strides, *_: _view(
                storage, offset, shape, strides
            )
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if module == "torch" and name in _STORAGES:
            return _STORAGES[name]
        named = f"{module}.{name}"[:100]
        raise ModelError(f"{self._path} names {named!r}, and only tensors are loaded", _FIX)

    def persistent_load(self, pid: Any) -> np.ndarray:
        _, dtype, key, *_ = pid
        if dtype not in _STORAGES.values():
            raise ValueError("unknown storage")
        if (key, dtype) not in self._storages:
            content = self._archive.read(f"{self._folder}data/{key}")
            self._storages[key, dtype] = np.frombuffer(content, dtype)
        return self._storages[key, dtype]


def _view(
    storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]
) -> Any:
    last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    inside = min(offset, *shape, *strides, 0) >= 0 and max(last + 1, math.prod(shape)) <= len(
        storage
    )
    if not (inside and storage.ndim == 1 and storage.flags.c_contiguous):
        raise ValueError("a tensor reaches outside its storage")
    steps = [stride * storage.itemsize for stride in strides]
    return np.lib.stride_tricks.as_strided(storage[offset:], shape, steps, writeable=False)


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    """A bare state dict, or the one that Lightning nests."""
    try:
        with path.open("rb") as file:
            if file.read(64).startswith(b"version https://git-lfs"):
                raise ModelError(
                    f"{path} is a Git LFS pointer, not the weights",
                    "Install git-lfs, and run `git lfs pull` in the repository that it came from.",
                )
            loaded = _unpickle(zipfile.ZipFile(file), path)
        state = loaded.get("state_dict", loaded)
        tensors = {
            k.removeprefix("model."): v for k, v in state.items() if isinstance(v, np.ndarray)
        }
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}", "Check the path.") from error
    except (
        *(
            zipfile.BadZipFile,
            zlib.error,
            pickle.UnpicklingError,
            EOFError,
            LookupError,
            ValueError,
        ),
        *(TypeError, AttributeError, OverflowError, MemoryError, RuntimeError),
    ) as error:
        cause = f"{path} is damaged, or is not a checkpoint of PyTorch 1.6 or later"
        raise ModelError(cause, _FIX) from error
    return tensors


def _unpickle(archive: zipfile.ZipFile, path: Path) -> Any:
    (main,) = (entry for entry in archive.filelist if entry.filename.endswith("/data.pkl"))
    total_bytes = sum(entry.file_size for entry in archive.filelist)
    if total_bytes > MAX_BYTES or main.file_size > _MAX_PICKLE_BYTES:
        raise ModelError(f"{path} is too large for MRX: the limit is {MAX_BYTES >> 30} GB", _FIX)
    # The unpickler makes room for the highest memo index at once, which could take all memory.
    for opcode, argument, _ in pickletools.genops(archive.read(main)):
        if opcode.name.endswith("PUT") and isinstance(argument, int) and argument > main.file_size:
            raise ValueError("a memo index is out of range")
    return _TensorUnpickler(archive, main.filename, path).load()
