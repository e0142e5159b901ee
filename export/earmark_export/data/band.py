"""Chooses the sample rate and the band that a model listens to."""

import logging
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from earmark.audio.convert import to_mono
from earmark.audio.source import held_warnings
from earmark.errors import SettingError
from earmark.features.log_mel import FrontEnd, mel_weights
from earmark.recordings.inputs import open_recording
from earmark.recordings.spans import cut_spans
from earmark_export.data.entries import ClipEntry, class_names

_log = logging.getLogger(__name__)

_USUAL = FrontEnd()
_USABLE_SHARE = _USUAL.high_hz / _USUAL.sample_rate_hz
_RATES_HZ = (16_000, 24_000, 32_000, 48_000, 96_000, 192_000, 256_000, 384_000)
_GRID_HZ = np.arange(0, _RATES_HZ[-1] // 2, 125)
_MAX_FFT_SAMPLES = 16_384
_EXAMPLES = 10
_TOO_HIGH_HZ = 7_000


def front_end_for(rate_hz: int | None, band_hz: tuple[float, float] | None) -> FrontEnd:
    """The usual 25 ms window and 10 ms hop. Either setting follows from the other."""
    high_hz = band_hz[1] if band_hz else 0
    rate_hz = rate_hz or next((r for r in _RATES_HZ if r * _USABLE_SHARE >= high_hz), _RATES_HZ[-1])
    low_hz, high_hz = band_hz or (_USUAL.low_hz, _USABLE_SHARE * rate_hz)
    if high_hz > rate_hz / 2:
        cause = f"A sample rate of {rate_hz} Hz holds nothing above {rate_hz // 2} Hz"
        raise SettingError(cause, "Raise --sample-rate, or lower --band.")
    window, hop = round(0.025 * rate_hz), round(0.01 * rate_hz)
    fft = 1 << (window - 1).bit_length()
    front_end = FrontEnd(rate_hz, window, hop, fft, _USUAL.bands, float(low_hz), float(high_hz))
    if not mel_weights(front_end).any(axis=0).all():
        cause = f"The band from {low_hz:g} to {high_hz:g} Hz is too narrow for 64 filters"
        raise SettingError(cause, "Make --band at least 2,000 Hz wide.")
    return front_end


def with_filters_of(base: FrontEnd, front_end: FrontEnd) -> FrontEnd:
    """The same band, divided and scaled as a network that was trained on `base` needs it."""
    front_end = replace(front_end, bands=base.bands, power=base.power, log_offset=base.log_offset)
    # More filters are narrower, and each needs a bin.
    while not mel_weights(front_end).any(axis=0).all() and front_end.fft_samples < _MAX_FFT_SAMPLES:
        front_end = replace(front_end, fft_samples=2 * front_end.fft_samples)
    return front_end


@held_warnings()  # screening has given them
def front_end_hearing(entries: list[ClipEntry]) -> FrontEnd:
    """The usual one, unless some class lies mostly above it."""
    quantiles_hz = {label: _quantiles_hz(entries, label) for label in class_names(entries)}
    high = [label for label, (_, median_hz, _) in quantiles_hz.items() if median_hz > _TOO_HIGH_HZ]
    if not high:
        return _USUAL
    lows_hz, _, highs_hz = zip(*quantiles_hz.values(), strict=True)
    high_hz = min(round(1.2 * max(highs_hz), -2), _USABLE_SHARE * _RATES_HZ[-1])
    front_end = front_end_for(None, (max(_USUAL.low_hz, round(min(lows_hz) / 2, -2)), high_hz))
    _log.info(
        "%s lies mostly above %d Hz, so the model will hear %d to %d Hz, sampled at %d Hz",
        *(high[0], _TOO_HIGH_HZ, front_end.low_hz, high_hz, front_end.sample_rate_hz),
    )
    return front_end


def _quantiles_hz(entries: list[ClipEntry], label: str) -> list[float]:
    """Where 5%, half and 95% of the class's power lie below, in its typical example."""
    own = [entry for entry in entries if label in entry.classes]
    spectra = [s for entry in own[:: 1 + len(own) // _EXAMPLES] for s in _spectrum(entry, label)]
    if not spectra:
        return [_USUAL.low_hz, 0, 0]
    each_hz = [_GRID_HZ[np.searchsorted(np.cumsum(s), (0.05, 0.5, 0.95))] for s in spectra]
    return [float(hz) for hz in np.median(each_hz, axis=0)]


def _spectrum(entry: ClipEntry, label: str) -> Iterator[np.ndarray]:
    """Of what stands out from the recording's noise, summing to 1. Nothing if nothing does."""
    source = open_recording(entry.path)
    size = source.rate_hz // 125
    for _, audio in cut_spans(source, [entry.span_s or (0, 10)]):
        samples = to_mono(audio, source.name, entry.channel)
        frames = np.pad(samples, (0, -len(samples) % size)).reshape(-1, size)
        power = np.abs(np.fft.rfft(frames * np.hanning(size)))[:, : len(_GRID_HZ)] ** 2
        if entry.events:
            times_s = (np.arange(len(power)) + 0.5) * size / source.rate_hz
            spans = [
                (e.onset_s - 0.004, e.offset_s + 0.004) for e in entry.events if e.label == label
            ]
            during = np.any([(times_s >= a) & (times_s <= b) for a, b in spans], axis=0)
            around = power[~during] if (~during).sum() > 10 else power * 0
            power = np.maximum(0, power[during] - 3 * np.quantile(around, 0.7, axis=0))
        total = power.sum(axis=0) * (_GRID_HZ[: power.shape[1]] > 2 * _USUAL.low_hz)
        if total.any():
            yield np.pad(total / total.sum(), (0, len(_GRID_HZ) - len(total)))
