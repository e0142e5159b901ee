import numpy as np
import pytest
import soundfile

from earmark.errors import DataError
from earmark_export.data.catalogue import find_clips
from earmark_export.data.entries import class_names
from earmark_export.data.library import load_clips
from earmark_export.data.remix import Playlist, Remix
from earmark_export.data.split import hold_out
from helpers import chirps

RATE_HZ = 8_000


def record(folder, count, length_s=8):
    rows = []
    for number in range(count):
        samples, events = chirps(number, RATE_HZ, 1_500, "Owl" if number % 2 else "owl", length_s)
        soundfile.write(folder / f"{number}.WAV", samples, RATE_HZ)
        rows += [f"{number}.wav,{e.onset_s},{e.offset_s},{e.label}" for e in events]
    return ["filename,onset,offset,event_label", *rows]


def test_one_table_speaks_for_every_recording(tmp_path):
    (tmp_path / "events.csv").write_text("\n".join(record(tmp_path, 6)[:-2]))
    (tmp_path / "README.txt").write_text("Recorded in May.")
    (tmp_path / "clips.csv").write_text("path,label,split\n0.WAV,x,test\n")
    entries = find_clips(tmp_path)
    assert class_names(entries) == ("Owl",)
    assert [(e.path.stem, len(e.events)) for e in entries] == [*((n, 2) for n in "1234"), ("5", 0)]
    training, validation = ({e.path for e in side} for side in hold_out(entries))
    assert (len(training), len(validation), training & validation) == (4, 1, set())


def test_a_recording_with_no_table_of_its_own_is_left_out(tmp_path, caplog):
    record(tmp_path, 3)
    (tmp_path / "0.txt").write_text("2\t2\tclick\n")
    (tmp_path / "1.txt").write_text("")
    first, second = find_clips(tmp_path)
    assert (first.events[0].onset_s, first.events[0].offset_s) == pytest.approx((1.95, 2.05))
    assert second.events == ()
    assert "1 recordings have no label table" in caplog.text


def test_one_long_recording_is_split_by_time(tmp_path):
    record(tmp_path, 1, length_s=48)
    (tmp_path / "0.txt").write_text("".join(f"{s}\t{s + 2}\towl\n" for s in range(7, 45, 8)))
    training, validation = hold_out(find_clips(tmp_path))
    assert (len(training), len(validation)) == (5, 1)
    assert sum(e.offset_s - e.onset_s for x in training + validation for e in x.events) == 10


@pytest.mark.parametrize(
    ("table", "words"),
    [("0.wav,500,501,owl\n", "label at 500"), ("0.wav,1,2,a\nlost.wav,1,2,a\n", "lost.wav")],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, table, words):
    record(tmp_path, 1)
    (tmp_path / "events.csv").write_text(table)
    with pytest.raises(DataError, match=words):
        find_clips(tmp_path)


@pytest.mark.parametrize("kind", [Playlist, Remix])
def test_labels_move_with_their_sounds(tmp_path, kind):
    (tmp_path / "events.csv").write_text("\n".join(record(tmp_path, 3)))
    maker = kind(load_clips(find_clips(tmp_path), RATE_HZ), RATE_HZ)
    for seed in range(10):
        scene = maker.scene([seed], 10 * RATE_HZ)
        spectra = np.abs(np.fft.rfft(scene.samples.reshape(-1, 160) * np.hanning(160)))
        heard = spectra[:, 24:37].max(axis=1) > 10 * np.median(spectra[:, 15:50], axis=1)
        times_s = (np.arange(len(spectra)) + 0.5) / 50
        labelled = [any(e.onset_s < at < e.offset_s for e in scene.events) for at in times_s]
        assert np.mean(heard == labelled) > 0.96
