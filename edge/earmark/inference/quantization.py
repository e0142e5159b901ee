"""The affine map between real values and int8 levels."""

import math
from dataclasses import dataclass

import numpy as np

from earmark.support.arrays import Floats, Int8s


@dataclass(frozen=True, slots=True)
class Quantization:
    """A level q stands for (q - zero_point) * scale."""

    scale: float
    zero_point: int

    def quantize(self, values: np.ndarray) -> Int8s:
        levels = np.rint(values * np.float32(1 / self.scale))
        levels += float(self.zero_point)  # NumPy takes longer over an integer
        clipped: Int8s = levels.clip(-128.0, 127.0, out=levels).astype(np.int8)
        return clipped

    def dequantize(self, levels: np.ndarray) -> Floats:
        return np.asarray((levels.astype(np.float32) - self.zero_point) * self.scale, np.float32)

    def lowest_level_reaching(self, value: float) -> int:
        return math.ceil(value / self.scale) + self.zero_point

    def value_of(self, level: int) -> float:
        return (level - self.zero_point) * self.scale


# What LiteRT gives every int8 sigmoid.
SIGMOID = Quantization(1 / 256, -128)
