import pytest

from earmark.config.schema import BrokerConfig, Config
from earmark.errors import DeliveryError, SettingError
from earmark.mqtt.broker import resolve_broker
from earmark.outbox.outbox import Outbox
from earmark.service.checks import check_broker
from helpers import SCRIPT_PHASES, earmark, phases
from rig import secure
from rig.mosquitto import Subscriber


def try_login(broker, device="van-1", **settings):
    settings = {key: value if key == "verify" else str(value) for key, value in settings.items()}
    return check_broker(Config(device_id=device, broker=BrokerConfig(url=broker.url, **settings)))


@pytest.mark.slow
def test_the_shipped_acl_holds_a_device_to_its_own_topics(tmp_path):
    own, forged = secure.messages_by_sender(tmp_path)
    assert own > 6
    assert forged == 0
    assert Outbox(tmp_path / "van-2", 99).events.depth > 0  # refused is not delivered
    assert Outbox(tmp_path / "van-1", 99).events.depth == 0


def test_each_refusal_says_which_it_is(tmp_path, monkeypatch):
    password = tmp_path / "password"
    password.write_text(secure.password_of("van-1") + "\r\n", encoding="utf-8-sig")
    login = {"username": "van-1", "password_file": password}
    with secure.shipped_broker(tmp_path) as broker:
        trust = {"ca_file": tmp_path / "ca.crt"}
        assert "over TLS, with MQTT 5" in try_login(broker, **login, **trust)
        assert "over TLS" in try_login(broker, **login, verify=False)
        with pytest.raises(DeliveryError, match=r"certificate .* is not trusted"):
            try_login(broker, **login)
        with pytest.raises(DeliveryError, match="refused the topic earmark/van-2/"):
            try_login(broker, "van-2", **login, **trust)
        monkeypatch.setenv("EARMARK_MQTT_PASSWORD", "hunter2")
        with pytest.raises(DeliveryError, match="refused the login") as refusal:
            try_login(broker, username="van-1", **trust)
        assert "hunter2" not in str(refusal.value)
        monkeypatch.delenv("EARMARK_MQTT_PASSWORD")
        broker.url = broker.url.replace("mqtts", "mqtt")
        with pytest.raises(DeliveryError, match="mqtts://"):
            try_login(broker)


@pytest.mark.slow
def test_a_client_certificate_logs_in(tmp_path, scene_wav):
    with secure.shipped_broker(tmp_path, by_certificate=True) as broker:
        secure.make_certificate(tmp_path, "van-1", signer="ca")
        with pytest.raises(DeliveryError, match="certificate"):
            try_login(broker, ca_file=tmp_path / "ca.crt")
        config = tmp_path / "a.toml"
        config.write_text(
            f'device_id = "van-1"\n[broker]\nurl = "{broker.url}"\n'
            'ca_file = "ca.crt"\ncert_file = "van-1.crt"\nkey_file = "van-1.key"'
        )
        assert earmark("run", "--config", config, "--input", scene_wav).returncode == 0


def test_a_verbose_run_never_logs_the_password(tmp_path, scene_wav):
    (tmp_path / "a.toml").write_text('device_id = "van-1"\n[broker]\nca_file = "ca.crt"')
    reader = ("reader", secure.password_of("reader"))
    with (
        secure.shipped_broker(tmp_path) as broker,
        Subscriber(broker.port, "#", reader, tmp_path / "ca.crt") as subscriber,
    ):
        result = earmark(
            *("-v", "run", "--config", tmp_path / "a.toml", "--input", scene_wav),
            *("--broker", broker.url.replace("//", "//van-1@")),
            environment={"EARMARK_MQTT_PASSWORD": secure.password_of("van-1")},
        )
        subscriber.wait_for("health", state="stopped")
    assert phases(subscriber.events()) == SCRIPT_PHASES
    assert secure.password_of("van-1") not in result.stderr


@pytest.mark.parametrize(
    ("url", "address", "tls"),
    [
        ("pi", "pi:1883", False),
        ("MQTTS://pi/", "pi:8883", True),
        ("mqtt://[::1]:9", "[::1]:9", False),
    ],
)
def test_addresses(url, address, tls):
    broker = resolve_broker(BrokerConfig(url=url))
    assert (str(broker), bool(broker.tls)) == (address, tls)


@pytest.mark.parametrize(
    "url",
    [
        "",
        "http://pi",
        "mqtt://",
        "mqtt://pi:99999",
        "mqtt://a..b",
        "mqtt://me:hunter2@pi",
        "me:hunter2/@pi",
    ],
)
def test_a_bad_address_is_refused_without_being_repeated(url):
    with pytest.raises(SettingError) as refusal:
        resolve_broker(BrokerConfig(url=url))
    assert "hunter2" not in str(refusal.value)
