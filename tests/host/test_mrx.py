import numpy as np
import pytest
import soundfile
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from earmark.events import Event
from earmark_host.commands.train import train_separator
from earmark_host.separation.activity_detector import ActivityDetector, views_of
from earmark_host.separation.banded import BandedMrx
from earmark_host.separation.chunking import in_chunks
from earmark_host.separation.layers import Blstm, Norm, NormedLinear
from earmark_host.separation.loudness import gain_to
from earmark_host.separation.network import Mrx
from earmark_host.separation.remix import gains_for_snr
from earmark_host.separation.sdr import improvement_db, si_sdr_db
from earmark_host.separation.separator import Separator, _relevelled
from earmark_host.separation.spec import SIZES, STEMS, MrxSpec
from earmark_host.separation.stft import masked_inverse, stft
from earmark_host.separation.weights import SeparatorCard, Weights, load_weights, save_weights
from earmark_host.training.chunks import in_rooms, one_ahead, remixed, with_less_rumble
from earmark_host.training.losses import si_sdr_loss, snr_and_level_loss, snr_loss, with_treble
from earmark_host.training.soundtracks import open_soundtracks
from helpers import invoke

RNG = np.random.default_rng(0)


def noise(*shape):
    return RNG.normal(size=shape).astype(np.float32)


def test_the_full_network_has_the_papers_size(monkeypatch):
    # Orthogonal starting weights take most of the time, and do not change the count.
    monkeypatch.setattr(
        "keras.initializers.Orthogonal.__call__", lambda _, shape, dtype: tf.zeros(shape)
    )
    state = Mrx(MrxSpec()).state()
    assert sum(value.size for name, value in state.items() if "running" not in name) == 30_509_080


def test_the_inverse_undoes_the_transform_and_its_gradient_is_its_adjoint():
    samples, probe = noise(2, 3_001), noise(2, 3_001)
    spectrum = stft(samples, 1_024, 256)
    mask, direction = tf.ones(spectrum.shape), noise(*spectrum.shape)
    with tf.GradientTape() as tape:
        tape.watch(mask)
        back = masked_inverse(mask, spectrum, 256, 3_001)
        along = tf.reduce_sum(back * probe)
    np.testing.assert_allclose(back, samples, atol=1e-4)
    expected = np.sum(masked_inverse(direction, spectrum, 256, 3_001) * probe)
    assert np.sum(tape.gradient(along, mask) * direction) == pytest.approx(expected, rel=1e-3)


def test_the_gpus_lstm_layer_gives_what_the_cpus_kernel_does():
    fused, keras_own, x = Blstm(6, 4, on_gpu=False), Blstm(6, 4, on_gpu=True), noise(9, 2, 6)
    for (_, one), (_, other) in zip(fused.named("", 0), keras_own.named("", 0), strict=True):
        other.assign(one)
    np.testing.assert_allclose(fused(x), keras_own(x), atol=1e-5)


@pytest.mark.parametrize("outputs", [3, 30])
def test_a_folded_batch_norm_normalises(outputs):
    found = NormedLinear(8, outputs, scale=2.0, offset=1.0)(
        tf.constant(5 * noise(200, 8) + 3), True
    )
    np.testing.assert_allclose(np.mean(found, axis=0), 1, atol=1e-3)
    np.testing.assert_allclose(np.std(found, axis=0), 2, atol=1e-3)


def test_only_the_snr_loss_minds_the_level():
    stems = noise(2, 3, 999)
    estimates = stems + noise(2, 3, 999) / 2
    assert float(si_sdr_loss(stems, 7 * estimates)) == pytest.approx(
        float(si_sdr_loss(stems, estimates)), abs=1e-3
    )
    assert si_sdr_loss(stems, stems) < si_sdr_loss(stems, estimates)
    assert snr_loss(stems, estimates) < snr_loss(stems, 7 * estimates) - 10
    np.testing.assert_allclose(si_sdr_db(stems, estimates), 6, atol=0.7)


@given(st.integers(1, 400), st.integers(1, 90), st.integers(1, 4))
def test_chunks_give_back_every_frame_in_place(length, block, batch):
    frames = np.arange(2.0 * length, dtype=np.float32).reshape(-1, 2)
    blocks = np.split(frames, range(block, length, block))
    parts = in_chunks(blocks, lambda rows: np.stack([rows, -rows], axis=1), 40, 8, batch)
    np.testing.assert_allclose(np.concatenate(list(parts), axis=1), [frames, -frames])


def test_chunks_that_disagree_meet_without_a_step():
    levels = iter([0, 1, 0])
    parts = in_chunks([np.ones((1_000, 1), "f")], lambda x: x[:, None] * next(levels), 400, 100)
    assert np.abs(np.diff(np.concatenate(list(parts), axis=1), axis=1)).max() < 0.02


def test_remix_gains_reach_their_snr():
    stems = noise(3, 9_999) * np.array([[3], [1], [0.2]])

    def snr_db(gains, *others):
        return 10 * np.log10(
            np.sum(stems[1] ** 2) / np.sum((gains[[*others]] @ stems[[*others]]) ** 2)
        )

    assert snr_db(gains_for_snr(stems @ stems.T, "speech", 17.5), 0, 2) == pytest.approx(17.5)
    gains = gains_for_snr(stems @ stems.T, "speech", {"music": 6, "sfx": 20})
    assert [gains[1], snr_db(gains, 0), snr_db(gains, 2)] == pytest.approx([1, 6, 20])
    assert gains_for_snr(np.zeros((3, 3)), "speech", 17.5).tolist() == [0, 1, 0]


def test_the_recipe_mixes_at_table_2s_loudness(clip_folder):
    track = open_soundtracks(clip_folder, 16_000)[0].draw([0])
    for stem, lufs in (("music", -24), ("speech", -17)):
        event = next(event for event in track.events if event.label == stem)
        samples = track.stems[
            STEMS.index(stem), round(16e3 * event.onset_s) : round(16e3 * event.offset_s)
        ]
        assert abs(20 * np.log10(gain_to(lufs, samples, 16_000))) < 3.1


@pytest.mark.parametrize("integration", ["middle", "late"])
def test_the_other_integrations_listen_to_the_stems(integration):
    detector = ActivityDetector(integration, finds_edges=True)
    views = views_of(noise(3, 9_000) / 30, 16_000)
    found = detector.from_views(views)
    assert found.shape == (5, 9)
    assert not np.allclose(detector.from_views(views * [1, 0, 1, 1]), found)


TINY = MrxSpec(16_000, (512,), 256, 16, 1, 0.0, 0.3)
TINY_BANDED = MrxSpec(16_000, (512, 1_024), 256, 8, 1, 0.0, band_widths=(8, 8))


def test_a_banded_network_takes_any_length_and_keeps_its_weights():
    network, other = BandedMrx(TINY_BANDED), BandedMrx(TINY_BANDED)
    other.load(network.state())
    for length in (513, 1_023, 1_024, 1_300):
        stems = network(mixture := noise(2, length) / 30).numpy()
        assert stems.shape == (2, 3, length)
        assert stems.std(axis=-1).min() > 0.003
        np.testing.assert_allclose(stems.sum(axis=1), mixture, atol=1e-6)
        np.testing.assert_array_equal(other(mixture), stems)
    assert not network(np.zeros((1, 999), "f")).numpy().any()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_fused_batch_norm_learns_the_moments_that_it_then_uses(dtype):
    norm, x = Norm(4, scale=2.0, offset=1.0), tf.cast(5 * noise(8, 20, 6, 4) + 3, dtype)
    *_, trained = (np.asarray(norm(x, training=True), "f") for _ in range(70))
    np.testing.assert_allclose(trained.mean(axis=(0, 1, 2)), 1, atol=0.01)
    np.testing.assert_allclose(trained.std(axis=(0, 1, 2)), 2, atol=0.01)
    np.testing.assert_allclose(np.asarray(norm(x[:1], training=False), "f"), trained[:1], atol=0.07)


def test_bands_that_do_not_divide_the_windows_are_refused():
    for windows, widths in (((512, 768 + 64), (8,)), ((512,), (8,) * 6)):
        with pytest.raises(ValueError, match="banded"):
            MrxSpec(16_000, windows, 64, band_widths=widths)


def test_rumble_is_limited_and_the_rest_is_kept():
    rumble, tone = (np.sin(2 * np.pi * hz * np.arange(8_000) / 8e3).astype("f") for hz in (9, 440))
    found = with_less_rumble(10 * rumble + tone, 8_000)
    assert [2 * np.mean(found * x) for x in (rumble, tone)] == pytest.approx([0.25, 1], abs=0.03)
    for kept in (rumble / 10 + tone, 0 * tone):
        np.testing.assert_allclose(with_less_rumble(kept, 8_000), kept, atol=1e-6)


def test_a_remix_keeps_each_stem_apart_and_pairs_it_anew():
    chunks = np.eye(24, dtype="f").reshape(3, 8, 24).transpose(1, 2, 0)  # a sample for each
    (mixed,) = remixed([chunks], 5)
    stems, firsts = np.divmod(mixed.argmax(axis=1), 8)
    assert (stems == range(3)).all()
    assert (firsts[:, 0] != firsts[:, 1]).any()
    assert sorted(firsts[:, 1]) == list(range(8))
    assert np.count_nonzero(mixed[..., 1]) == 8 < np.count_nonzero(mixed[..., 0])


def test_most_remixes_keep_their_balance_and_some_go_far_from_it():
    chunks = np.eye(600, dtype="f").reshape(3, 200, 600).transpose(1, 2, 0)
    changes_db = np.abs(20 * np.log10(np.linalg.norm(remixed([chunks], 5)[0], axis=1))).max(axis=1)
    assert 0.6 < np.mean(changes_db <= 3) < 0.85
    assert 7 < changes_db.max() <= 8


def test_some_stems_get_echoes_at_the_level_that_they_had():
    clicks = np.zeros((100, 8_000), "f")
    clicks[:, 0] = 1
    found = in_rooms(clicks, (1, 2), 8_000)
    assert 5 < np.count_nonzero(found[:, 1:].any(axis=1)) < 30
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1, atol=1e-4)


def test_batches_made_ahead_keep_their_order_and_their_errors():
    ahead = one_ahead([1 // number] for number in (1, -1, 0))
    assert [next(ahead), next(ahead)] == [[1], [-1]]
    with pytest.raises(ZeroDivisionError):
        next(ahead)


def test_an_error_in_the_treble_costs_more_than_one_of_its_power_in_the_bass():
    low, high = (np.sin(np.arange(999, dtype="f") * step)[None, None] for step in (0.1, 2.0))
    stems = np.tile(low + high / 10, (1, 3, 1))
    assert abs(snr_loss(stems, stems + high / 4) - snr_loss(stems, stems + low / 4)) < 0.05
    in_treble, in_bass = (with_treble(snr_loss, stems, stems + x / 4) for x in (high, low))
    assert in_treble > in_bass + 0.5


@pytest.mark.parametrize("length", [999, 4 * 2_048 - 1, 4 * 2_048 + 5])
def test_the_level_loss_minds_a_quiet_leak_into_a_silent_stem(length):
    stems = noise(2, 3, length) * np.float32([1, 1, 0])[:, None]
    into_playing, into_silent = (
        stems + stems[:, :1] * np.float32(x)[:, None] for x in ([-0.1, 0.1, 0], [-0.1, 0, 0.1])
    )
    assert abs(snr_loss(stems, into_silent) - snr_loss(stems, into_playing)) < 1e-3
    assert snr_and_level_loss(stems, into_silent) > snr_and_level_loss(stems, into_playing) + 0.3
    assert snr_and_level_loss(stems, stems) == snr_loss(stems, stems)
    assert snr_and_level_loss(0 * stems, 0 * stems) == 0


@pytest.mark.parametrize(
    ("spec", "stages"),
    [
        pytest.param(TINY_BANDED, ["activity"], id="banded"),
        pytest.param(TINY_BANDED, ["activity", "mrx-c"], id="banded-c", marks=pytest.mark.release),
        pytest.param(TINY, ["activity", "mrx-c"], id="dense-c", marks=pytest.mark.release),
    ],
)
def test_each_stage_trains_on_divide_and_remasters_layout(tmp_path, monkeypatch, spec, stages):
    monkeypatch.setitem(SIZES, "compact", spec)
    times_s = np.arange(3 * 16_000) / 16_000
    stems = np.stack([0.1 * np.sin(2 * np.pi * hz * times_s) for hz in (200, 1_500, 5_000)]).astype(
        "f"
    )
    stems *= 1 + np.sin(np.outer([11, 17, 29], times_s)).astype("f") / 2
    for split in ("tr", "cv"):
        (folder := tmp_path / split / "1").mkdir(parents=True)
        for stem, samples in zip(STEMS, stems, strict=True):
            soundfile.write(folder / f"{stem}.wav", samples, 16_000)
        (folder / "annots.csv").write_text(
            "file,class,mix start time,mix end time\na,fg_sfx,0.5,2\n"
        )
    assert open_soundtracks(tmp_path, 16_000)[0].draw([0]).events == [Event("sfx", 0.5, 2)]

    common = (tmp_path, "-o", tmp_path / "w", "--batch=2", "--chunk=0.5", "--validation-tracks=1")
    invoke(train_separator, *common, "--steps=40", "--loss=si-sdr", "--learning-rate=0.02")
    for stage in stages:
        invoke(
            train_separator,
            *common,
            "--steps=2",
            "--stage",
            stage,
            "--start",
            tmp_path / "w.npz",
            "--loss=si-sdr",
        )
    weights = load_weights(tmp_path / "w.npz")
    assert bool(weights.mrx_c) == ("mrx-c" in stages)
    found = Separator(weights).whole(stems.sum(axis=0), 16_000)
    assert improvement_db(stems, found).mean() > 15


@pytest.mark.parametrize("finds_edges", [False, True])
@pytest.mark.release
def test_a_run_goes_on_with_the_detector_that_it_began_with(tmp_path, monkeypatch, finds_edges):
    for split in ("tr", "cv"):
        (folder := tmp_path / split / "1").mkdir(parents=True)
        for stem, samples in zip(STEMS, noise(3, 16_000) / 30, strict=True):
            soundfile.write(folder / f"{stem}.wav", samples, 16_000)
    save_weights(Weights(SeparatorCard(TINY), Mrx(TINY).state()), start := tmp_path / "start.npz")
    common = (tmp_path, "-o", tmp_path / "w", "--stage=activity", "--start", start, "--batch=2")
    with monkeypatch.context() as older:
        job = "earmark_host.training.job.Job"
        older.setattr(f"{job}._resumes_without_edges", lambda *_: not finds_edges)
        invoke(train_separator, *common, "--steps=1")
    before = load_weights(tmp_path / "w.npz")
    invoke(train_separator, *common, "--steps=2", "--resume")
    after = load_weights(tmp_path / "w.npz")
    assert after.card.finds_edges == finds_edges
    assert 0 < np.abs(after.activity["cnn.0.kernel"] - before.activity["cnn.0.kernel"]).max() < 0.01


def test_stems_of_any_level_are_brought_to_the_mixtures():
    stems = noise(3, 9_999)
    found = _relevelled(stems * np.array([[30], [20], [50]], "f"), stems.sum(axis=0))
    np.testing.assert_allclose(found, stems, rtol=0.02)
