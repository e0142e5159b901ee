import numpy as np
import pytest

from earmark.events import Event
from earmark_export.data.activity import active_spans
from earmark_export.data.catalogue import find_clips
from earmark_export.data.entries import ClipEntry
from earmark_export.data.library import Library, load_clips
from earmark_export.data.loudness import LoudnessSynthesizer, _label, _Part
from earmark_export.data.mixer import Mixer
from earmark_export.data.scenes import Synthesizer
from earmark_export.data.split import data_warnings, hold_out
from earmark_export.data.surroundings import SURROUNDINGS, mains_hum
from earmark_export.data.targets import delay_targets, encode_events, weighted_one_hot


@pytest.fixture(scope="module")
def library(clip_folder):
    return Library(load_clips(find_clips(clip_folder), 16_000), 16_000)


def test_table_2_of_the_yoho_paper():
    events = [Event("music", 0.2, 4.3), Event("speech", 3.6, 6.0)]
    expected = np.zeros((26, 2, 3))
    expected[11:20, 0] = expected[:14, 1] = (1, 0, 1)
    expected[11, 0, 1], expected[19, 0, 2] = 0.7, 0.5
    expected[0, 1, 1], expected[13, 1, 2] = 0.65, 0.975
    encoded = encode_events(events, ("speech", "music"), 26, 8 / 26)
    np.testing.assert_allclose(encoded, expected, atol=1e-6)


def test_a_lag_describes_an_earlier_step():
    delayed = delay_targets(encode_events([Event("a", 1, 2)], ["a"], 5, 1), (0, 3))
    assert delayed[:, :, 0, 0].T.tolist() == [[0, 1, 0, 0, 0], [0, 0, 0, 0, 1]]


def test_each_class_weighs_the_same_in_all():
    weights = weighted_one_hot(np.array([0] * 15 + [1] * 35 + [2] * 50), 3)
    np.testing.assert_allclose(weights.sum(axis=0), [100 / 3] * 3, rtol=1e-5)


def test_labels_follow_the_energy_and_the_placing(library):
    clip = np.zeros(64_000, np.float32)
    clip[8_000:16_000] = clip[24_000:32_000] = clip[48_000:56_000] = 0.5
    assert active_spans(clip, 16_000) == ([(0.5, 2.0), (3.0, 3.5)], 0.5)
    mixer = Mixer(np.random.default_rng(0), library, 32_000)
    mixer.place("dog", clip, -1.25, level_db=-20)
    assert mixer.events() == [Event("dog", 0, 0.75), Event("dog", 1.75, 2)]
    np.testing.assert_allclose(mixer.track[[3_999, 4_000, 28_000]], [0, 0.1, 0.1], rtol=1e-5)


@pytest.mark.parametrize("kind", ["events", "loudness"])
def test_scenes_are_seeded_varied_and_in_range(library, kind):
    classes = ("speech", "music", "whoop") if kind == "events" else ("fg-music", "bg-music")
    maker = Synthesizer(library, classes) if kind == "events" else LoudnessSynthesizer(library)
    scenes = [maker.scene([seed], 96_000) for seed in range(40)]
    np.testing.assert_array_equal(maker.scene([7], 96_000).samples, scenes[7].samples)
    assert {event.label for scene in scenes for event in scene.events} == set(classes)
    assert any(not scene.events for scene in scenes)
    for scene in scenes:
        assert np.abs(scene.samples).max() <= 1
        assert all(0 <= event.onset_s < event.offset_s <= 6 for event in scene.events)


def test_music_is_in_the_background_while_it_is_covered():
    events = _label([_Part([(-1, 6)], covered=(2, 9))], length_s=8)
    assert events == [Event("fg-music", 0, 2), Event("bg-music", 2, 6)]


def test_a_group_stays_on_one_side(tmp_path):
    entries = [ClipEntry(tmp_path, label, f"g{n % 20}") for n in range(99) for label in "ab"]
    training, validation = ({entry.group for entry in side} for side in hold_out(entries))
    assert (len(training), len(validation), training & validation) == (17, 3, set())
    assert hold_out(entries[:4]) == (entries[:4], entries[:4])
    assert "None can be held out" in data_warnings(entries[:4])[0]


def test_test_rows_are_never_read(tmp_path):
    (tmp_path / "clips.csv").write_text("path,label,split\na.wav,dog,train\nb.wav,dog,Test\n")
    assert [entry.path.name for entry in find_clips(tmp_path)] == ["a.wav"]


def test_letter_case_does_not_split_a_class(tmp_path):
    (tmp_path / "clips.csv").write_text("path,label\na,Tawny owl\nb,tawny OWL\nc,None\n")
    assert [entry.label for entry in find_clips(tmp_path)] == ["Tawny owl", "Tawny owl", "none"]


@pytest.mark.parametrize("make", SURROUNDINGS)
@pytest.mark.parametrize("rate_hz", [8_000, 16_000])
def test_surroundings_fill_their_length_at_any_seed(make, rate_hz):
    for seed in range(20):
        samples = make(np.random.default_rng(seed), 9_001, rate_hz)
        assert (samples.shape, samples.dtype) == ((9_001,), np.float32)
        assert 0.01 < samples.std() < 1_000


def test_a_hum_peaks_at_a_harmonic_of_the_mains():
    spectra = (np.fft.rfft(mains_hum(np.random.default_rng(n), 8_000, 8_000)) for n in range(20))
    peaks_hz = np.array([np.abs(each).argmax() for each in spectra])
    assert ((peaks_hz % 50 == 0) | (peaks_hz % 60 == 0)).all()
    assert len(set(peaks_hz)) > 3
