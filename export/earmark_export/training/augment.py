"""SpecAugment (Park et al., 2019), without time warping, which would move the labels."""

import numpy as np

from earmark.support.arrays import Floats

# Wider masks would hide a whole beep or chirp that the labels still claim.
MAX_MASK_BANDS = 6
MAX_MASK_FRAMES = 10


def spec_augment(rng: np.random.Generator, features: np.ndarray) -> Floats:
    """A copy of (scenes, frames, bands) with a few stripes blanked in about half the scenes."""
    masked = features.astype(np.float32)
    for scene in masked:
        if rng.random() < 0.5:
            continue
        band, width = rng.integers(scene.shape[1]), rng.integers(1, MAX_MASK_BANDS + 1)
        scene[:, band : band + width] = scene[:, band : band + width].mean()
        for frame in rng.integers(len(scene), size=2):
            scene[frame : frame + rng.integers(1, MAX_MASK_FRAMES + 1)] = scene.mean(axis=0)
    return masked
