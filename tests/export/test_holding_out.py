import dataclasses
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.events import Event
from earmark.inference.card import ClassRule
from earmark_export.checkpoint import load_checkpoint
from earmark_export.data.catalogue import find_clips
from earmark_export.data.entries import RECORDING, ClipEntry, class_names
from earmark_export.data.split import halves
from earmark_export.int8 import exporting
from earmark_export.training import loop
from earmark_export.training.design import design_network
from earmark_export.training.job import train_network
from earmark_export.training.settings import Settings


def groups(entries):
    return {entry.group for entry in entries}


def test_halves_share_only_the_group_of_a_label_that_has_one():
    counts = {"a": 5, "b": 2, "other": 1}
    entries = [ClipEntry(Path(), k, f"{k}{n}") for k, count in counts.items() for n in range(count)]
    first, second = halves(entries)
    assert groups(first) & groups(second) == {"other0"}
    assert sorted(sum(e.label == "a" for e in half) for half in (first, second)) == [2, 3]


@given(st.lists(st.sets(st.sampled_from("abcd")), min_size=1, max_size=12))
def test_each_half_of_any_recordings_has_every_class(recordings):
    entries = [
        ClipEntry(Path(), RECORDING, str(n), events=tuple(Event(label, 0, 1) for label in labels))
        for n, labels in enumerate(recordings)
    ]
    first, second = halves(entries)
    assert groups(first) | groups(second) == groups(entries)
    assert set(class_names(first)) == set(class_names(second)) == set(class_names(entries))


def test_a_scene_is_never_scored_by_rules_that_it_chose(tmp_path, monkeypatch):
    checkpoint = load_checkpoint("music-loudness")
    scenes = checkpoint.calibration.first(4)
    checkpoint = dataclasses.replace(checkpoint, calibration=scenes)

    def deaf_if_tuned_on_the_first(replay, reference, labels, as_recorded):
        hold_s = 600 if reference[0] is scenes.events[0] else 0
        return tuple(ClassRule(label, min_duration_s=hold_s) for label in labels)

    monkeypatch.setattr(exporting, "tune_rules", deaf_if_tuned_on_the_first)
    result = exporting.export_model(checkpoint, tmp_path / "m.tflite", held_out=scenes)
    found = result.compared[1]
    assert any(found[0::2])
    assert not any(found[1::2])
    assert result.model.card.classes[0].min_duration_s == 600


@pytest.mark.release
def test_stopping_the_body_early_leaves_the_head_its_epochs(clip_folder, tmp_path, monkeypatch):
    run_epoch, begun = loop.Trainer._run_epoch, []
    monkeypatch.setattr(
        loop.Trainer, "_run_epoch", lambda self, n: begun.append(n) or run_epoch(self, n)
    )
    monkeypatch.setattr(loop, "class_scores", lambda *_: ("score", {"whoop": 0.5}))
    sizes = {"scenes_per_epoch": 2, "validation_scenes": 1, "batch_scenes": 2}
    settings = Settings(epochs=50, head_epochs=9, patience_epochs=2, optimizer="adam", **sizes)
    entries = find_clips(clip_folder)
    train_network(entries, tmp_path / "m.npz", settings, design_network(entries, start="general"))
    assert begun == [0, 1, 2, 50, 51]
