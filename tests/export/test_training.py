import logging

import numpy as np
import onnx
import pytest
import soundfile
from msgspec.structs import replace

import earmark as api
from earmark.demo.sounds import to_wav
from earmark.errors import ModelError
from earmark.inference.store import load_model, write_model
from earmark.tables.writing import FORMATS, Recording
from earmark_export.checkpoint import load_checkpoint, save_checkpoint
from earmark_export.commands.export import export
from earmark_export.commands.train import train
from earmark_export.data.catalogue import find_clips
from earmark_export.edgetpu.check import find_offenders
from earmark_export.int8.quantize import quantize
from earmark_export.networks.yamnet_shape import BODY_BLOCKS, PAPER_WIDTHS
from earmark_export.scoring.segments import count_segments
from earmark_export.training import loop
from earmark_export.training.design import design_network
from earmark_export.training.job import train_network
from earmark_export.training.presets import PRESETS
from earmark_export.training.settings import Settings
from earmark_export.weights import build_network
from helpers import assert_refused, assert_same_events, chirps, earmark, invoke, tune

SMALL = {"scenes_per_epoch": 8, "validation_scenes": 1, "batch_scenes": 4, "optimizer": "adam"}


def fit(folder, path, settings, **start):
    entries = find_clips(folder)
    return train_network(entries, path, settings, design_network(entries, settings.arch, **start))[
        0
    ]


def add_class(clip_folder, tmp_path, scene_wav, start):
    """The scene's events of the other classes."""
    sizes = "--epochs 2 --scenes-per-epoch 32 --validation-scenes 6 --batch-scenes 4"
    flags = ("--keep-classes", "--start", start, *sizes.split())
    report = invoke(train, clip_folder, "-o", tmp_path / "mine", *flags)
    assert "The loss of segment f1 to int8 is" in report
    card, general = load_model(tmp_path / "mine").card, load_model(start).card
    assert card.classes[:-1] == general.classes
    assert card.second_stage == general.second_stage
    assert card.typical_embeddings[:-1] == general.typical_embeddings
    assert {len(each) for each in card.typical_embeddings[-1]} == {384}
    assert (card.name, card.labels[-1]) == ("mine", "whoop")
    assert "mn04" in card.provenance.starting_weights
    assert load_checkpoint(tmp_path / "mine.npz").rules == card.classes
    events = api.detect_file(scene_wav, tmp_path / "mine")
    assert any(e.label == "whoop" and e.onset_s < 4 < e.offset_s for e in events)
    assert find_offenders(load_model(tmp_path / "mine").content) == []
    return [e for e in events if e.label != "whoop"]


def test_a_new_class_is_added_and_the_others_are_kept(clip_folder, tmp_path, scene_wav):
    assert_same_events(add_class(clip_folder, tmp_path, scene_wav, "general"))
    before, after = load_checkpoint("general"), load_checkpoint(tmp_path / "mine.npz")
    assert all(np.array_equal(after.weights[name], x) for name, x in before.weights.items())


@pytest.mark.release
@pytest.mark.parametrize("start", ["general", "general-lite"])
def test_kept_classes_export_as_their_parent_does(clip_folder, tmp_path, scene, scene_wav, start):
    kept = add_class(clip_folder, tmp_path, scene_wav, start)
    # Another processor gives the ranges other last bits, so the parent is exported on this one.
    write_model(quantize(load_checkpoint(start), start), parent := tmp_path / "parent.tflite")
    assert_same_events(kept, api.detect_file(scene_wav, parent), 0.1)
    detectors = [api.load_detector(each) for each in (parent, tmp_path / "mine")]
    for detector in detectors:
        detector.push(scene)
    assert np.array_equal(*(each.embedding() for each in detectors))


@pytest.mark.release
def test_added_classes_resume_on_the_general_that_they_began_with(
    clip_folder, tmp_path, monkeypatch
):
    def without_export(entries, output, description, settings, design, notes):
        trained = train_network(entries, output.with_suffix(".npz"), settings, design)
        runs.append((design.parent, *trained))

    older, runs = load_checkpoint("general"), []
    older.weights["late_last/bias"] += 0.25
    (tmp_path / "shipped").mkdir()
    save_checkpoint(older, tmp_path / "shipped/general.npz")
    monkeypatch.setattr("earmark_export.commands.train._train", without_export)
    sizes = "--scenes-per-epoch 8 --validation-scenes 1 --batch-scenes 4 --optimizer adam"
    command = (train, clip_folder, "-o", tmp_path / "mine", "--keep-classes", *sizes.split())
    with monkeypatch.context() as before_the_upgrade:
        before_the_upgrade.setattr("earmark_export.checkpoint.SHIPPED", tmp_path / "shipped")
        invoke(*command, "--epochs=1")
    invoke(*command, "--epochs=2", "--resume")
    (_, begun, _), (parent, resumed, history) = runs
    assert len(history) == 2
    assert (parent.spec, parent.rules) == (older.spec, older.rules)
    assert parent.calibration.events == older.calibration.events
    assert parent.weights.keys() == older.weights.keys()
    assert all(np.array_equal(resumed.weights[name], x) for name, x in older.weights.items())
    assert resumed.provenance == begun.provenance


@pytest.mark.parametrize(
    ("flags", "epochs"),
    [
        ("", 12),
        ("--start=general-lite", 12),
        ("--epochs=6", 6),
        ("--keep-classes", 6),
        ("--arch=cnn-tcn", 6),
    ],
)
def test_general_trains_for_longer_by_default(clip_folder, tmp_path, monkeypatch, flags, epochs):
    given = []
    monkeypatch.setattr("earmark_export.commands.train._train", lambda *run: given.append(run[3]))
    invoke(train, clip_folder, "-o", tmp_path / "m", *flags.split())
    assert [settings.epochs + settings.head_epochs for settings in given] == [epochs]


@pytest.mark.release
def test_an_ultrasonic_call_is_learned_from_label_tables(tmp_path):
    rate_hz, name = 96_000, "<b>bat $1$"
    for number in range(8):
        samples, events = chirps(number, rate_hz, 30_000, name)
        soundfile.write(tmp_path / f"{number}.wav", samples, rate_hz)
        (tmp_path / f"{number}.txt").write_text(
            FORMATS["audacity"].rows(Recording("", events, (0, 0)))
        )
    # A third of these steps learns when a call begins, but not when it ends.
    sizes = "--epochs 2 --scenes-per-epoch 48 --validation-scenes 2 --batch-scenes 2"
    invoke(train, tmp_path, "-o", tmp_path / "out" / "bat", *sizes.split())
    front_end = load_model(tmp_path / "out" / "bat").card.front_end
    assert front_end.low_hz < 30_000 < front_end.high_hz
    samples, events = chirps(99, rate_hz, 30_000, name)
    soundfile.write(tmp_path / "new.wav", samples, rate_hz)
    found = api.detect_file(tmp_path / "new.wav", tmp_path / "out" / "bat")
    assert count_segments(events, found).f1 > 0.75
    assert [x.offset_s for x in found] == pytest.approx([x.offset_s for x in events], abs=0.32)
    page = (tmp_path / "out" / "bat.html").read_text()
    assert page.count("<svg") == 3
    assert "too few examples" in page
    assert "&lt;b&gt;bat $1$" in page
    assert name not in page


@pytest.mark.parametrize("kind", ["--preset=tut", "--arch=tcn"])
def test_the_other_architectures_train_export_and_run(clip_folder, tmp_path, monkeypatch, kind):
    def biased(*arguments):
        """So few steps teach it nothing. A bias towards its first class makes its events known."""
        checkpoint, history = train_network(*arguments)
        if checkpoint.spec.is_tcn:
            checkpoint.weights["classes/bias"][0] = 20
        else:
            bias = checkpoint.weights["output/bias"]
            bias[0::3], bias[:3] = -20, (20, -20, 20)  # present, from each step's start to its end
        return checkpoint, history

    monkeypatch.setattr("earmark_export.training.job.train_network", biased)
    monkeypatch.setattr("earmark_export.training.job.CALIBRATION_SCENES", 2)
    sizes = "--epochs 1 --scenes-per-epoch 2 --validation-scenes 1 --batch-scenes 2"
    invoke(train, clip_folder, "-o", tmp_path / "m", kind, *sizes.split())
    (tmp_path / "a.wav").write_bytes(to_wav(tune(9)))
    events = api.detect_file(tmp_path / "a.wav", tmp_path / "m")
    first_label = load_model(tmp_path / "m").card.labels[0]
    assert_same_events(events, [api.Event(first_label, 0, 9)], within_s=0.02)
    assert find_offenders(load_model(tmp_path / "m").content) == []


@pytest.mark.parametrize(
    ("preset", "shapes"),
    [
        ("music-speech", ((801, 64), (26, 9))),
        ("tut", ((257, 40), (9, 9))),
        ("urban-sed", ((1_001, 40), (32, 9))),
    ],
)
def test_the_presets_have_the_papers_shapes(clip_folder, preset, shapes):
    spec = design_network(find_clips(clip_folder), "yoho-paper", preset=PRESETS[preset]).spec
    network = build_network(spec, spec.scene_frames)
    assert (network.input_shape[1:3], network.output_shape[1:]) == shapes
    assert bool(network.losses) == (preset != "music-speech")


@pytest.mark.release
def test_a_resumed_run_ends_where_an_unbroken_one_does(clip_folder, tmp_path, monkeypatch):
    settings = Settings(arch="cnn-tcn", epochs=2, **SMALL)
    fit(clip_folder, tmp_path / "whole.npz", settings)
    run_epoch, begun = loop.Trainer._run_epoch, []

    def interrupted_once(trainer, epoch):
        begun.append(epoch)
        if begun == [0, 1]:
            raise KeyboardInterrupt
        return run_epoch(trainer, epoch)

    monkeypatch.setattr(loop.Trainer, "_run_epoch", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        fit(clip_folder, tmp_path / "broken.npz", settings)
    fit(clip_folder, tmp_path / "broken.npz", replace(settings, resume=True))
    assert begun == [0, 1, 1]
    whole, broken = (np.load(tmp_path / f"{name}.resume") for name in ("whole", "broken"))
    variables = [key for key in whole if key.startswith("variable")]
    assert variables
    for key in variables:
        np.testing.assert_allclose(broken[key], whole[key], atol=1e-4)


@pytest.mark.release
def test_it_stops_when_nothing_improves(clip_folder, tmp_path, caplog):
    settings = Settings(arch="tcn", epochs=50, patience_epochs=2, learning_rate=1e-12, **SMALL)
    with caplog.at_level(logging.INFO):
        fit(clip_folder, tmp_path / "m.npz", settings)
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


def unchanged_kernels(before, after):
    kernels = [name for name in before.weights if name.endswith("kernel")]
    assert len(kernels) > 40
    return {name for name in kernels if np.array_equal(after.weights[name], before.weights[name])}


@pytest.mark.release
def test_training_from_general_moves_all_but_its_tags(clip_folder, tmp_path, caplog):
    start = {"start": "general", "yamnet": tmp_path / "never-opened.onnx"}
    trained = fit(clip_folder, tmp_path / "m.npz", Settings(epochs=1, **SMALL), **start)
    tags = {f"late_{name}/kernel" for name in ("lately", "hidden", "tags")}
    assert unchanged_kernels(load_checkpoint("general"), trained) == tags
    assert "YAMNet cannot teach it" in caplog.text
    assert "model-labelled, by mn04" in trained.provenance.labels


@pytest.mark.release
def test_yamnets_body_starts_from_it_and_learns_under_it(clip_folder, tmp_path):
    teacher = tmp_path / "teacher.onnx"
    write_yamnet_lookalike(teacher)
    settings = Settings(epochs=1, learning_rate=1e-9, **SMALL)
    begun = fit(clip_folder, tmp_path / "m.npz", settings, yamnet=teacher)
    theirs = onnx.numpy_helper.to_array(onnx.load(teacher).graph.initializer[0])
    gains = begun.weights["stem/kernel"].reshape(9, 32).T / theirs.reshape(32, 9)
    np.testing.assert_allclose(gains, gains[:, :1].repeat(9, axis=1), rtol=0.02)

    # Its last layers start at zero, and pass nothing back until they have moved.
    settings = Settings(epochs=2, **SMALL)
    start = {"start": str(tmp_path / "m.npz"), "yamnet": teacher}
    trained = fit(clip_folder, tmp_path / "n.npz", settings, **start)
    assert unchanged_kernels(begun, trained) == set()
    assert "model-labelled, by YAMNet" in trained.provenance.labels

    # As for a run that began from an earlier release's `general`, which had this body.
    sizes = "--epochs 2 --validation-scenes 1 --optimizer adam --resume"
    invoke(train, clip_folder, "-o", tmp_path / "n", *sizes.split())
    assert load_model(tmp_path / "n").card.front_end == begun.spec.front_end
    assert find_offenders(load_model(tmp_path / "n").content) == []


@pytest.mark.release
def test_the_shipped_checkpoint_exports_to_the_shipped_behaviour(tmp_path, scene_wav):
    invoke(export, "general", "-o", tmp_path / "again")
    assert load_model(tmp_path / "again").card.classes == load_model("general").card.classes
    # Another machine's export rounds a little differently, and the siren's first step scores
    # almost exactly the shipped hold threshold.
    rules = {"siren": {"hold_threshold": 0.4}}
    found = (api.detect_file(scene_wav, x, rules=rules) for x in (tmp_path / "again", "general"))
    assert_same_events(*found, 0.05)


def test_bad_input_is_refused(tmp_path, clip_folder):
    assert_refused(earmark("train", tmp_path, "-o", tmp_path / "m"), 1, "no training clips")
    result = earmark(
        "train", clip_folder, "-o", tmp_path / "m", "--arch", "tcn", "--classes", "whoop"
    )
    assert_refused(result, 1, "labelled music")
    result = earmark("train", clip_folder, "-o", tmp_path / "m", "--keep-classes", "--band=0-20000")
    assert_refused(result, 2, "cannot change")
    result = earmark(
        "train", clip_folder, "-o", tmp_path / "m", "--arch=sefire", "--optimizer=adam"
    )
    assert_refused(result, 2, "only with muon")
    (tmp_path / "bad.npz").write_text("not a checkpoint")
    with pytest.raises(ModelError, match="damaged"):
        load_checkpoint(tmp_path / "bad.npz")
