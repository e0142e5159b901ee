"""Making a fleet, enrolling in it and joining it, with no broker."""

import csv
import io
import itertools
import os
import subprocess
import sys
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from earmark.cli.join import join
from earmark.config.bundle import Bundle, unpack
from earmark.config.loading import load_config, profile_names
from earmark.errors import EarmarkError
from earmark.mqtt.broker import resolve_broker
from earmark_host.commands.broker_options import broker_from, broker_options
from earmark_host.commands.fleet import fleet
from earmark_host.fleet.folder import open_fleet
from earmark_host.fleet.signer import Signer
from helpers import invoke


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A new fleet, which is also the working folder."""
    invoke(fleet, "init", tmp_path / "fleet", "--host", "127.0.0.1")
    monkeypatch.chdir(tmp_path / "fleet")
    return tmp_path / "fleet"


@pytest.fixture
def van(folder):
    """The folder of van-7, which is enrolled but has not joined."""
    invoke(fleet, "enroll", "van-7", "van-8", "--group=north", "--profile=vehicle")
    return folder.with_name("van")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def listed():
    rows = csv.DictReader(io.StringIO(invoke(fleet, "list", "--format=csv")))
    return {row["name"]: row for row in rows}


def devices():
    return {name: row["groups"] for name, row in listed().items() if row["role"] == "device"}


def refused(folder, words, command, *arguments):
    before = contents(folder)
    with pytest.raises(EarmarkError, match=words):
        invoke(command, *arguments)
    assert contents(folder) == before


def in_days(days):
    return (datetime.now(UTC) + timedelta(days=days)).date().isoformat()


def interrupted_runs(monkeypatch, *arguments, command=fleet):
    """Stops the command before its first file, then its second and so on, and yields each time."""
    rename = Path.replace
    for allowed in itertools.count():
        calls = itertools.count()

        def failing(source, target, calls=calls, allowed=allowed):
            if next(calls) >= allowed:
                raise KeyboardInterrupt
            return rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", failing)
            patch.setattr(os, "fsync", lambda _: None)
            result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
        if result.exit_code == 0:
            return
        yield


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


@pytest.mark.parametrize("profile", profile_names())
def test_a_device_starts_from_its_profile(folder, profile):
    invoke(fleet, "enroll", "van-7", "--profile", profile)
    invoke(join, "bundles/van-7.tar", "--folder=van")
    joined, shipped = load_config("van/earmark.toml"), load_config(profile)
    assert (joined.device_id, joined.broker.url) == ("van-7", "mqtts://127.0.0.1:8883")
    assert replace(joined, device_id=None, broker=shipped.broker, remote=shipped.remote) == shipped


@pytest.mark.parametrize(
    "broker",
    [
        '[Broker]\nPassword-File = "p"\nverify = false\nCA_file = "ca.crt"\nreceipts = false',
        'broker = {password_file = "p", receipts = false}',
        'broker.key_file = "k"\nbroker.receipts = false',
        "[broker]\nreceipts\xa0= false\n[web]\nport = 8751",
    ],
)
def test_joining_keeps_the_users_settings_comments_and_modes(van, broker):
    van.mkdir()
    config = van / "earmark.toml"
    config.write_text(f'\ufeff# Mine\r\nclasses = ["dog"]  # why\r\n{broker}')
    config.chmod(0o640)
    invoke(join, "bundles/van-7.tar", "--folder", van)
    assert config.read_text().startswith('# Mine\nclasses = ["dog"]  # why\n')
    joined = load_config(str(config))
    assert (joined.classes, joined.models, joined.broker.receipts) == (
        ("dog",),
        ("general",),
        False,
    )
    assert (joined.broker.password_file, joined.broker.verify) == (None, True)
    assert resolve_broker(joined.broker).username == "van-7"
    assert {path.stat().st_mode & 0o777 for path in van.iterdir()} == {0o640}


def test_a_section_that_is_commented_out_can_still_be_turned_on(van):
    van.mkdir()
    config = van / "earmark.toml"
    config.write_text("[broker]\nreceipts = false\n\n# [metrics]\n# port = 9464\n")
    invoke(join, "bundles/van-7.tar", "--folder", van)
    config.write_text(config.read_text().replace("# ", ""))
    joined = load_config(str(config))
    assert (joined.metrics.port, joined.broker.username) == (9_464, "van-7")


def test_a_key_does_not_take_the_mode_of_a_config_that_all_can_read(van):
    van.mkdir()
    (van / "earmark.toml").write_text("# Mine\n")
    (van / "earmark.toml").chmod(0o664)
    invoke(join, "bundles/van-7.tar", "--folder", van)
    assert (van / "earmark.pem").stat().st_mode & 0o777 == 0o600
    assert (van / "earmark.toml").stat().st_mode & 0o777 == 0o664


@pytest.mark.skipif(os.getuid() != 0, reason="Only root can give a file away")
def test_a_renewal_keeps_the_files_readable_by_the_service(van):
    invoke(join, "bundles/van-7.tar", "--folder", van)
    os.chown(van / "earmark.pem", 0, 12_345)
    (van / "earmark.pem").chmod(0o640)
    before = (van / "earmark.pem").read_bytes()
    invoke(fleet, "renew", "van-7")
    invoke(join, "bundles/van-7.tar", "--folder", van)
    status = (van / "earmark.pem").stat()
    assert (van / "earmark.pem").read_bytes() != before
    assert (status.st_gid, status.st_mode & 0o777) == (12_345, 0o640)


def test_another_devices_or_fleets_bundle_is_taken_only_when_asked(van, tmp_path):
    invoke(join, "bundles/van-7.tar", "--folder", van)
    refused(van, "van-7's.*--replace", join, "bundles/van-8.tar", "--folder", van)
    invoke(fleet, "init", other := tmp_path / "other", "--host=127.0.0.1")
    invoke(fleet, "enroll", "--fleet", other, "van-7")
    refused(van, "another fleet", join, other / "bundles/van-7.tar", "--folder", van)
    invoke(join, "bundles/van-8.tar", "--folder", van, "--replace")
    assert tomllib.loads((van / "earmark.toml").read_text())["device_id"] == "van-8"


@pytest.mark.parametrize(("name", "change"), [("van-7", "renew"), ("hub", "revoke")])
def test_an_older_bundle_undoes_nothing(van, name, change):
    Path("old.tar").write_bytes(Path(f"bundles/{name}.tar").read_bytes())
    invoke(fleet, change, "van-7")
    invoke(join, f"bundles/{name}.tar", "--folder", van)
    before = contents(van)
    assert "later bundle" in CliRunner().invoke(join, ["old.tar", f"--folder={van}"]).stderr
    assert contents(van) == before


def test_an_interrupted_renewal_leaves_a_key_with_its_certificate(van, monkeypatch):
    invoke(join, "bundles/van-7.tar", "--folder", van)
    invoke(fleet, "renew", "van-7")
    logins = set()
    for _ in interrupted_runs(monkeypatch, "bundles/van-7.tar", "--folder", van, command=join):
        assert resolve_broker(load_config(str(van / "earmark.toml")).broker).tls
        logins.add((van / "earmark.pem").read_bytes())
    assert len(logins) == 2


def test_a_bundle_that_would_not_work_changes_nothing(van):
    invoke(join, "bundles/van-7.tar", "--folder", van)
    own, other = (unpack(Path(f"bundles/van-{n}.tar").read_bytes(), "") for n in (7, 8))
    certificate, _, _ = own.files["login.pem"].partition(b"-----BEGIN PRIVATE")
    key = b"".join(other.files["login.pem"].partition(b"-----BEGIN PRIVATE")[1:])
    for content, words in [
        (own.pack()[:2_000], "damaged"),
        (own.pack().replace(b":8883", b":8884"), "damaged"),
        (b"", "damaged"),
        (Bundle(own.manifest, other.files).pack(), "do not match"),
        (Bundle(own.manifest, {**own.files, "login.pem": certificate + key}).pack(), "not match"),
        (Bundle(own.manifest, {}).pack(), "no login.pem"),
        (Bundle(replace(own.manifest, format_version=2), own.files).pack(), "Upgrade"),
    ]:
        Path("bad.tar").write_bytes(content)
        refused(van, words, join, "bad.tar", "--folder", van)
    (van / "earmark.toml").write_text("classes = [")
    refused(van, "not valid TOML", join, "bundles/van-7.tar", "--folder", van)


def test_a_bundle_with_any_byte_changed_is_refused_or_the_same(van):
    content = Path("bundles/van-7.tar").read_bytes()
    whole = unpack(content, "")

    @settings(max_examples=150, derandomize=True, deadline=None)
    @given(st.integers(0, len(content.rstrip(b"\0"))), st.binary(max_size=2))
    def check(at, damage):
        try:
            found = unpack(content[:at] + damage + content[at + 1 :], "")
        except EarmarkError:
            return
        assert found == whole

    check()


@pytest.mark.slow
def test_health_knows_the_expiry_without_cryptography(folder):
    invoke(fleet, "enroll", "van-7", "--days=40")
    invoke(join, "bundles/van-7.tar", "--folder=van")
    script = """
import sys
sys.modules["cryptography"] = sys.modules["tomlkit"] = None
from earmark.config.loading import load_config
from earmark.mqtt.broker import resolve_broker
print(resolve_broker(load_config("van/earmark.toml").broker).expiry.soonest())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.startswith(listed()["van-7"]["expires"] + "T")
