"""A thousand devices into the collector, and forged models. Or the cost of a larger fleet."""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import click

from bench.fleet_size import measure_size, shipped_limits
from bench.report import Target, print_figures
from earmark.support.process_stats import cpu_s, memory_mb
from earmark_host.fleet.database import Database
from rig.device import Program
from rig.forgery import Managed, forgeries
from rig.mosquitto import Mosquitto
from rig.postgres import Postgres
from rig.swarm import Swarm, allow_many_sockets
from rig.waiting import wait_for

DEVICES, MESSAGES_PER_S, LENGTH_S = 1_000, 2_000, 60
_KILLED_S, _BACK_S = 20, 25


def load(folder: Path, url: str, collectors: int) -> None:
    config = "\n".join(["listener {port} 127.0.0.1", "allow_anonymous true", *shipped_limits()])
    sharing = ["--share=bench"] if collectors > 1 else []
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder, config=config))

        def start() -> Program:
            return stack.enter_context(
                Program("fleet", "collect", "--broker", broker.url, "--db", url, *sharing)
            )

        running, spent_s = [start() for _ in range(collectors)], 0.0
        for each in running:
            each.wait_for_log("Subscribed")

        def at_time(elapsed_s: float) -> None:
            nonlocal spent_s
            if elapsed_s > _KILLED_S and not spent_s:
                spent_s = cpu_s(running[-1].process.pid)
                running.pop().kill()
            if elapsed_s > _BACK_S and len(running) < collectors:
                running.append(start())

        swarm = stack.enter_context(Swarm(broker.port, DEVICES))
        sending_s = swarm.run(MESSAGES_PER_S, LENGTH_S, at_time)
        database, count = stack.enter_context(closing(Database(url))), len(swarm.events)
        ended, sent_at_s = "FROM events WHERE offset_ms IS NOT NULL", time.monotonic()

        def is_stored() -> bool:
            time.sleep(0.2)
            return bool(database.rows(f"SELECT COUNT(*) {ended}")[0][0] >= count)

        try:
            wait_for(is_stored, "every event", 120)
        finally:
            lag_s, stored = (
                time.monotonic() - sent_at_s,
                database.rows(f"SELECT device, id {ended}"),
            )
            spent_s += sum(cpu_s(each.process.pid) for each in running)
            size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            size = size if url.startswith("sqlite") else "SELECT pg_total_relation_size('events')"
            print(f"{url.partition(':')[0]}, {collectors} collecting\n")
            print_figures(
                [
                    ("messages a second", 2 * count / sending_s, 0, None),
                    ("events sent", count, 0, None),
                    ("missing", len(swarm.events - set(stored)), 0, Target(high=0)),
                    (
                        "stored twice, or never sent",
                        len(stored) - len(swarm.events & set(stored)),
                        0,
                        Target(high=0),
                    ),
                    ("seconds until the last was stored", lag_s, 1, None),
                    ("MQTT bytes an event", swarm.event_bytes / count, 0, None),
                    ("database bytes an event", database.rows(size)[0][0] / count, 0, None),
                    ("collectors' CPU, ms an event", 1e3 * spent_s / count, 3, None),
                    ("broker's CPU, ms an event", 1e3 * cpu_s(broker.pid) / count, 3, None),
                    ("broker's peak memory, MB", memory_mb(broker.pid, peak=True), 0, None),
                ]
            )


@click.command()
@click.option(
    "--devices",
    type=click.IntRange(10, 15_000),
    help="Only measure what a fleet of this size costs on PostgreSQL.",
)
@click.option("--collectors", type=click.IntRange(1, 8), default=1, help="With --devices.")
@click.option(
    "--seconds",
    type=click.IntRange(1),
    default=20,
    help="Of health alone. A rate of events runs for twice this.",
)
def main(devices: int | None, collectors: int, seconds: int) -> None:
    allow_many_sockets()
    if devices:
        measure_size(devices, collectors, seconds)
        return
    with tempfile.TemporaryDirectory() as name, Postgres() as postgres:
        for url, collectors in ((f"sqlite:///{name}/fleet.db", 1), (postgres.new_database(), 2)):
            load(Path(name), url, collectors)
        with Managed(Path(name)) as managed:
            managed.start()
            ran = [models != {"good"} for _, models in forgeries(managed)]
        print_figures([(f"of {len(ran)} bad models, those that ran", sum(ran), 0, Target(high=0))])


if __name__ == "__main__":
    main()
