from unittest.mock import Mock

import numpy as np
import pytest
import soundfile

from array_sounds import SQUARE, placed, wail, with_hiss
from earmark.audio.lead_microphone import LeadMicrophone
from earmark.audio.source import Block
from earmark.config.loading import load_config
from earmark.config.schema import InputConfig
from earmark.device.setup import device_setup
from earmark.errors import EarmarkError, SettingError
from earmark.service.checks import check_input
from earmark.sources.input import Input


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("[[-4, 4], [4, 4], [4, -4]]", "11.3 m apart.*not centimetres"),
        ("[[-40, 0], [40, 0]]", "not centimetres"),
        ("[[nan, 0], [0.04, 0]]", "in metres"),
        ("[[0, 0, 0], [0.04, 0, 0]]", r"\[right, forward\]"),
        ("[-0.04, 0.04]", r"\[right, forward\]"),
        ("[[0.04], [0, 0]]", "only one number for channel 1"),
        ("[[0, 0], []]", "number of microphones .* is 1"),
        ("[[], [0, 0], [0.05, 0], [0, 0]]", "channels 2 and 4"),
        ('"respeaker-usb"', "Did you mean 'respeaker-usb-4-mic'"),
        ('"ReSpeaker-USB-4-Mic"\nchannel_count = 4', "lists 6 channels, but channel_count is 4"),
        ('"respeaker-2-mic-hat"\nchannel = 3', "no channel 3"),
    ],
)
def test_a_wrong_geometry_is_refused_before_anything_is_opened(tmp_path, lines, words):
    (path := tmp_path / "a.toml").write_text(f'[[inputs]]\nname = "roof"\nmicrophones_m = {lines}')
    with pytest.raises(SettingError, match=words):
        device_setup(load_config(str(path)))


def test_check_says_what_the_microphones_give_and_finds_their_faults(tmp_path):
    def check(frames, places=SQUARE):
        soundfile.write(path := tmp_path / "a.wav", frames, 16_000)
        return check_input(InputConfig(str(path), microphones_m=places))

    frames = with_hiss(placed(wail(0, 2, 2), 30))
    assert check(frames).endswith("4 microphones give the bearing")
    assert check(frames[:, :2], SQUARE[:2]).endswith("give only the side, left or right")
    for faulty, words in (
        (frames[:, :2], "has 2 channels, but input.microphones_m lists 4"),
        (frames * [1, 1, 0, 1], "channel 3 is dead"),
        (frames[:, [0] * 4], "same audio"),
    ):
        with pytest.raises(EarmarkError, match=words):
            check(faulty)


def test_check_gives_the_level_of_the_loudest_channel_and_sees_it_clip(tmp_path):
    square = np.tile([1.0, -1.0], 16_000)
    soundfile.write(path := tmp_path / "a.wav", np.c_[0 * square, square], 16_000, "FLOAT")
    assert check_input(InputConfig(str(path))).endswith("0.0 dBFS. It clips: lower the gain")


def test_check_follows_a_stream_that_changes_its_channels(monkeypatch):
    square = np.tile(np.float32([0.1, -0.1]), 4_000)[:, None]
    blocks = [Block(np.hstack([square, square]) / 10), Block(square)]
    source = Mock(rate_hz=16_000, blocks=lambda: iter(blocks))
    monkeypatch.setattr(Input, "open", lambda _: source)
    assert check_input(InputConfig("-")).endswith("level -20.0 dBFS")


@pytest.mark.parametrize("seed", range(5))
def test_the_lead_passes_on_at_the_same_sample_however_the_audio_is_cut(seed):
    rng = np.random.default_rng(seed)
    rate_hz = int(rng.integers(4_000, 50_000))
    frames = rng.normal(0, 0.1, (2 * rate_hz, 3)).astype(np.float32)
    frames[rng.integers(rate_hz) :, 0] = 0
    whole, lead = (
        LeadMicrophone([0, 1, 2], rate_hz).push(frames),
        LeadMicrophone([0, 1, 2], rate_hz),
    )
    blocks = np.split(frames, np.unique(rng.integers(1, len(frames), 300)))
    assert np.array_equal(np.concatenate([lead.push(block) for block in blocks]), whole)
    assert (whole[0, 0], whole[-1, 0]) == (frames[0, 0], frames[-1, 1])
