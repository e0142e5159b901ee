"""Finds the direction of a sound that has joined a steady background.

The background's covariance is whitened away, which cancels an engine and evens out the road. Each
spectral peak that stands above it then votes for the directions that explain its phases. Votes,
unlike a sum of beams, keep two sounds apart even where the array is smaller than the wavelength.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from earmark.audio.lead_microphone import DEAD_SHARE
from earmark.audio.microphone_array import MicrophoneArray
from earmark.support.arrays import Floats

Spectra = NDArray[np.complex64]  # (frequencies, microphones, frames)

HOP_S = 0.016  # a frame is two hops long
_SOUND_M_PER_S = 343.0
_LOWEST_HZ, _HIGHEST_HZ = 250, 7_500
_HIGHEST_HZ_AT_1_M = 2_000  # above this, a wide array's beam falls between the directions tried

_STEP_DEG = 4
_BEARINGS_DEG = np.arange(0, 360, _STEP_DEG)
# The cosines of the elevations tried. The last is so steep that a vote for it has no bearing.
_SLANTS = np.array([1.0, 0.88, 0.76, 0.64, 0.5, 0.35, 0.12])
_SLANT_PRIORS = np.array([1.0, 0.5, 0.4, 0.3, 0.2, 0.1, 0.1], np.float32)

_LEAST_BACKGROUND_FRAMES = 12
_STEADY_QUANTILE, _STEADY_RATIO = 0.3, 5.0  # a louder frame of the background is a passing sound
_LOADING = 0.03  # of the background's power, since real microphones are not quite alike
# Whitening distorts what comes from the background's own direction. So a peak that is this many
# times the background's power goes without, and a weaker one that it all but cancels has no vote.
_LOUD_RATIO, _CANCELLED_RATIO = 300.0, 1.3
_LEAST_SNR = 4.0
_LEAST_PROMINENCE, _NEIGHBOURS = 5.0, 17  # of a tone, over the median of so many frequencies
_SURE_PROMINENCE = 20.0  # which noise does not reach by chance
_RANGE = 1e-5  # a weaker share of the loudest peak may be its distortion
_MOST_PEAKS = 400
_TRUST = 0.98  # the share of a peak's power that one plane wave is expected to explain
_MISMATCH_DOUBT = 1.5  # or an alias on the grid would beat a true direction between two bearings
# The direct sound comes before its echoes, so a peak counts for most while it rises, and for little
# if no plane wave fits it. These are the powers to which the two shares are raised.
_RISE_POWER, _FIT_POWER = 4, 12
_STEADY_WEIGHT = 0.05  # so that a held tone is still followed

_SMOOTHING_DEG, _LOBE_DEG = 10, 30
_LEAST_VOTES = 1.5  # a peak has at most one
_CHANCE_VOTES = 0.4  # beyond the least share, which a few echoes can reach by chance
# The share of all the votes that must lie within the lobe. To a wide array each peak fits several
# directions, of which only the true one is common to all the peaks.
_WIDTHS_M, _LEAST_SHARES = (0.12, 0.25), (0.4, 0.29)
_MOST_RIVAL = 0.5  # of the winner's height
_LINE_MARGIN = 0.2  # the sine of the angle from a line's broadside within which there is no side
_LINE_CLARITY_POWER = 6  # higher than for a bearing, since half of a vote is no answer at all
_LEAST_LINE_SHARE = 0.75  # of all the votes, on one side

NO_VOTES = np.zeros(len(_BEARINGS_DEG) + 1, np.float32)  # the last is for overhead
_APART_DEG = np.abs((_BEARINGS_DEG[:, None] - _BEARINGS_DEG + 180) % 360 - 180)
_IN_LOBE = (_APART_DEG <= _LOBE_DEG).astype(np.float32)


class Steering:
    """What a plane wave from each direction looks like to one array, at one sample rate."""

    def __init__(self, array: MicrophoneArray, rate_hz: int) -> None:
        self.hop = round(HOP_S * rate_hz)
        self._window = np.hanning(2 * self.hop + 1)[:-1].astype(np.float32)
        all_hz = np.fft.rfftfreq(2 * self.hop, 1 / rate_hz)
        highest_hz = min(_HIGHEST_HZ, 0.47 * rate_hz, _HIGHEST_HZ_AT_1_M / array.width_m)
        self._band = slice(*np.searchsorted(all_hz, [_LOWEST_HZ, highest_hz]))
        angles = np.radians(_BEARINGS_DEG)
        ahead_m = array.places_m @ np.array([np.sin(angles), np.cos(angles)])
        early_s = np.hstack([slant * ahead_m for slant in _SLANTS]) / _SOUND_M_PER_S
        phases = 2 * np.pi * all_hz[self._band, None, None] * early_s
        self.vectors = np.exp(1j * phases).astype(np.complex64)  # by frequency and microphone
        # The share of a wave's power that is missed if it comes from between two bearings.
        self.mismatch = np.diff(phases[..., : len(angles)]).var(axis=1).mean(axis=1) / 4
        # Each column marks the bearings that count as one answer.
        self.answers, self.clarity_power = _IN_LOBE, 1
        if array.line_deg is not None:
            one, other = _sides_of(array).values()
            self.answers = np.array([one, other, ~(one | other)], np.float32).T
            self.clarity_power = _LINE_CLARITY_POWER

    def spectra(self, frames: Floats) -> Spectra:
        if len(frames) < 2 * self.hop:
            return np.zeros((*self.vectors.shape[:2], 0), np.complex64)
        windows = sliding_window_view(frames, 2 * self.hop, axis=0)[:: self.hop] * self._window
        spectra: Spectra = np.fft.rfft(windows)[..., self._band].T.astype(np.complex64, order="C")
        return spectra


class DirectionFinder:
    """Collects votes for one sound. `background` is the audio from just before it began."""

    def __init__(self, steering: Steering, background: Floats, is_tonal: bool) -> None:
        self._steering, spectra = steering, steering.spectra(background)
        has_background = spectra.shape[2] >= _LEAST_BACKGROUND_FRAMES
        # With no background to compare with, only a tone that changes can be told from an engine.
        self._steady_weight = _STEADY_WEIGHT * has_background
        self._prominence = _LEAST_PROMINENCE * is_tonal if has_background else _SURE_PROMINENCE
        covariances = _covariances(spectra if has_background else spectra[:, :, :0])
        self._floor = covariances.diagonal(axis1=1, axis2=2).real.mean(axis=1)
        loading = (_LOADING * self._floor + 1e-10)[:, None, None] * np.eye(spectra.shape[1])
        factors = np.linalg.cholesky(covariances + loading)
        self._whitening = np.linalg.inv(factors).astype(np.complex64)
        self._vectors = _unit(self._whitening @ steering.vectors).conj()

    def votes(self, frames: Floats) -> Floats:
        """Return the votes for each bearing. The first two frames only show what came before."""
        spectra = self._steering.spectra(frames)
        whitened = self._whitening @ spectra
        snr, power = _power(whitened).mean(axis=1), _power(spectra).mean(axis=1)
        rows, columns = self._peaks(snr, power)
        if not len(rows):
            return NO_VOTES
        heard = _power(spectra[rows, :, columns]).sum(axis=0)
        if heard.min() < DEAD_SHARE * heard.max() or (frames == frames[:, :1]).all():
            return NO_VOTES
        peaks, vectors = whitened[rows, :, columns], self._vectors[rows]
        count, now = peaks.shape[1], snr[rows, columns]
        own, floor = power[rows, columns], self._floor[rows]
        is_loud = own > _LOUD_RATIO * floor
        has_vote = is_loud | (now * count * floor > _CANCELLED_RATIO * own)
        peaks[is_loud] = spectra[rows, :, columns][is_loud]
        vectors[is_loud] = self._steering.vectors[rows[is_loud]].conj() / count**0.5
        fits = _power(_unit(peaks)[:, None] @ vectors)[:, 0]
        # The complex angular central Gaussian, which ignores how loud a peak is.
        trust = _TRUST / (1 + _MISMATCH_DOUBT * self._steering.mismatch[rows, None])
        odds = ((1 - trust) / (1 - trust * fits)) ** min(count, 4)
        odds = odds.reshape(len(rows), len(_SLANTS), -1) * _SLANT_PRIORS[:, None]
        rise = np.maximum(0, 1 - snr[rows, columns - 2] / now) ** _RISE_POWER
        weights = np.maximum(rise, self._steady_weight) * (1 - _LEAST_SNR / now) * has_vote
        shares = np.column_stack([odds[:, :-1].sum(axis=1), odds[:, -1].sum(axis=1)])
        shares /= shares.sum(axis=1, keepdims=True)
        # A high peak fits several directions, and must not drown the lower ones that fit one.
        clarity = np.maximum((shares[:, :-1] @ self._steering.answers).max(axis=1), shares[:, -1])
        clarity **= self._steering.clarity_power
        votes: Floats = (weights * fits.max(axis=1) ** _FIT_POWER * clarity) @ shares
        return votes

    def _peaks(self, snr: Floats, power: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the frequency and the frame of each."""
        is_peak = (snr > _LEAST_SNR) & (power > _RANGE * power.max(initial=0))
        is_peak[1:-1] &= (power[1:-1] > power[2:]) & (power[1:-1] > power[:-2])
        is_peak[[0, -1]] = is_peak[:, :2] = False
        rows, columns = np.nonzero(is_peak)
        if self._prominence:
            near = (rows[:, None] + np.arange(_NEIGHBOURS) - _NEIGHBOURS // 2).clip(0, len(snr) - 1)
            floor = np.median(power[near, columns[:, None]], axis=1)
            is_tone = power[rows, columns] > self._prominence * floor
            rows, columns = rows[is_tone], columns[is_tone]
        best = np.argsort(-snr[rows, columns])[:_MOST_PEAKS]
        return rows[best], columns[best]


def _power(values: Spectra) -> Floats:
    power: Floats = values.real**2 + values.imag**2
    return power


def _covariances(background: Spectra) -> NDArray[np.complex128]:
    """Return the covariance of the background's steady part, for each frequency."""
    frequencies, count, frames = background.shape
    covariances = np.zeros((frequencies, count, count), np.complex128)
    if frames:
        power = _power(background).mean(axis=1)
        is_steady = power <= _STEADY_RATIO * np.quantile(power, _STEADY_QUANTILE, 1, keepdims=True)
        steady = (background * is_steady[:, None]).astype(np.complex128)
        covariances = steady @ steady.conj().swapaxes(1, 2) / is_steady.sum(axis=1)[:, None, None]
    return covariances


def _unit(vectors: Spectra) -> Spectra:
    """Scale to a length of one over the microphones."""
    unit: Spectra = vectors / np.sqrt(_power(vectors).sum(axis=1, keepdims=True))
    return unit


def bearing_of(votes: Floats, array: MicrophoneArray) -> float | None:
    """Return the bearing in degrees, unless the votes are few, scattered or divided."""
    heights = np.exp(-0.5 * (_APART_DEG / _SMOOTHING_DEG) ** 2) @ votes[:-1]
    best = int(heights.argmax())
    in_lobe = _APART_DEG[best] <= _LOBE_DEG
    support = float(votes[:-1][in_lobe].sum())
    is_summit = (heights >= np.roll(heights, 1)) & (heights >= np.roll(heights, -1))
    rival = heights[is_summit & ~in_lobe].max(initial=0)
    least_share = np.interp(array.width_m, _WIDTHS_M, _LEAST_SHARES)
    needed = max(_LEAST_VOTES, least_share * votes.sum() + _CHANCE_VOTES)
    if support < needed or rival > _MOST_RIVAL * heights[best]:
        return None
    before, peak, after = heights.take([best - 1, best, best + 1], mode="wrap")
    shift = 0.5 * (before - after) / (before - 2 * peak + after)
    return round(float(best + shift) * _STEP_DEG, 1) % 360


def line_end_of(votes: Floats, line: MicrophoneArray) -> float | None:
    """Return the bearing of the side that a line of microphones hears it on, if that is clear."""
    for side_deg, is_on_it in _sides_of(line).items():
        if votes[:-1][is_on_it].sum() >= max(_LEAST_VOTES, _LEAST_LINE_SHARE * votes.sum()):
            return side_deg
    return None


def _sides_of(line: MicrophoneArray) -> dict[float, NDArray[np.bool_]]:
    """Return the bearings that are surely on each side. A line hears their mirror images alike."""
    images = np.array([_BEARINGS_DEG, 2 * (line.line_deg or 0) - _BEARINGS_DEG])
    sides_deg = (90, 270) if line.lies_across else (0, 180)
    return {x: (np.cos(np.radians(images - x)) > _LINE_MARGIN).all(axis=0) for x in sides_deg}
