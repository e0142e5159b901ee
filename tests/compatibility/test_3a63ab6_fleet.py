"""A fleet database of version 5, from before places, with what commit 3a63ab6 printed of it."""

import json
import shutil
from pathlib import Path

from earmark_host.commands.fleet import fleet
from earmark_host.fleet.simulation import event_pair
from helpers import cut_to, invoke, store

WRITTEN = Path(__file__).parent / "3a63ab6" / "fleet"


def test_it_reads_the_same_before_and_after_it_gains_places(tmp_path):
    url = f"sqlite:///{shutil.copy(WRITTEN / 'fleet.db', tmp_path)}"
    old = list(map(json.loads, (WRITTEN / "events.jsonl").read_text().splitlines()))
    for latitudes in ([None, None], [None, None, 52]):
        printed = invoke(fleet, "events", "--db", url, "--format=jsonl")
        rows = list(map(json.loads, printed.splitlines()))
        assert (cut_to(rows[:2], old), [row["latitude"] for row in rows]) == (old, latitudes)
        store(url, ("van/event", event_pair("", "horn", 2e9, latitude=52, longitude=5)[1]))
