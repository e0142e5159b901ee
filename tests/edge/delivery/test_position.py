import contextlib
import json
import math
import os
import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.config.schema import Config, InputConfig, PositionConfig
from earmark.delivery import gpsd as gpsd_module
from earmark.delivery import position as position_module
from earmark.delivery.dispatcher import Dispatcher
from earmark.delivery.gpsd import Place, Report, parse_gpsd_address, parse_report
from earmark.delivery.position import GpsClock, Position, Track
from earmark.errors import SettingError
from earmark.outbox.outbox import Outbox
from earmark.service.running import run_service
from earmark.service.vehicle_checks import check_position
from earmark.support import clock
from earmark.support.clock import read_clock, uptime_s
from earmark.support.stop import Stop
from helpers import SCRIPT_PHASES, phases, queued_event, unix_s
from rig.gps import FakeGpsd, gpsfake, nmea, tpv
from rig.waiting import wait_for

IN_2011, IN_2030 = 1.3e9, 1.9e9


@pytest.fixture(autouse=True)
def _no_ntp(monkeypatch):
    monkeypatch.setattr(clock, "_is_synced", lambda: False)
    monkeypatch.setattr(clock, "_gps_boot_unix_s", None)


@pytest.fixture
def now(monkeypatch):
    """The uptime as `Position` sees it, which stands still until a test moves it."""
    now = [uptime_s()]
    monkeypatch.setattr(position_module, "uptime_s", lambda: now[0])
    monkeypatch.setattr(position_module.Backoff, "next_s", lambda _: 0.01)
    return now


@contextlib.contextmanager
def following():
    with FakeGpsd() as gpsd, contextlib.closing(Position(gpsd.address)) as position:
        yield gpsd, position


def drive(seconds):
    """Its latitude is the second of uptime at which it was there."""
    track = Track()
    for second in seconds:
        track.add(Report("a", Place(second, 0), IN_2011 + second), second)
    return track


def test_the_place_is_that_of_the_nearest_fix_and_none_once_it_is_stale():
    track = drive([*range(10, 20), *range(40, 50)])
    places = [track.place_at(at_s) for at_s in (2, 12.2, 12.8, 21, 23, 36, 45, 53)]
    assert [x and x.latitude for x in places] == [None, 12, 13, 19, None, None, 45, None]


def test_a_lost_fix_gives_no_place_at_once_but_keeps_the_earlier_ones():
    track = drive(range(10))
    track.add(Report("a"), 10)
    assert (track.place_at(10.1), track.place_at(8)) == (None, (8, 0))


def test_a_repeated_fix_is_stale_even_at_first_and_after_a_new_connection():
    track = drive(range(3))
    track.interrupt(3)
    for second in range(4, 20):
        track.add(Report("a", Place(1, 1), IN_2011 + 3), second)
        assert track.place_at(second) is None


def test_a_first_fix_with_the_present_time_or_with_none_counts():
    for fix_unix_s in (time.time(), None):
        assert Track().add(Report("a", Place(1, 1), fix_unix_s), 5)


def test_a_second_receiver_is_used_only_when_the_first_has_no_fix():
    track = Track()
    for second in range(20):
        track.add(Report("a", Place(1, 1) if second < 10 else None), second)
        track.add(Report("b", Place(2, 2)), second + 0.3)
        track.add(Report("c"), second + 0.6)
    assert [track.place_at(at_s) for at_s in (5.3, 5.6, 15, 15.6)] == [(1, 1)] * 2 + [(2, 2)] * 2


def test_a_fast_receiver_neither_grows_the_track_nor_shortens_it():
    track = drive(n / 50 for n in range(50_000))
    assert track.place_at(200).latitude == pytest.approx(200, abs=0.2)
    assert track.place_at(50) is None


@pytest.mark.parametrize(
    "line",
    [
        *(tpv(48, 11, mode=mode) for mode in (0, 1, 9, "3", None)),
        *(tpv(x, 11) for x in (math.nan, math.inf, 91, "48", None, [48], True, 10**400)),
        tpv(48, -181),
        tpv(0, 0),
        tpv(48, 11, time="yesterday"),
        tpv(48, 11)[:30],
        b'{"class":"TPV","mode":3,"lat":1e999,"lon":2}',
    ],
)
def test_nonsense_counts_as_no_fix(line):
    assert parse_report(line).place is None


@given(st.integers(0, 140), st.integers(0, 5), st.binary(max_size=6))
def test_a_damaged_line_never_raises_or_gives_an_impossible_place(at, length, junk):
    line = tpv(48.5, -11.25, IN_2030)
    report = parse_report(line[:at] + junk + line[at + length :])
    latitude, longitude = (report and report.place) or (0, 0)
    assert abs(latitude) <= 90
    assert abs(longitude) <= 180


def test_addresses():
    texts = ("van.local:1234", " localhost ", "[::1]:2947")
    expected = [("van.local", 1234), ("localhost", 2947), ("::1", 2947)]
    assert list(map(parse_gpsd_address, texts)) == expected
    for text in ("2947", "a:0", "a:65536", "a:b", "tcp://a:1", "a..b:1", "a" * 70, ":1"):
        with pytest.raises(SettingError, match="localhost:2947"):
            parse_gpsd_address(text)


def tick(first_unix_s, rate=1.0, **options):
    gps, began_s = GpsClock(), uptime_s() - 4
    for second in range(5):
        gps.note(first_unix_s + rate * second, began_s + second, **options)


def test_gps_dates_events_and_corrects_those_that_wait_until_ntp_comes(tmp_path, monkeypatch):
    early = queued_event("a", uptime_s() - 100, clock=read_clock())
    tick(IN_2030)
    assert clock.unix_s() - IN_2030 == pytest.approx(4, abs=60)
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        message = outbox.with_true_clock(early).to_message("")
    assert message.clock_synced
    assert unix_s(message.onset) - IN_2030 == pytest.approx(-96, abs=60)
    monkeypatch.setattr(clock, "_is_synced", lambda: True)
    assert clock.unix_s() - time.time() == pytest.approx(0, abs=60)


@pytest.mark.parametrize(
    "options",
    [
        *({"first_unix_s": x} for x in (0, IN_2011, 2.5e9)),
        *({"first_unix_s": IN_2030, "rate": rate} for rate in (0, 5)),
        {"first_unix_s": IN_2030, "is_guessed": True},
    ],
)
def test_an_implausible_time_is_not_believed(options):
    tick(**options)
    assert not read_clock().synced


def test_an_event_keeps_the_place_of_its_onset_while_the_van_moves_on(now):
    with following() as (gpsd, position):
        onset_s = now[0]
        for latitude in (48, 49, 50):
            gpsd.send(b'{"class":"SKY"}\n\xff\n' + tpv(latitude, 11))
            wait_for(lambda x=latitude: position.place_at(now[0]) == (x, 11), "the fix")
            now[0] += 1
        start = position.locate(queued_event("a", onset_s, None))
        now[0] += 60
        end = position.locate(queued_event("a", onset_s + 2, now[0]))
    assert [(x.latitude, x.longitude) for x in (start, end)] == [(48, 11)] * 2


def test_a_recording_keeps_a_fix_that_was_fresh_when_it_began_to_wait_for_the_time(now):
    with following() as (gpsd, position):
        now[0] += 1
        gpsd.send(tpv(48, 11))
        wait_for(position._settled.is_set, "the fix")
        position._settled.wait = lambda wait_s: now.append(now.pop() + wait_s)
        fresh = position.locate(queued_event("a", now[0] + 100, None), is_ahead=True)
        now[0] += 4
        stale = position.locate(queued_event("b", now[0] + 100, None), is_ahead=True)
    assert (fresh.latitude, stale.latitude) == (48, None)


@pytest.mark.parametrize("fault", ["hangs up", "sends an endless line", "falls silent"])
def test_it_connects_again_when_gpsd(fault, now, monkeypatch):
    if fault == "falls silent":
        monkeypatch.setattr(gpsd_module, "_SILENCE_S", 0.2)
    with following() as (gpsd, position):
        gpsd.send(b"x" * 70_000 if fault == "sends an endless line" else b"\n")
        monkeypatch.setattr(gpsd_module, "_SILENCE_S", 60)
        if fault == "hangs up":
            gpsd.hang_up()
        wait_for(lambda: len(gpsd.clients) > 1, "a new connection")

        def has_fix():
            with contextlib.suppress(OSError):  # that connection may have timed out too
                gpsd.send(tpv(48, 11))
            return position.place_at(now[0])

        wait_for(has_fix, "a fix")


def test_health_shows_a_lasting_fault_but_not_a_tunnel(now):
    def problems_after(seconds, line=None, heard=lambda: True):
        now[0] += seconds
        if line:
            gpsd.send(line)
            wait_for(lambda: position._reported_at_s == now[0] and heard(), "the report")
        position.work({})
        return " ".join(position.backlog.problems)

    with following() as (gpsd, position):
        assert not problems_after(10)
        assert f"gpsd at {gpsd.address} gives no position" in problems_after(20)
        assert not problems_after(1_500, tpv(None, None, mode=1))
        assert not problems_after(100, b"$GPRMC,083700.00,V,,,,,,,010127,,,N*76\r\n")
        assert not problems_after(100, b'{"class":"SKY"}\r\n')
        assert "antenna" in problems_after(3_000, tpv(None, None, mode=1))
        assert not problems_after(1, tpv(48, 11), lambda: position.place_at(now[0]))
        old = tpv(48, 11, IN_2011) + tpv(48, 11, IN_2011 + 1)
        assert "date is wrong" in problems_after(1, old, lambda: position._clock.is_implausible)


def test_only_audio_that_is_ahead_of_real_time_may_wait_for_a_fix():
    asked = []

    def locate(event, is_ahead):
        asked.append(is_ahead)
        return event

    dispatcher = Dispatcher([], threading.Event(), None, 30, locate=locate)
    for lead_s, is_recording in ((0, True), (100, False), (100, True)):
        dispatcher.note_heard(None, uptime_s() + lead_s)
        dispatcher.send(queued_event("a", uptime_s() - 1, None), may_wait=is_recording)
    assert asked == [False, False, True]


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0, reason="gpsd is kept apart in namespaces")
def test_a_real_gpsd_with_an_old_log_gives_a_recording_its_place_but_no_time(
    tmp_path, scene_wav, capfd, monkeypatch
):
    monkeypatch.setattr(position_module, "FIRST_FIX_WAIT_S", 60)  # for a loaded machine
    monkeypatch.setattr(position_module, "STALE_AFTER_S", 60)
    sentences = [nmea(IN_2011 + second, -33.5, 151.25) for second in range(600)]
    with gpsfake(tmp_path, sentences, cycle_s=0.2) as address:
        with contextlib.closing(Position(address)) as position:
            position.wait_for_first_fix()
            assert position._clock.is_implausible  # although gpsd has made it 2030
        assert check_position(address) == "latitude -33.5, longitude 151.25"
        config = Config(input=InputConfig(str(scene_wav)), position=PositionConfig(address))
        run_service(config, Stop())
    messages = list(map(json.loads, capfd.readouterr().out.splitlines()))
    assert phases(messages) == SCRIPT_PHASES
    found = {(x["latitude"], x["longitude"], x["clock_synced"]) for x in messages}
    assert found == {(-33.5, 151.25, False)}
