"""Joining a fleet with a bundle."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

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
from earmark_host.commands.fleet import fleet
from enrolling import contents, interrupted_runs, listed, refused
from helpers import invoke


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
