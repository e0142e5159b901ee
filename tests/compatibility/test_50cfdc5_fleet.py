"""A fleet database that commit 50cfdc5 wrote, with what that commit printed of it."""

import json
import shutil
from pathlib import Path

from earmark_host.commands.fleet import fleet
from earmark_host.fleet.dashboard import make_app
from earmark_host.fleet.simulation import health
from helpers import cut_to, invoke, store

WRITTEN = Path(__file__).parent / "50cfdc5" / "fleet"


def test_it_reads_the_same_before_and_after_its_migration(tmp_path):
    url = f"sqlite:///{shutil.copy(WRITTEN / 'fleet.db', tmp_path)}"

    def printed(table):
        return json.loads(invoke(fleet, table, "--db", url, "--device=van", "--format=jsonl"))

    event, device = (
        json.loads((WRITTEN / f"{x}.jsonl").read_text()) for x in ("events", "devices")
    )
    dashboard = make_app(url, None, None).test_client()
    del device["states"]  # these depend on the time
    for _ in ("as it is", "migrated"):
        assert cut_to(printed("events"), event) == event
        assert printed("devices").items() >= device.items()
        assert dashboard.get("/api/events").json["total"] == 1
        assert dashboard.get("/api/device?device=van").json["troubles"].keys() >= {"lost events"}
        store(url, ("new/health", health("new", problems=["Events were dropped."])))
    assert "new\tproblem, online" in invoke(fleet, "devices", "--db", url)
