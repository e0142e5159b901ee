import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.levels import a_weighting, noise_errors, tone_errors, toneburst_errors
from earmark.audio.level import LevelMeter
from earmark.audio.level_log import FLOOR_DBFS, LevelLog

RATE_HZ = 8_000


def noise(length_s, level_dbfs, rate_hz=RATE_HZ, seed=0):
    samples = np.random.default_rng(seed).normal(size=(round(length_s * rate_hz), 1))
    return (samples * 10 ** (level_dbfs / 20)).astype(np.float32)


def log_of(*blocks, is_weighted=True):
    log = LevelLog(RATE_HZ, 10, is_weighted)
    for block in blocks:
        log.hear(block)
    return log


def test_the_reference_has_the_standards_table():
    hz = 1_000 * 10 ** (np.array([-17, -15, -12, -6, 0, 6, 9, 13]) / 10)
    table = [-50.5, -39.4, -26.2, -8.6, 0, 1.0, -1.1, -9.3]
    np.testing.assert_allclose(20 * np.log10(abs(a_weighting(hz))), table, atol=0.06)


@pytest.mark.parametrize("rate_hz", [8_000, 11_025, 16_000, 44_100, 48_000, 384_000])
def test_tones_and_noise_are_weighted_as_the_standard_says(rate_hz):
    errors = tone_errors(rate_hz, 12) + (noise_errors(rate_hz) if rate_hz < 50_000 else [])
    assert np.abs(errors).max() < 0.35


@pytest.mark.parametrize("rate_hz", [16_000, 48_000])
def test_tonebursts_read_as_the_standard_says(rate_hz):
    assert np.abs(toneburst_errors(rate_hz, 3)).max() < 0.35


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 80_000), max_size=12), st.booleans())
def test_neither_the_blocks_nor_questions_between_them_change_a_level(cuts, asks):
    samples = noise(10, -30) * np.linspace(0, 2, 80_000, dtype=np.float32)[:, None] + 0.1
    log = log_of()
    for block in np.split(samples, sorted(cuts)):
        log.hear(block)
        if asks:
            log.measure(0, log.position)
    expected = log_of(samples).measure(12_345, 76_543)
    assert log.measure(12_345, 76_543) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("level_dbfs", [-10, -100])
def test_a_dc_offset_changes_no_level_and_the_scale_is_healths(level_dbfs):
    samples, meter = noise(1, level_dbfs), LevelMeter(RATE_HZ)
    meter.push(samples + 0.4)
    levels = log_of(samples + 0.4).measure(0, RATE_HZ)
    assert levels.level_dbfs == pytest.approx(meter.level_dbfs, abs=0.06)
    assert levels.level_dbfs == pytest.approx(level_dbfs, abs=0.1)
    assert levels == pytest.approx(log_of(samples).measure(0, RATE_HZ), abs=0.05)


@pytest.mark.parametrize("value", [0, 0.3])
def test_digital_silence_has_a_finite_level(value):
    levels = log_of(np.full((RATE_HZ, 1), value, np.float32)).measure(0, RATE_HZ)
    assert levels.level_dbfs == FLOOR_DBFS
    assert FLOOR_DBFS <= levels.leq_db <= levels.max_db < -120


@pytest.mark.parametrize("other", ["dead", "inverted", "delayed"])
def test_a_second_channel_does_not_lower_a_level(other):
    samples, meter = noise(1, -20), LevelMeter(RATE_HZ)
    second = {"dead": 0 * samples, "inverted": -samples, "delayed": np.roll(samples, 3)}[other]
    meter.push(frames := np.hstack([second, samples]))
    expected = log_of(samples).measure(0, RATE_HZ)
    assert log_of(frames).measure(0, RATE_HZ) == pytest.approx(expected, abs=0.1)
    assert meter.level_dbfs == pytest.approx(expected.level_dbfs, abs=0.1)


def test_a_stream_may_change_its_channels():
    samples, meter = noise(0.2, -20), LevelMeter(RATE_HZ)
    for block in (blocks := [np.hstack([samples, samples]), samples, samples]):
        meter.push(block)
    assert log_of(*blocks).measure(0, RATE_HZ).level_dbfs == pytest.approx(-20, abs=0.3)
    assert meter.level_dbfs == pytest.approx(-20, abs=0.3)


def test_a_hole_is_not_silence():
    log = log_of(noise(1, -20))
    log.skip(100_001)
    log.hear(noise(1, -20))
    levels = log.measure(0, log.position)
    assert (levels.level_dbfs, levels.heard_s) == pytest.approx((-20, 2), abs=0.1)
    assert log.measure(20_000, 30_000).heard_s == 0


def test_audio_that_was_not_all_weighted_has_no_weighted_level():
    log = log_of(noise(1, -20), is_weighted=False)
    log.is_weighted = True
    log.hear(noise(1, -40))
    assert log.measure(0, log.position).leq_db is None
    assert log.latest_leq_db(5) == pytest.approx(log_of(noise(1, -40)).latest_leq_db(5), abs=0.1)


def test_an_event_of_an_hour_keeps_its_exact_edge_in_bounded_memory():
    log, bang, minute = log_of(noise(100, -50), noise(0.1, 0)), noise(0.2, -10), noise(60, -50)
    log.hear(noise(1.9, -50))
    log.pin("event", onset := log.position)
    log.hear(bang)
    expected_db = log.measure(onset, log.position).max_db
    tracemalloc.start()
    for _ in range(60):
        log.hear(minute)
    held_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    levels = log.measure(onset, log.position)
    assert levels.max_db == pytest.approx(expected_db, abs=0.3)
    assert levels.level_dbfs == pytest.approx(10 * np.log10(1e-5 + 0.1 * 0.2 / 3_600), abs=0.1)
    assert (
        held_bytes < 1_000_000
    )  # most of it for a block of a minute. Every cell would take 21 MB.
    # An edge that nobody pinned moves by a small share of its age.
    assert log.measure(onset + 600 * RATE_HZ, log.position).heard_s == pytest.approx(
        3_000, rel=0.02
    )
