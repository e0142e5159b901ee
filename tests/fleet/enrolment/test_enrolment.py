"""Making a fleet and enrolling in it, with no broker."""

import os
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from earmark.cli.join import join
from earmark.config.bundle import unpack
from earmark.config.loading import load_config
from earmark_host.commands.broker_options import broker_from, broker_options
from earmark_host.commands.fleet import fleet
from earmark_host.fleet.folder import open_fleet
from earmark_host.fleet.signer import Signer
from enrolling import contents, devices, in_days, interrupted_runs, listed, refused
from helpers import invoke


def test_no_file_is_open_to_other_users_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        invoke(fleet, "init", tmp_path / "f", "--host=127.0.0.1")
        invoke(fleet, "enroll", "--fleet", tmp_path / "f", "van-7")
        invoke(join, tmp_path / "f/bundles/van-7.tar", "--folder", tmp_path)
    finally:
        os.umask(before)
    assert [path for path in tmp_path.rglob("*") if path.stat().st_mode & 0o077] == []


def test_no_bundle_holds_the_keys_that_sign_and_the_hubs_holds_no_other_login(folder, van):
    keys = [Path(name).read_text().splitlines()[1].encode() for name in ("ca.key", "operator.key")]
    bundles = contents(folder / "bundles")
    assert len(bundles) == 6
    assert not any(key in content for key in keys for content in bundles.values())
    assert bundles[folder / "bundles/hub.tar"].count(b"BEGIN PRIVATE KEY") == 3


def test_init_replaces_nothing(folder, tmp_path):
    refused(folder, "already has fleet.json", fleet, "init", folder, "--host=127.0.0.1")
    (by_hand := tmp_path / "by-hand").mkdir()
    Signer.create(by_hand / "operator.key")
    refused(by_hand, "already has operator.key", fleet, "init", by_hand, "--host=127.0.0.1")


@pytest.mark.parametrize("host", ["mqtts://hub", "hub:8883", "a b", "a\nb", "", "10.0.0.256", "::"])
def test_a_wrong_host_makes_no_fleet(tmp_path, host):
    result = CliRunner().invoke(fleet, ["init", str(tmp_path / "f"), "--host", host])
    assert "such as hub.local" in result.stderr
    assert not (tmp_path / "f").exists()


def test_a_fleet_can_go_on_with_an_operators_key(tmp_path):
    earlier = Signer.create(tmp_path / "key")
    invoke(fleet, "init", tmp_path / "f", "--host=127.0.0.1", "--key", tmp_path / "key")
    bundle = unpack((tmp_path / "f/bundles/hub.tar").read_bytes(), "")
    assert bundle.manifest.public_key == earlier.public_key
    assert Signer.load(tmp_path / "f/operator.key").public_key == earlier.public_key


@pytest.mark.parametrize(
    ("name", "login"), [("collect", "collector-1"), ("serve", "host-1"), ("deploy", "operator")]
)
def test_a_command_finds_its_own_login_in_the_fleets_folder(folder, monkeypatch, name, login):
    @click.command(name)
    @broker_options
    def command(broker, config):
        click.echo(broker_from(broker, config).username, nl=False)

    assert invoke(command) == login
    assert invoke(command, "--broker=mqtt://127.0.0.1") == ""
    monkeypatch.chdir(folder.parent)
    assert invoke(command, "--fleet=fleet") == login


def test_a_misnamed_column_is_pointed_out(folder, caplog):
    Path("vans.csv").write_text("device,gruops,,\nvan-7,north,,\n")
    invoke(fleet, "enroll", "--table=vans.csv")
    assert caplog.messages == ["These columns of vans.csv are not used: gruops"]


def test_a_broker_for_other_machines_listens_on_every_address(tmp_path):
    invoke(fleet, "init", tmp_path, "--host=Hub.Example.", "--host=127.0.0.1", "--port=8884")
    assert "\nlistener 8884\n" in (tmp_path / "broker/earmark.conf").read_text()
    assert load_config(str(tmp_path / "operator.toml")).broker.url == "mqtts://hub.example:8884"


def test_an_interrupted_init_is_never_used_and_can_be_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in interrupted_runs(monkeypatch, "init", ".", "--host=127.0.0.1"):
        refused(tmp_path, "unfinished", fleet, "enroll", "van-7")
    invoke(fleet, "enroll", "van-7")
    invoke(join, "bundles/van-7.tar", "--folder=van")
    assert load_config("van/earmark.toml").remote.public_key == (
        Signer.load(Path("operator.key")).public_key
    )
    assert len({path.read_bytes() for path in tmp_path.rglob("*ca.crt")}) == 1


def test_an_interrupted_enrolment_enrols_all_or_none(folder, monkeypatch):
    seen = set()
    for _ in interrupted_runs(monkeypatch, "enroll", "a", "b", "--group=north"):
        seen.add(tuple(devices()))
    assert seen == {(), ("a", "b")}
    assert (
        "user b\ntopic read earmark-fleet/group/north/#" in Path("broker/earmark.acl").read_text()
    )
    assert Path("bundles/b.tar").exists()


def test_two_commands_cannot_change_a_fleet_at_once(folder):
    with open_fleet(folder):
        refused(folder, "Another command", fleet, "enroll", "van-7")


def test_a_table_of_200_and_then_two_more(folder):
    table = folder / "vans.csv"
    table.write_text("device,groups\n" + "".join(f"van-{n},g{n % 3}\n" for n in range(200)))
    assert len(invoke(fleet, "enroll", "--table", table).split()) == 200
    first = contents(folder / "bundles")
    del first[folder / "bundles/hub.tar"]
    table.write_text(table.read_text() + "van-200,g0\nvan-201,\n")
    printed = invoke(fleet, "enroll", "--table", table).split()
    assert printed == ["bundles/van-200.tar", "bundles/van-201.tar"]
    assert first.items() <= contents(folder / "bundles").items()
    assert Path("broker/earmark.acl").read_text().count("group/g0/#") == 68


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('device,groups\nvan-7,"north,night"\nvan-8,\n', "utf-8"),
        ("Vans\r\n\r\nDevice ID;Name;Group\r\n van-7 ;Zoë;north, night\r\n;;\r\nvan-8", "cp1252"),
        ("name\tgroup 1\tgroup 2\nvan-7\tnorth\tnight\nvan-8\t\t\n", "utf-16"),
        ("groups,device\nnorth;night,van-7\n,van-8\n", "utf-8-sig"),
        ("device;groups\nvan-7;north|night\nvan-8;\n", "utf-8"),
    ],
)
def test_a_table_as_people_save_it(folder, text, encoding):
    Path("vans.csv").write_bytes(text.encode(encoding))
    invoke(fleet, "enroll", "--table=vans.csv")
    assert devices() == {"van-7": "north,night", "van-8": ""}


@pytest.mark.parametrize(
    ("row", "words"),
    [
        *((name, "fleet's own parts") for name in ("operator", "Collector-1", "host-9", "hub")),
        *((name, "device's name") for name in ("../x", "a/#", "+", "%u", 'a"b', "a b", "-a", "é")),
        ("x" * 65, "device's name"),
        (",north", "device's name"),
        ("van-1", "named twice"),
        ("VAN-1", "capitals"),
        ("van-2,North", "capitals"),
        ("van-2,#", "group's name"),
        ("van-2,north east", "group's name"),
        ("van-2," + ";".join(map(str, range(21))), "too many groups"),
        ("van-2,,vehicel", "no config or profile.*vehicle"),
    ],
)
def test_one_bad_row_enrols_nobody(folder, row, words):
    Path("vans.csv").write_text(f"device,groups,profile\nvan-1,north\n{row}\n")
    refused(folder, f"Line 3 of vans.csv.*{words}", fleet, "enroll", "--table=vans.csv")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["enroll", "van-9\nuser operator"], "device's name"),
        (["enroll", "van-9\n"], "device's name"),
        (["enroll", "vans.csv"], "--table"),
        (["enroll", "--service=van-9"], "collector-2"),
        (["enroll", "van-9", "--fleet=elsewhere"], "no fleet in"),
        (["revoke", "van-7", "van-9"], "not enrolled"),
        (["revoke", "hub"], "cannot be revoked"),
        (["renew", "van-7", "van-9"], "not enrolled"),
    ],
)
def test_a_wrong_command_changes_nothing(folder, van, arguments, words):
    refused(folder, words, fleet, *arguments)


def test_own_rules_replace_the_shipped_ones_and_their_logins_are_no_devices(folder):
    Path("rules.acl").write_text("user grafana\ntopic read earmark/#\n")
    refused(folder, "own parts", fleet, "enroll", "grafana")
    invoke(fleet, "enroll", "--service=grafana")
    acl = Path("broker/earmark.acl").read_text()
    assert "user grafana" in acl
    assert "pattern" not in acl
    assert listed()["grafana"]["role"] == "reader"


def test_groups_change_only_when_asked(van):
    invoke(join, "bundles/van-7.tar", "--folder", van)
    result = CliRunner().invoke(fleet, ["enroll", "van-7", "--group=south"])
    assert "unless you give --update: van-7" in result.stderr
    assert devices()["van-7"] == "north"
    invoke(fleet, "enroll", "van-7", "--group=south", "--update")
    invoke(fleet, "enroll", "van-8", "--group=", "--update")
    assert devices() == {"van-7": "south", "van-8": ""}
    invoke(join, "bundles/van-7.tar", "--folder", van)
    assert load_config(str(van / "earmark.toml")).remote.groups == ("south",)


def test_a_revoked_device_comes_back_only_when_asked(folder, van):
    invoke(fleet, "revoke", "van-7")
    invoke(fleet, "enroll", "van-7", "--update")
    invoke(fleet, "renew", "--expiring=9999")
    refused(folder, "--reinstate", fleet, "renew", "van-7")
    assert listed()["van-7"]["state"] == "revoked"
    assert not Path("bundles/van-7.tar").exists()
    invoke(fleet, "renew", "van-7", "--reinstate")
    assert listed()["van-7"].items() >= {"state": "valid", "earlier_expires": ""}.items()


def test_what_expires_soon_is_listed_and_renewed(folder, van):
    invoke(fleet, "enroll", "van-9", "--days=10")
    invoke(fleet, "renew", "hub", "--days=20")
    soon = {name for name, row in listed().items() if row["state"] == "expiring"}
    assert soon == {"van-9", "hub", "collector-1", "host-1"}
    expires = listed()["van-9"]["expires"]
    assert in_days(9) <= expires <= in_days(10)
    assert {Path(x).stem for x in invoke(fleet, "renew", "--expiring=30").split()} == soon
    assert listed()["van-9"].items() >= {"state": "valid", "earlier_expires": expires}.items()
    invoke(fleet, "renew", "van-9", "--days=36500")
    assert listed()["van-9"]["expires"] == listed()["authority"]["expires"]


def test_another_fleets_authority_signs_nothing(folder, tmp_path):
    invoke(fleet, "init", tmp_path / "other", "--host=127.0.0.1")
    (tmp_path / "other/ca.key").replace("ca.key")
    refused(folder, "not this fleet's key", fleet, "enroll", "van-7")
