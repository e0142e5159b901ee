import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import soxr

import earmark as api
from earmark.detectors.plca.em import class_shares
from earmark.detectors.plca.lds import Kalman, Lds
from earmark.detectors.plca.model import Inference
from earmark.errors import ModelError
from earmark.features.erb import ErbStream, centres_hz, erb_spectrogram
from earmark.inference.store import load_model
from earmark_export.commands.learn import learn
from earmark_export.plca.job import PAPER_FRONT_END
from earmark_export.scoring.segments import count_segments
from helpers import chirps, earmark, invoke

RATE_HZ = 22_050
PITCHES_HZ = {"low": 700, "high": 9_000}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("few")
    for label, pitch_hz in PITCHES_HZ.items():
        (folder / label).mkdir()
        for number in range(3):
            samples, (event, _) = chirps(number, RATE_HZ, pitch_hz * 1.02**number, label)
            clip = samples[round(event.onset_s * RATE_HZ) : round(event.offset_s * RATE_HZ)]
            soundfile.write(folder / label / f"{number}.wav", clip, RATE_HZ)
    command = [sys.executable, "-X", "importtime", "-m", "earmark", "learn", "--scenes=8"]
    result = subprocess.run([*command, folder, "-o", folder / "m"], capture_output=True, text=True)
    assert "low has too few examples" in result.stderr
    assert not {"tensorflow", "scipy"} & set(result.stderr.split())
    return folder / "m"


@pytest.fixture(scope="module")
def duet(tmp_path_factory):
    parts = [chirps(hz, RATE_HZ, hz, label) for label, hz in PITCHES_HZ.items()]
    path, samples = tmp_path_factory.mktemp("duet") / "duet.wav", parts[0][0] + parts[1][0]
    soundfile.write(path, samples, RATE_HZ, "FLOAT")
    return path, samples, parts[0][1] + parts[1][1]


def test_overlapping_sounds_are_found_in_a_file_and_live(model, duet):
    path, _, events = duet
    assert count_segments(events, api.detect_file(path, model), 0.01).f1 > 0.85
    messages = map(
        json.loads, earmark("run", "--input", path, "--model", model).stdout.splitlines()
    )
    assert {m["label"] for m in messages if m["phase"] == "end"} == set(PITCHES_HZ)


def test_neither_the_blocks_nor_the_gain_change_the_events(model, duet):
    detector = api.load_detector(model)
    samples = soxr.resample(duet[1], RATE_HZ, detector.sample_rate_hz)

    def hear(pieces):
        updates = [update for piece in pieces for update in detector.push(piece)]
        return [(u.label, u.onset_sample, u.offset_sample) for u in updates + detector.finish()]

    whole = hear([samples])
    assert len(whole) >= 8
    assert (
        hear(np.split(samples, np.sort(np.random.default_rng(0).integers(len(samples), size=90))))
        == whole
    )
    assert hear([samples * 8]) == whole
    assert hear([np.zeros(3 * RATE_HZ, np.float32)]) == hear([]) == hear([samples[:3]]) == []


@pytest.mark.parametrize("options", [["--lds=inside"], ["--no-velocities"]])
def test_it_learns_from_label_tables(tmp_path, options):
    for number in range(4):
        samples, events = chirps(number, RATE_HZ, 2_000, "call")
        soundfile.write(tmp_path / f"{number}.wav", samples, RATE_HZ)
        (tmp_path / f"{number}.txt").write_text(
            "".join(f"{e.onset_s}\t{e.offset_s}\tcall\n" for e in events)
        )
    (tmp_path / "3.txt").unlink()
    invoke(learn, tmp_path, "-o", tmp_path / "m", "--scenes=4", *options)
    assert (
        count_segments(events, api.detect_file(tmp_path / "3.wav", tmp_path / "m"), 0.01).f1 > 0.85
    )


def test_a_damaged_model_is_refused(model, tmp_path):
    (tmp_path / "m.plca").write_bytes(load_model(model).content[:-9])
    (tmp_path / "m.plca.json").write_bytes(load_model(model).card.to_json())
    with pytest.raises(ModelError, match="damaged"):
        load_model(tmp_path / "m")


@pytest.mark.parametrize("pitch_hz", [100, 1_000, 10_000])
def test_a_tone_peaks_in_its_own_band(pitch_hz):
    tone = np.sin(2 * np.pi * pitch_hz * np.arange(RATE_HZ) / RATE_HZ).astype(np.float32)
    frames = erb_spectrogram(tone, PAPER_FRONT_END)
    assert frames.shape == (44, 250)
    assert abs(frames[20].argmax() - np.abs(centres_hz(PAPER_FRONT_END) - pitch_hz).argmin()) <= 1
    streamed = np.vstack(list(ErbStream(PAPER_FRONT_END, 8).push(tone)))
    np.testing.assert_allclose(streamed, frames[: len(streamed)], atol=1e-3)


def test_em_recovers_the_shares_of_a_mixture():
    dictionary = np.random.default_rng(0).random((3, 3, 2, 250), np.float32) ** 20
    dictionary /= dictionary.sum(axis=-1, keepdims=True)
    mixture = 3 * dictionary[0, 1, 0] + dictionary[2, 0, 1]
    floor, plain = np.full(250, 1e-7, np.float32), Inference(60, 1, 1)
    shares = class_shares(mixture[None], floor, dictionary, plain)
    np.testing.assert_allclose(shares, [[0.75, 0, 0.25]], atol=0.01)


def test_the_smoother_gives_the_exact_posterior():
    a, b, q, r, frames = 0.9, 0.7, 0.2, 0.4, 80
    observed = np.random.default_rng(0).random(frames)
    kalman = Kalman(Lds(*(np.array([[x]]) for x in (a, b, q, r)), np.zeros(1)))
    moves = np.eye(frames) - a * np.eye(frames, k=-1)
    exact = np.linalg.solve(moves.T @ moves / q + b * b / r * np.eye(frames), b / r * observed)
    np.testing.assert_allclose(
        kalman.posterior(observed[:, None] ** 2, True)[30:, 0], exact[30:], atol=1e-5
    )
    np.testing.assert_allclose(kalman.prior(np.full((200, 1), 0.3), True)[100], 0.3, rtol=1e-4)
