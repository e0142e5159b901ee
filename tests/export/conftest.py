import numpy as np
import pytest

from earmark.demo.sounds import make_scene, to_wav
from earmark.events import Event
from helpers import tune


@pytest.fixture(scope="session")
def clip_folder(tmp_path_factory, speech):
    """A folder of clips for each class, four recordings each."""
    folder, rng = tmp_path_factory.mktemp("clips"), np.random.default_rng(0)
    sounds = {
        "speech": speech,
        "music": tune(6),
        "whoop": make_scene([Event("siren", 0, 3)], 3),
        "other": rng.normal(0, 0.1, 8_000) * np.hanning(8_000),
        "none": rng.normal(0, 0.1, 48_000),
    }
    for label, samples in sounds.items():
        (folder / label).mkdir()
        for number in range(4):
            (folder / label / f"{number}.wav").write_bytes(to_wav(samples[number * 500 :]))
    return folder
