import numpy as np

from classifiers import write_classifier
from earmark.inference import birdnet_files, birdnet_front_end
from earmark.inference.birdnet_files import WINDOW_SAMPLES
from earmark.inference.birdnet_front_end import without_front_end


def test_birdnet_takes_the_short_cut_only_while_the_spectrograms_agree(monkeypatch):
    content = birdnet_files.installed_model().read_bytes()
    _, spectrograms = without_front_end(content, WINDOW_SAMPLES)
    assert spectrograms(np.zeros(WINDOW_SAMPLES, np.float32)).shape == (1, 96, 511, 2)
    monkeypatch.setattr(birdnet_front_end, "_RANGE_FLOOR", 0.01)
    assert without_front_end(content, WINDOW_SAMPLES) is None


def test_a_model_of_another_form_is_left_whole(tmp_path):
    path = write_classifier(tmp_path / "a.tflite", WINDOW_SAMPLES, [1, 2])
    assert without_front_end(path.read_bytes(), WINDOW_SAMPLES) is None
