import base64
import contextlib
import re
import time
from contextlib import closing

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.audio.convert import read_all
from earmark.audio.source import STALL_S
from earmark.config.schema import InputConfig
from earmark.errors import AudioError
from earmark.sources import hls
from earmark.sources.hls_client import HttpClient
from earmark.sources.hls_playlist import Playlist, parse_playlist
from earmark.sources.input import Input
from earmark.sources.trust import Trust
from earmark.support.clock import uptime_s
from helpers import SCRIPT_PHASES, phases
from rig.device import Device
from rig.streams import live_playlist, response, serving, website, write_hls
from rig.waiting import wait_for

SEGMENT_S = 1.024  # a whole number of AAC frames
SEGMENT_FRAMES = 16_384
# Segment n holds a tone of n + 1 times 500 Hz.
SCALE = np.concatenate(
    [0.3 * np.sin(np.arange(SEGMENT_FRAMES) * np.pi * (n + 1) / 16) for n in range(8)]
)


def decoded_by_ffmpeg(path):
    with av.open(str(path), options={"allowed_extensions": "ALL"}) as file:
        return np.concatenate([frame.to_ndarray()[0] for frame in file.decode(audio=0)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hls_segment_type": "fmp4"},
        {"hls_flags": "single_file"},
        {"hls_segment_type": "fmp4", "hls_flags": "single_file"},
        {"hls_key_info_file": "key.txt"},
    ],
    ids=str,
)
def test_a_finished_playlist_is_read_once_with_no_click_at_the_joins(
    tmp_path, monkeypatch, options
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "key").write_bytes(bytes(range(16)))
    (tmp_path / "key.txt").write_text("key\nkey\n")
    with serving(website(write_hls(tmp_path, SCALE, SEGMENT_S, **options))) as address:
        source = Input(InputConfig(f"http://{address}/all.m3u8")).open()
        assert not source.live
        heard = read_all(source, 16_000)
    np.testing.assert_allclose(heard, decoded_by_ffmpeg(tmp_path / "all.m3u8"), atol=1e-6)


@pytest.fixture
def site(tmp_path):
    """The pages of a live stream, and its input."""
    pages = write_hls(tmp_path, SCALE, SEGMENT_S)
    pages["live.m3u8"] = live_playlist(range(3), SEGMENT_S)
    with serving(website(pages)) as address:
        yield pages, Input(InputConfig(f"http://{address}/live.m3u8"))


def take(blocks, count):
    """The numbers of the next segments, by their pitch, and their blocks."""
    taken, frames = [], 0
    while frames < count * SEGMENT_FRAMES:
        if len((block := next(blocks)).frames):
            taken.append(block)
            frames += len(block.frames)
    pieces = np.concatenate([block.frames for block in taken]).reshape(count, -1)
    return (np.abs(np.fft.rfft(pieces)).argmax(axis=1) / 512 - 1).round().tolist(), taken


def test_a_live_playlist_begins_at_its_newest_segment_and_times_what_follows(site):
    pages, stream = site
    with closing(stream.open()) as source:
        blocks = source.blocks()
        assert source.live
        assert take(blocks, 1)[0] == [2]
        pages["live.m3u8"] = live_playlist(range(1, 6), SEGMENT_S)
        numbers, taken = take(blocks, 3)
    assert numbers == [3, 4, 5]
    assert not any(block.lost_frames for block in taken)
    # They arrive at once, yet each is dated by where it lies in the playlist.
    steps_s = np.diff([block.captured_at_s for block in taken])
    np.testing.assert_allclose(steps_s, 1_024 / 16_000, atol=0.002)
    assert taken[-1].captured_at_s < uptime_s()


def test_the_dates_catch_up_after_the_server_has_paused(site, monkeypatch):
    pages, stream = site
    monkeypatch.setattr(hls, "STALL_S", 1_000)
    monkeypatch.setattr(hls, "_SEGMENTS_TO_DATE_BY", 2)
    with closing(stream.open()) as source:
        blocks = source.blocks()
        take(blocks, 1)
        monkeypatch.setattr(hls, "uptime_s", lambda: uptime_s() + 500)
        resumed_at_s = hls.uptime_s()
        pages["live.m3u8"] = live_playlist(range(6), SEGMENT_S)
        assert take(blocks, 3)[1][-1].captured_at_s > resumed_at_s - SEGMENT_S


@pytest.mark.slow
def test_a_stream_that_freezes_or_ends_is_taken_up_where_it_stopped(site, monkeypatch):
    pages, stream = site
    monkeypatch.setattr(hls, "STALL_S", -1)
    with closing(stream.open()) as source:
        blocks = source.blocks()
        take(blocks, 1)
        with pytest.raises(AudioError, match=r"no audio for|too slowly"):
            take(blocks, 1)
    for shown in (range(3), range(2)):  # still frozen, then from a stale cache
        pages["live.m3u8"] = live_playlist(shown, SEGMENT_S, ended=shown == range(2))
        pages["all1.ts"] = None
        with pytest.raises(AudioError):
            stream.open()
    monkeypatch.undo()
    pages["live.m3u8"] = live_playlist(range(5), SEGMENT_S, ended=True)
    with closing(stream.open()) as source:
        assert source.live
        assert take(source.blocks(), 2)[0] == [3, 4]
    with pytest.raises(AudioError, match="ended"):
        stream.open()


def test_a_stale_playlist_repeats_nothing_and_a_restarted_server_is_heard(site):
    pages, stream = site
    with closing(stream.open()) as source:
        blocks, polls = source.blocks(), []
        pages["live.m3u8"] = live_playlist(range(5), SEGMENT_S)
        assert take(blocks, 3)[0] == [2, 3, 4]
        stale = response(live_playlist(range(4), SEGMENT_S))
        pages["live.m3u8"] = lambda request: polls.append(request) or stale
        wait_for(lambda: len(polls) > 1, "the stale playlist to be read")
        pages["all3.ts"] = pages["all7.ts"]
        numbers, taken = take(blocks, 1)
    assert numbers == [7]
    assert taken[0].lost_frames


@pytest.mark.parametrize("content", [None, b"not audio"])
def test_a_missing_or_damaged_segment_is_counted_as_lost(site, content):
    pages, stream = site
    with closing(stream.open()) as source:
        pages["all3.ts"] = content
        pages["live.m3u8"] = live_playlist(range(5), SEGMENT_S)
        numbers, taken = take(source.blocks(), 2)
    assert numbers == [2, 4]
    assert [block.lost_frames >= SEGMENT_FRAMES for block in taken if block.lost_frames] == [True]


@pytest.mark.slow
def test_one_siren_across_6_s_segments_is_one_event(tmp_path, scene, broker, subscriber):
    pages = write_hls(tmp_path, scene[16_000:], 3)
    pages["live.m3u8"] = live_playlist(range(1), 3).replace(b"DURATION:3", b"DURATION:6")
    flags = ("--broker", broker.url, "--threshold", "siren=0.5")  # to start in the first segment
    with (
        serving(website(pages)) as address,
        Device("--input", f"http://{address}/live.m3u8", *flags) as device,
    ):
        subscriber.wait_for("event", label="siren", phase="start")
        time.sleep(STALL_S + 1.5)
        last = sum(name.endswith(".ts") for name in pages)
        pages["live.m3u8"] = live_playlist(range(last), 3).replace(b"ION:3", b"ION:6")
        subscriber.wait_for("event", label="alarm", phase="end")
        assert device.stop() == 0
    assert phases(subscriber.events()) == SCRIPT_PHASES
    assert "Waiting for it" not in device.log
    assert not any(b"stalled" in message.payload for message in subscriber.under("health"))


def test_a_login_a_redirect_and_a_master_playlist_lead_to_the_audio(tmp_path):
    pages, asked = write_hls(tmp_path, SCALE, SEGMENT_S), []
    login = base64.b64encode(b"me:p/ss").decode()
    with serving(website(pages, asked)) as other:
        master = (
            '#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9,CODECS="avc1.4d401f"\nvideo.m3u8\n'
            '#EXT-X-STREAM-INF:BANDWIDTH=900,CODECS="avc1.4d401f,mp4a.40.2"\nbest.m3u8\n'
            '#EXT-X-STREAM-INF:BANDWIDTH=90,AUDIO="a"\nsmall.m3u8\n'
            '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",URI="french.m3u8"\n'
            f'#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",DEFAULT=YES,URI="http://{other}/all.m3u8"\n'
        )
        refusal = response(b"", "401 No", 'WWW-Authenticate: Basic realm="camera"')
        front = {
            "listen": lambda _: response(b"", "302 Found", "Location: /master"),
            "master": lambda request: response(master.encode()) if login in request else refusal,
        }
        with serving(website(front)) as address:
            heard = read_all(
                Input(InputConfig(f"http://me:p%2Fss@{address}/listen")).open(), 16_000
            )
    assert len(heard) >= len(SCALE)
    assert not any("Authorization" in request for request in asked)


def test_a_digest_login_outlasts_missing_segments():
    def guarded(request):
        if 'Digest username="me"' not in request:
            return response(b"", "401 No", 'WWW-Authenticate: Digest realm="camera", nonce="1"')
        return response(b"audio") if "/here" in request else response(status="404 Not Found")

    client = HttpClient("camera", Trust())
    with serving(website({"here": guarded, "gone": guarded})) as address:
        for _ in range(8):
            with pytest.raises(AudioError, match="404"):
                client.get(f"http://me:pw@{address}/gone", 99)
        assert client.get(f"http://{address}/here", 99)[0] == b"audio"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("#EXTINF:1,\nfile://{folder}/all0.ts\n#EXT-X-ENDLIST", "not valid HTTP"),
        ("#EXTINF:1,\nhttp://127.0.0.1:hunter2/a\n#EXT-X-ENDLIST", "not valid HTTP"),
        ("#EXTINF:1,\na.m3u8\n#EXT-X-ENDLIST", "Cannot read"),
        ("#EXT-X-STREAM-INF:BANDWIDTH=1\na.m3u8", "lead to no audio"),
        ("#EXT-X-ENDLIST", "holds no audio"),
        ("#EXT-X-TARGETDURATION:nan", "damaged"),
        ("#EXT-X-TARGETDURATION:600", "at most 40 s"),
        ('#EXT-X-KEY:METHOD=SAMPLE-AES,URI="hunter2"', "encrypted"),
        ("#EXTINF:-1,Radio\nhunter2.mp3", "list of stations"),
        pytest.param("#" * hls.MAX_PLAYLIST_BYTES, "over 4,000,000 bytes", id="huge"),
    ],
)
def test_a_bad_playlist_is_refused_with_its_cause(tmp_path, lines, words):
    write_hls(tmp_path, SCALE[:SEGMENT_FRAMES], SEGMENT_S)
    pages = {"a.m3u8": f"#EXTM3U\n{lines.format(folder=tmp_path)}\n".encode()}
    with serving(website(pages)) as address, pytest.raises(AudioError) as caught:
        Input(InputConfig(f"http://{address}/a.m3u8")).open()
    assert words in str(caught.value)
    assert "hunter2" not in str(caught.value)


def parsed(*lines):
    return parse_playlist("\n".join(["#EXTM3U", *lines]).encode(), "http://cam/", "cam")


def test_flaws_that_do_not_matter_are_overlooked():
    flaws = ("#EXT-X-TARGETDURATION:2.5", "#EXT-X-VERSION:3.0", "#EXT-X-PROGRAM-DATE-TIME:noon")
    listed = parsed(*flaws, "#EXTINF:2", "a.ts", "#EXTINF:2,")
    assert (listed.target_s, [x.media.url for x in listed.segments]) == (2.5, ["http://cam/a.ts"])


def test_a_header_is_encrypted_only_by_a_key_that_comes_before_it():
    header, segment = '#EXT-X-MAP:URI="init"', "#EXTINF:2,\na.m4s"
    key = '#EXT-X-KEY:METHOD=AES-128,URI="k",IV=0x1F'
    first, second = parsed(header, key, segment, header, segment).segments
    assert (first.header.key_url, first.media.key_url) == (None, "http://cam/k")
    assert (second.header.key_url, second.header.iv) == ("http://cam/k", 31)


TAGS = ["MEDIA-SEQUENCE", "TARGETDURATION", "BYTERANGE", "KEY", "MAP", "STREAM-INF", "MEDIA"]
VALUES = ["", "1", "-1", "1e99", "inf", "2@3", 'URI="a"', 'METHOD=AES-128,URI="k",IV=0x1', "["]
LINES = st.one_of(
    st.builds("#EXT-X-{}:{}".format, st.sampled_from(TAGS), st.sampled_from(VALUES)),
    st.sampled_from(["#EXTINF:2,", "#EXTINF:", "a.ts", "http://[", "#EXT-X-ENDLIST", ""]),
)


@given(st.lists(LINES, max_size=10))
def test_any_playlist_is_read_or_refused(lines):
    with contextlib.suppress(AudioError):
        listed = parse_playlist("\r\n".join(["#EXTM3U", *lines]).encode(), "http://cam/b/", "cam")
        if isinstance(listed, Playlist):
            assert all(0 <= each.duration_s <= listed.target_s for each in listed.segments)
            assert len(listed.segments) <= lines.count("#EXTINF:2,")
        else:
            assert re.match("http://cam/b/", listed)
