import logging

import numpy as np
import onnx
import pytest
from click.testing import CliRunner

import earmark as api
from earmark.demo.sounds import to_wav
from earmark.errors import ModelError
from earmark.inference.store import load_model
from earmark_export import commands
from earmark_export.checkpoint import load_checkpoint
from earmark_export.data.catalogue import find_clips
from earmark_export.edgetpu.check import find_offenders
from earmark_export.networks.spec import BODY_BLOCKS, PAPER_WIDTHS
from earmark_export.training import loop
from earmark_export.training.job import Start, train_network
from earmark_export.training.settings import Settings
from helpers import assert_refused, assert_same_events, earmark, tune

SMALL = {"scenes_per_epoch": 8, "validation_scenes": 4, "batch_scenes": 4}


def invoke(command, *arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_new_class_is_learned_and_the_model_runs(clip_folder, tmp_path, scene_wav):
    options = (
        "--epochs",
        1,
        "--head-epochs",
        2,
        "--scenes-per-epoch",
        48,
        "--validation-scenes",
        16,
        "--batch-scenes",
        4,
    )
    report = invoke(
        commands.train, clip_folder, "-o", tmp_path / "mine", "--learning-rate", 0.002, *options
    )
    assert "The loss of segment f1 to int8 is" in report
    card = load_model(tmp_path / "mine").card
    assert (card.name, card.labels) == ("mine", ("music", "speech", "whoop"))
    assert "YAMNet" in card.provenance.starting_weights
    assert load_checkpoint(tmp_path / "mine.npz").rules == card.classes
    events = api.detect_file(scene_wav, tmp_path / "mine", classes=["whoop"])
    assert any(event.onset_s < 4 < event.offset_s for event in events)


@pytest.mark.parametrize("arch", ["yoho-paper", "tcn"])
def test_the_other_architectures_train_export_and_run(clip_folder, tmp_path, arch):
    options = (
        "--epochs",
        1,
        "--scenes-per-epoch",
        2,
        "--validation-scenes",
        1,
        "--batch-scenes",
        2,
    )
    invoke(commands.train, clip_folder, "-o", tmp_path / "m", "--arch", arch, *options)
    (tmp_path / "a.wav").write_bytes(to_wav(tune(9)))
    assert all(
        0 <= e.onset_s < e.offset_s <= 9
        for e in api.detect_file(tmp_path / "a.wav", tmp_path / "m")
    )
    assert find_offenders(load_model(tmp_path / "m").content) == []


def test_a_resumed_run_ends_where_an_unbroken_one_does(clip_folder, tmp_path, monkeypatch):
    settings, entries = Settings(arch="cnn-tcn", epochs=2, **SMALL), find_clips(clip_folder)
    train_network(entries, tmp_path / "whole.npz", settings, Start())
    run_epoch = loop.Trainer._run_epoch

    def interrupted(trainer, epoch):
        if epoch == 1:
            raise KeyboardInterrupt
        return run_epoch(trainer, epoch)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(loop.Trainer, "_run_epoch", interrupted)
        train_network(entries, tmp_path / "broken.npz", settings, Start())
    train_network(entries, tmp_path / "broken.npz", settings, Start(resume=True))
    whole, broken = (np.load(tmp_path / f"{name}.resume") for name in ("whole", "broken"))
    for key in (key for key in whole if key.startswith("variable")):
        np.testing.assert_allclose(broken[key], whole[key], atol=1e-4)


def test_it_stops_when_nothing_improves(clip_folder, tmp_path, caplog):
    settings = Settings(arch="tcn", epochs=50, patience_epochs=2, learning_rate=1e-12, **SMALL)
    with caplog.at_level(logging.INFO):
        train_network(find_clips(clip_folder), tmp_path / "m.npz", settings, Start())
    assert caplog.text.count("held-out balanced accuracy") == 3


def write_yamnet_lookalike(path):
    rng, nodes, tensors = np.random.default_rng(0), [], []
    shapes, inputs = [(32, 1, 3, 3)], 32
    for width in PAPER_WIDTHS[:BODY_BLOCKS]:
        shapes += [(inputs, 1, 3, 3), (width, inputs, 1, 1)]
        inputs = width
    for number, shape in enumerate([*shapes, (521, 1024)]):
        kernel = rng.normal(0, (1.5 / np.prod(shape[1:])) ** 0.5, shape)
        for name, value in ((f"w{number}", kernel), (f"b{number}", np.full(shape[0], 0.05))):
            tensors.append(onnx.numpy_helper.from_array(value.astype(np.float32), name))
        names = [f"x{number}", f"w{number}", f"b{number}"]
        nodes.append(
            onnx.helper.make_node("Conv" if len(shape) == 4 else "Gemm", names, [f"x{number + 1}"])
        )
    onnx.save(onnx.helper.make_model(onnx.helper.make_graph(nodes, "net", [], [], tensors)), path)


def test_every_layer_trains_under_a_teacher(clip_folder, tmp_path):
    write_yamnet_lookalike(tmp_path / "teacher.onnx")
    start = Start("general", yamnet=tmp_path / "teacher.onnx")
    trained = train_network(
        find_clips(clip_folder), tmp_path / "m.npz", Settings(epochs=1, **SMALL), start
    )
    before = load_checkpoint("general").weights
    kernels = [name for name in before if name.endswith("kernel")]
    assert len(kernels) > 40
    assert [name for name in kernels if np.array_equal(trained.weights[name], before[name])] == []
    assert "model-labelled" in trained.provenance.labels


def test_the_body_can_start_from_a_teacher(clip_folder, tmp_path):
    write_yamnet_lookalike(tmp_path / "teacher.onnx")
    settings = Settings(epochs=1, learning_rate=1e-9, **SMALL)
    start = Start(yamnet=tmp_path / "teacher.onnx")
    stem = train_network(find_clips(clip_folder), tmp_path / "m.npz", settings, start).weights[
        "stem/kernel"
    ]
    theirs = onnx.numpy_helper.to_array(onnx.load(tmp_path / "teacher.onnx").graph.initializer[0])
    gains = stem.reshape(9, 32).T / theirs.reshape(32, 9)
    np.testing.assert_allclose(gains, gains[:, :1].repeat(9, axis=1), rtol=0.02)


def test_the_shipped_checkpoint_exports_to_the_shipped_behaviour(tmp_path, scene_wav):
    invoke(commands.export, "general", "-o", tmp_path / "again")
    assert load_model(tmp_path / "again").card.classes == load_model("general").card.classes
    assert_same_events(
        api.detect_file(scene_wav, tmp_path / "again"), api.detect_file(scene_wav), 0.05
    )


def test_bad_input_is_refused(tmp_path, clip_folder):
    assert_refused(earmark("train", tmp_path, "-o", tmp_path / "m"), 1, "no training clips")
    result = earmark(
        "train", clip_folder, "-o", tmp_path / "m", "--arch", "tcn", "--classes", "whoop"
    )
    assert_refused(result, 1, "labelled music")
    (tmp_path / "bad.npz").write_text("not a checkpoint")
    with pytest.raises(ModelError, match="damaged"):
        load_checkpoint(tmp_path / "bad.npz")
