"""The models that `earmark models get` knows: where their makers publish them, and their sums."""

from dataclasses import dataclass
from typing import Literal

from earmark.inference import birdnet_files
from earmark.inference.store import YAMNET


@dataclass(frozen=True)
class PinnedFile:
    """One of a model's files, under the name that it is saved by."""

    name: str
    size_bytes: int
    sha256: str
    member: str = ""  # its name in the makers' archive


@dataclass(frozen=True)
class Source:
    """One download. An archive may be packed again, so only the files in it are pinned."""

    url: str
    size_bytes: int
    files: tuple[PinnedFile, ...]
    packing: Literal["zip", "tar"] | None = None


@dataclass(frozen=True)
class Published:
    """The network itself is the last file of the last source, so it is never found alone."""

    terms: str
    sources: tuple[Source, ...]

    @property
    def files(self) -> list[PinnedFile]:
        return [file for source in self.sources for file in source.files]


_YAMNET = PinnedFile(
    f"{YAMNET}.tflite",
    4_126_810,
    "10c95ea3eb9a7bb4cb8bddf6feb023250381008177ac162ce169694d05c317de",
    "1.tflite",
)
_BIRDNET = PinnedFile(
    "BirdNET_GLOBAL_6K_V2.4_Model_FP32.tflite",
    51_726_412,
    "55f3e4055b1a13bfa9a2452731d0d34f6a02d6b775a334362665892794165e4c",
    "audio-model.tflite",
)
_BIRDNET_LABELS = PinnedFile(
    "BirdNET_GLOBAL_6K_V2.4_Labels.txt",
    259_740,
    "b50b77b7c3dfe40cd637e8cccdca0173a0a4ddee8867b830ff3c1a566f477f16",
    "labels/en_us.txt",
)
# Zenodo has only a float32 form of it. This is the one that Earmark is tested with.
_BIRDNET_RANGES = PinnedFile(
    "BirdNET_GLOBAL_6K_V2.4_MData_Model_V2_FP16.tflite",
    14_770_468,
    "1226f23fc20362617deb09178f366111b70cf085c2c82893f2814e5acedce6c2",
)
_ANALYZER_1_5_1 = (
    "https://raw.githubusercontent.com/birdnet-team/BirdNET-Analyzer/"
    "3f726d606d68ff0c99a7ddc9b0903fe19ad4f7aa/birdnet_analyzer/checkpoints/V2.4"
)
_KAGGLE = "https://www.kaggle.com/api/v1/models/google/yamnet/tfLite/classification-tflite/1"
_ZENODO = "https://zenodo.org/records/15050749/files"

PUBLISHED = {
    birdnet_files.NAME: Published(
        "BirdNET 2.4 is by the Cornell Lab of Ornithology and TU Chemnitz. Its licence is "
        "CC BY-NC-SA 4.0, for non-commercial use only: "
        "https://creativecommons.org/licenses/by-nc-sa/4.0/",
        (
            Source(
                f"{_ANALYZER_1_5_1}/{_BIRDNET_RANGES.name}",
                _BIRDNET_RANGES.size_bytes,
                (_BIRDNET_RANGES,),
            ),
            Source(
                f"{_ZENODO}/BirdNET_v2.4_tflite.zip", 76_822_925, (_BIRDNET_LABELS, _BIRDNET), "zip"
            ),
        ),
    ),
    YAMNET: Published(
        "YAMNet is by Google. Its licence is Apache-2.0: "
        "https://www.apache.org/licenses/LICENSE-2.0",
        (Source(f"{_KAGGLE}/download", 3_240_957, (_YAMNET,), "tar"),),
    ),
}
