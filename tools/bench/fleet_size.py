"""What a large fleet costs the collector, the broker and PostgreSQL. `bench.fleet` runs it."""

import os
import re
import ssl
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from bench.report import Target, print_figures
from earmark.support.process_stats import memory_mb, with_children
from earmark_host.fleet import place_sums
from earmark_host.fleet.database import Database
from rig.device import Program
from rig.mosquitto import Mosquitto
from rig.postgres import Postgres
from rig.secure import SHIPPED
from rig.swarm import Swarm
from rig.waiting import wait_for

_EVENTS_AN_HOUR = 30  # from each device
_BURST_EVENTS = 5  # likewise
_PATIENCE_S = 180
_NONE = Target(high=0)


def shipped_limits() -> list[str]:
    lines = (SHIPPED / "earmark.conf").read_text().splitlines()
    return [line for line in lines if line.startswith("max_")]


def _cpu_s(pid: int) -> float:
    """With its children, living or ended, since PostgreSQL has a process for each connection."""
    ticks = 0
    for each in with_children(pid):
        with suppress(FileNotFoundError, ProcessLookupError):
            fields = Path(f"/proc/{each}/stat").read_text().rpartition(")")[2].split()
            ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def _shared_memory_mb(pid: int) -> float:
    """With its children, counting once what they share."""
    kibibytes = 0
    for each in with_children(pid):
        with suppress(FileNotFoundError, ProcessLookupError):
            text = Path(f"/proc/{each}/smaps_rollup").read_text()
            kibibytes += sum(map(int, re.findall(r"^Pss:\s*(\d+)", text, re.MULTILINE)))
    return kibibytes * 1024 / 1e6


def _broker_and_tls(folder: Path) -> tuple[Mosquitto, ssl.SSLContext]:
    """The devices use TLS and share one certificate. The collectors have the plain port."""
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench"
    command = [*request.split(), "-keyout", str(key), "-out", str(certificate)]
    subprocess.run(command, check=True, capture_output=True)
    config = [
        *("allow_anonymous true", "connection_messages false", *shipped_limits()),
        *("persistence true", f"persistence_location {folder}/", "autosave_interval 60"),
        "listener {port} 127.0.0.1",
        "listener {websocket_port} 127.0.0.1",  # the rig's second port
        *(f"certfile {certificate}", f"keyfile {key}", f"cafile {certificate}"),
        "require_certificate true",
    ]
    tls = ssl.create_default_context(cafile=certificate)
    tls.check_hostname = False
    tls.load_cert_chain(certificate, key)
    return Mosquitto(folder, config="\n".join(config)), tls


class _Meter:
    """Prints what each phase cost, from its beginning until all its events are stored."""

    def __init__(self, database: Database, swarm: Swarm, pids: dict[str, list[int]]) -> None:
        self._database, self._swarm, self._pids = database, swarm, pids

    def number(self, sql: str) -> float:
        return float(self._database.rows(f"SELECT {sql}")[0][0] or 0)

    def _totals(self) -> dict[str, float]:
        return {
            "s": time.monotonic(),
            "events": len(self._swarm.events),
            "reports": self._swarm.reports,
            "log": self.number("pg_current_wal_lsn() - '0/0'"),
            **{name: sum(map(_cpu_s, pids)) for name, pids in self._pids.items()},
        }

    def idle(self, length_s: float) -> None:
        until_s = time.monotonic() + length_s
        while time.monotonic() < until_s:
            self._swarm.keep_house()
            time.sleep(0.01)

    def _is_stored(self) -> bool:
        self.idle(0.1)
        # The sums are much cheaper to read than the events, which are compared at the end.
        return self.number("SUM(events) FROM hourly_events") >= len(self._swarm.events)

    def phase(self, title: str, send: Callable[[], object]) -> None:
        before = self._totals()
        send()
        sent_s = time.monotonic()
        wait_for(self._is_stored, "every event", _PATIENCE_S)
        spent = {name: total - before[name] for name, total in self._totals().items()}
        figures = [
            ("events stored a second", spent["events"] / spent["s"], 0),
            ("health reports a second", spent["reports"] / spent["s"], 0),
            ("from the last message until all is stored, s", time.monotonic() - sent_s, 1),
            *((f"{x}, % of a core", 100 * spent[x] / spent["s"], 1) for x in self._pids),
            ("PostgreSQL's write-ahead log, kB a second", spent["log"] / 1e3 / spent["s"], 0),
        ]
        print(f"{title}\n")
        print_figures((*figure, None) for figure in figures)


def measure_size(devices: int, collectors: int, length_s: float) -> None:
    with ExitStack() as stack:
        broker, tls = _broker_and_tls(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(broker)
        postgres = stack.enter_context(Postgres())
        url = postgres.new_database()
        command = ("fleet", "collect", "--broker", broker.url, "--db", url)
        sharing = ["--share=bench"] if collectors > 1 else []
        # A forked program would share its memory with the server that forked it.
        running = [
            stack.enter_context(Program(*command, *sharing, environment={}))
            for _ in range(collectors)
        ]
        for each in running:
            each.wait_for_log(f"has {collectors} members" if sharing else "Subscribed")
        database = stack.enter_context(closing(Database(url)))
        empty_mb, began_s, began_cpu_s = memory_mb(broker.pid), time.monotonic(), _cpu_s(broker.pid)
        swarm = stack.enter_context(Swarm(broker.websocket_port, devices, tls))
        pids = {
            "collectors": [each.process.pid for each in running],
            "broker": [broker.pid],
            "PostgreSQL": [postgres.pid],
        }
        meter = _Meter(database, swarm, pids)
        wait_for(lambda: meter.number("COUNT(health) FROM devices") == devices, "devices", 120)
        connecting_ms = 1e3 * (_cpu_s(broker.pid) - began_cpu_s) / devices
        connection_kb = 1e3 * (memory_mb(broker.pid) - empty_mb) / devices
        print(f"{devices} devices connect with TLS, and {collectors} collect\n")
        print_figures(
            [
                ("until all are in the database, s", time.monotonic() - began_s, 1, None),
                ("broker's CPU, ms a connection", connecting_ms, 2, None),
                ("broker's memory, kB a connection", connection_kb, 1, None),
            ]
        )

        def at_rate(events_an_hour: int) -> Callable[[], object]:
            messages_per_s = 2 * devices * events_an_hour / 3_600
            return lambda: swarm.run(messages_per_s, 2 * length_s, lambda _: swarm.keep_house())

        meter.phase("Health alone", lambda: meter.idle(length_s))
        for rate in (_EVENTS_AN_HOUR, 10 * _EVENTS_AN_HOUR):
            meter.phase(f"{rate} events an hour from each device", at_rate(rate))
        meter.phase(
            f"A burst of {_BURST_EVENTS} events from each, which shows the greatest rate",
            lambda: swarm.burst(_BURST_EVENTS),
        )
        _print_totals(database, meter, swarm, pids)


def _print_totals(
    database: Database, meter: _Meter, swarm: Swarm, pids: dict[str, list[int]]
) -> None:
    count = len(swarm.events)
    stored = database.rows("SELECT device, id FROM events WHERE offset_ms + cell IS NOT NULL")
    surplus = meter.number("COUNT(*) FROM events") - len(swarm.events & set(stored))
    sums = ("hourly_events", *(f"place_sums WHERE level = {x}" for x in place_sums.LEVELS))
    miscounted = sum(abs(meter.number(f"SUM(events) FROM {x}") - count) for x in sums)
    events_bytes, sums_bytes = (
        meter.number(f"pg_total_relation_size('{x}')") for x in ("events", "place_sums")
    )
    peaks_mb = {name: sum(memory_mb(x, peak=True) for x in own) for name, own in pids.items()}
    print("In all\n")
    print_figures(
        [
            ("events sent", count, 0, None),
            ("missing, or without their end or place", len(swarm.events - set(stored)), 0, _NONE),
            ("stored twice, or never sent", surplus, 0, _NONE),
            ("miscounted in the sums", miscounted, 0, _NONE),
            ("receipts that the devices read", swarm.receipts, 0, None),
            ("MQTT bytes an event", swarm.event_bytes / count, 0, None),
            ("MQTT bytes a health report", swarm.health_bytes, 0, None),
            ("database bytes an event", events_bytes / count, 0, None),
            ("the map's sums, which grow with the area, MB", sums_bytes / 1e6, 1, None),
            ("collectors' peak memory, MB", peaks_mb["collectors"], 0, None),
            ("broker's peak memory, MB", peaks_mb["broker"], 0, None),
            ("PostgreSQL's memory, MB", _shared_memory_mb(pids["PostgreSQL"][0]), 0, None),
        ]
    )
