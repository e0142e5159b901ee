import numpy as np

import earmark as api
from earmark.demo.sounds import to_wav
from earmark_export.commands.train import train
from earmark_export.sefire.network import build_sefire
from helpers import invoke, tune


def test_it_has_the_papers_size_and_ignores_gain():
    network = build_sefire(140, 80, 4)
    assert sum(np.prod(variable.shape) for variable in network.trainable_variables) == 172_708
    block = np.random.default_rng(0).normal(size=(1, 140, 80, 1))
    np.testing.assert_allclose(network(block), network(block - 5), atol=1e-4)


def test_it_trains_exports_and_segments(clip_folder, tmp_path):
    sizes = "--epochs 1 --scenes-per-epoch 240 --batch-scenes 4"
    invoke(
        train,
        clip_folder,
        "-o",
        tmp_path / "m",
        "--arch=sefire",
        "--classes=speech,music",
        *sizes.split(),
    )
    (tmp_path / "a.wav").write_bytes(to_wav(tune(5)))
    assert [event.label for event in api.detect_file(tmp_path / "a.wav", tmp_path / "m")] == [
        "music"
    ]
