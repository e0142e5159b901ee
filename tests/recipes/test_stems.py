from pathlib import Path

import numpy as np
import pytest
import soundfile

from earmark_export.data.entries import ClipEntry
from earmark_export.data.split import hold_out
from recipes.general.clip_files import GENERATED
from recipes.stems.gather import casts, reweighted, song


def test_no_song_holds_a_held_out_recording():
    entries = [
        ClipEntry(Path(f"{source}{n}"), label, f"{source}{n}", source)
        for label, source in (("music", "solo"), ("music", "rock"), ("speech", "books"))
        for n in range(20)
    ]
    singers, bands = map(set, zip(*casts(entries, 300), strict=True))
    assert [{e.source_label for e in side} for side in (singers, bands)] == [{"solo"}, {"rock"}]
    assert singers | bands == {e for e in hold_out(entries)[0] if e.label == "music"}


def test_a_song_has_both_its_singer_and_its_band_whatever_their_levels(tmp_path):
    parts = []
    for hz, level, length_s in ((1_000, 0.001, 2), (200, 0.9, 20)):
        samples = level * np.sin(2 * np.pi * hz * np.arange(length_s * 16_000) / 16_000)
        soundfile.write(tmp_path / f"{hz}.wav", samples, 16_000, "FLOAT")
        parts.append(ClipEntry(tmp_path / f"{hz}.wav", "music", str(hz)))
    entry = song(1, *parts, tmp_path)
    spectrum = np.abs(np.fft.rfft(soundfile.read(entry.path)[0]))
    assert 0.45 < spectrum[9_000] / spectrum[1_800] < 1.6
    assert (entry.label, entry.group, entry.validate) == ("music", "200", False)


def test_generated_effects_weigh_less_and_real_ones_the_same():
    made, real = (ClipEntry(Path(), "siren", "", "", 10, credit=x) for x in (GENERATED, "ESC-50"))
    assert [reweighted(made).weight, reweighted(real).weight] == pytest.approx([3, 10])
