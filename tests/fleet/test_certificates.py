"""What a real Mosquitto makes of the certificates of `earmark fleet`."""

import shutil
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography import x509
from msgspec.structs import replace

from earmark.cli.join import join
from earmark.config.loading import load_config
from earmark.config.schema import BrokerConfig
from earmark.errors import DeliveryError
from earmark.mqtt.broker import resolve_broker
from earmark.mqtt.connection import Connector
from earmark_host.commands.fleet import fleet
from earmark_host.fleet.folder import open_fleet
from helpers import invoke
from rig.secure import connected, fleet_broker, make_certificate, shipped_broker
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

NORTH = "earmark-fleet/group/north/settings"
OPERATOR, COLLECTOR = Path("operator.toml"), Path("collector.toml")


@pytest.fixture
def broker(tmp_path, monkeypatch):
    """It runs in the folder of a fleet with van-7, of the group north, and van-8."""
    monkeypatch.chdir(tmp_path)
    invoke(fleet, "init", ".", "--host=127.0.0.1")
    invoke(fleet, "enroll", "van-7", "--group=north")
    invoke(fleet, "enroll", "van-8")
    with fleet_broker(tmp_path) as running:
        yield running


def joined(name, folder=None):
    invoke(join, f"bundles/{name}.tar", "--folder", folder or name)
    return next(Path(folder or name).glob("*.toml"))


def is_taken(connection, topic, payload=b"x"):
    connection.publish(topic, payload)
    wait_for(lambda: connection.acknowledgements, "the answer")
    return connection.acknowledgements.popleft()[1] is None


def can_publish(broker, config, name="van-7"):
    with connected(config, broker.url) as connection:
        return is_taken(connection, f"earmark/{name}/event")


def assert_shut_out(broker, config):
    # Under TLS 1.3 the broker's reason may be lost, if it resets the connection first.
    with pytest.raises(DeliveryError, match="certificate"):
        can_publish(broker, config)


def payloads_before_marker(operator, van, name):
    """The broker keeps one sender's order, so nothing more is on its way after the marker."""
    assert is_taken(operator, f"earmark-fleet/device/{name}/settings", b"marker")
    wait_for(lambda: van.inbox and van.inbox[-1].payload == b"marker", "the marker")
    return [van.inbox.popleft().payload for _ in range(len(van.inbox))][:-1]


def test_a_device_has_only_its_own_topics_and_its_groups(broker):
    with (
        connected(OPERATOR, broker.url) as operator,
        connected(joined("van-7"), broker.url, "#") as seven,
        connected(joined("van-8"), broker.url, "#") as eight,
    ):
        assert is_taken(seven, "earmark/van-7/event")
        assert not is_taken(seven, "earmark/van-8/event")
        assert not is_taken(seven, NORTH)
        assert is_taken(operator, NORTH, b"first")
        invoke(fleet, "enroll", "van-7", "--group=", "--update")
        invoke(fleet, "enroll", "van-8", "--group=north", "--update")
        broker.reload()
        assert is_taken(operator, NORTH, b"second")
        assert payloads_before_marker(operator, seven, "van-7") == [b"first"]
        assert payloads_before_marker(operator, eight, "van-8") == [b"second"]


def test_only_a_login_of_this_fleet_gets_in(broker):
    invoke(fleet, "init", "other", "--host=127.0.0.1")
    for login in ("", 'cert_file = "other/operator.pem"', 'cert_file = "broker/login.pem"'):
        Path("try.toml").write_text(f'[broker]\nusername = "operator"\nca_file = "ca.crt"\n{login}')
        assert_shut_out(broker, Path("try.toml"))


def test_a_device_cannot_pass_for_the_broker(broker):
    invoke(fleet, "enroll", "localhost")
    shutil.copy(joined("localhost").with_suffix(".pem"), "broker/login.pem")
    broker.reload()
    with pytest.raises(DeliveryError, match=r"not trusted.*purpose"):
        can_publish(broker, joined("van-7"))


def test_a_reload_leaves_a_revoked_device_connected_but_with_no_rights(broker):
    config = joined("van-7")
    with (
        connected(config, broker.url, "#") as van,
        connected(OPERATOR, broker.url) as operator,
    ):
        invoke(fleet, "revoke", "van-7")
        broker.reload()
        assert is_taken(operator, NORTH)
        assert is_taken(operator, "earmark-fleet/device/van-7/settings")
        assert not is_taken(van, "earmark/van-7/event")
        assert not van.inbox
    assert_shut_out(broker, config)
    assert can_publish(broker, joined("van-8"), "van-8")

    invoke(fleet, "renew", "van-7", "--reinstate")
    broker.reload()
    assert_shut_out(broker, config)
    assert can_publish(broker, joined("van-7"))


def test_a_renewal_locks_nobody_out_until_the_earlier_certificates_are_revoked(broker):
    old = joined("van-7", "old")
    invoke(fleet, "renew", "van-7", "hub", "operator")
    broker.reload()
    new = joined("van-7", "new")
    assert can_publish(broker, new)
    with connected(old, broker.url) as connection:
        invoke(fleet, "revoke", "van-7", "--earlier")
        broker.reload()
        # The ACL knows only the name, which is why the hub's installer restarts the broker.
        assert is_taken(connection, "earmark/van-7/event")
        broker.stop()
        broker.start()
    assert_shut_out(broker, old)
    assert can_publish(broker, new)


def test_a_collector_that_is_away_misses_nothing_over_a_restart(broker):
    with connected(COLLECTOR, broker.url, "earmark/+/event"):
        pass
    assert can_publish(broker, joined("van-7"))
    invoke(fleet, "renew", "hub")
    broker.stop()
    broker.start()
    assert can_publish(broker, joined("van-8"), "van-8")
    with connected(COLLECTOR, broker.url, "earmark/+/event") as collector:
        wait_for(lambda: len(collector.inbox) == 2, "both events")


def test_an_expired_device_is_shut_out_until_it_is_renewed(broker):
    with open_fleet(Path()) as opened:
        opened.registry.issue("van-7", opened.authority, days=-1)
        opened.save()
    assert_shut_out(broker, joined("van-7"))
    invoke(fleet, "renew", "--expiring=0")
    assert can_publish(broker, joined("van-7"))


def test_the_other_services_have_their_rights(broker):
    invoke(fleet, "enroll", "--service=reader", "--service=collector-2")
    with (
        connected(joined("reader"), broker.url, "#") as reader,
        connected(joined("collector-2"), broker.url) as collector,
    ):
        assert is_taken(collector, "earmark/van-7/receipt")
        wait_for(lambda: reader.inbox, "the receipt")
        assert not is_taken(reader, "earmark/reader/event")


@pytest.mark.parametrize("year", [1970, datetime.now().year + 4])
def test_a_wrong_clock_at_either_end_finds_nothing_invalid(broker, year):
    login = joined("van-7").with_suffix(".pem")
    when = f"-attime {datetime(year, 1, 1, 0, 0, 5, tzinfo=UTC).timestamp():.0f} -CAfile ca.crt"
    for command in (
        f"s_client -connect 127.0.0.1:{broker.port} -cert {login} -verify_return_error {when}",
        f"verify -x509_strict -purpose sslclient -crl_check -CRLfile broker/crl.pem {when} {login}",
    ):
        subprocess.run(["openssl", *command.split()], input=b"", check=True, capture_output=True)


def test_the_revocation_list_outlasts_every_certificate(broker):
    invoke(fleet, "renew", "van-7", "--days=36500")
    invoke(fleet, "revoke", "van-8")
    revocations = x509.load_pem_x509_crl(Path("broker/crl.pem").read_bytes())
    assert revocations.next_update_utc >= expiry_of(joined("van-7").with_suffix(".pem"))


def expiry_of(path):
    return x509.load_pem_x509_certificate(Path(path).read_bytes()).not_valid_after_utc


def soonest(broker, connects=True):
    if connects:
        Connector(broker, "any", None, lambda: None).connect().close()
    return (text := broker.expiry.soonest()) and datetime.fromisoformat(text)


def test_a_client_follows_the_brokers_expiry_and_warns_of_it_once(broker, caplog):
    config = joined("van-7")
    own = expiry_of(config.with_suffix(".pem"))
    address = resolve_broker(replace(load_config(str(config)).broker, url=broker.url))
    invoke(fleet, "renew", "hub", "--days=20")
    broker.reload()
    assert soonest(address, connects=False) == own
    assert soonest(address) == soonest(address) == expiry_of("broker/login.pem")
    assert caplog.text.count("The broker's certificate lasts only until") == 1
    invoke(fleet, "renew", "hub", "--days=10000")
    broker.reload()
    assert soonest(address) == own


def test_with_passwords_the_authority_that_signed_counts_and_no_other(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    broker = shipped_broker(tmp_path, websockets=True, users=["van-1"])
    for name, signer, days in (("old", None, 2), ("new", None, 99), ("server", "ca", 10_000)):
        make_certificate(tmp_path, name, signer, days)
    Path("both.crt").write_text("".join(Path(f"{x}.crt").read_text() for x in ("ca", "old", "new")))
    Path("password").write_text("pass word of van-1")
    config = BrokerConfig(broker.url, "van-1", "password", "both.crt")
    with broker:
        for url in (broker.url, f"wss://127.0.0.1:{broker.websocket_port}"):
            assert soonest(resolve_broker(replace(config, url=url))) == expiry_of("ca.crt")
        assert soonest(resolve_broker(replace(config, verify=False))) is None
        # This is past 2049, from when a certificate writes its year in four digits.
        monkeypatch.setenv("SSL_CERT_FILE", "ca.crt")
        assert soonest(resolve_broker(replace(config, ca_file=None))) == expiry_of("server.crt")
