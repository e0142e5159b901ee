"""Every login of the shipped broker files against every topic."""

from contextlib import ExitStack

import pytest

from rig import secure
from rig.waiting import wait_for

COLLECTORS, HOSTS = {"collector-1", "collector-2"}, {"host-1", "host-2"}
WATCHERS, EVERYONE = {"reader", "homeassistant"}, set(secure.USERS)
# Who may write each topic, and who may read it.
RIGHTS = {
    "earmark/van-1/event": ({"van-1"}, COLLECTORS | WATCHERS),
    "earmark/van-1/status": ({"van-1"}, COLLECTORS | WATCHERS | {"operator"}),
    "earmark/van-1/health": ({"van-1"}, COLLECTORS | WATCHERS | {"operator"}),
    "earmark/van-1/change/model": ({"van-1"}, COLLECTORS | WATCHERS | {"operator"}),
    "earmark/van-1/active": ({"van-1"}, WATCHERS),
    "earmark/van-1/check": ({"van-1"}, WATCHERS),
    "earmark/van-1/clip": ({"van-1"}, HOSTS | {"reader"}),
    "earmark/van-1/clip/part": ({"van-1"}, HOSTS | {"reader"}),
    "earmark/van-1/result": (HOSTS, COLLECTORS | {"reader"}),
    "earmark/van-1/unconfirmed": ({"van-1"}, COLLECTORS | WATCHERS),
    "earmark/van-1/receipt": (COLLECTORS, WATCHERS | {"van-1"}),
    "earmark/van-1/pause": ({"homeassistant"}, WATCHERS | {"van-1"}),
    "earmark-collector/receipts": (COLLECTORS, EVERYONE),
    "earmark-share/collector/a": (COLLECTORS, COLLECTORS),
    "earmark-share/host/a": (HOSTS, HOSTS),
    "earmark-host/a": (HOSTS, HOSTS | WATCHERS | {"operator"}),
    "earmark-fleet/device/van-1/settings": ({"operator"}, {"van-1", "operator"}),
    "earmark-fleet/device/van-1/host": (HOSTS, {"van-1"}),
    "earmark-fleet/group/north/chunk/0": ({"operator"}, {"operator"}),
    "homeassistant/sensor/van-1/input_level/config": (
        {"van-1", "homeassistant"},
        {"homeassistant"},
    ),
    "homeassistant/status": ({"homeassistant"}, {"homeassistant"}),
    **{f"earmark/{user}/event": (set(), set()) for user in secure.SERVICES},
    **{
        f"homeassistant/sensor/{user}/a/config": ({"homeassistant"} - {user},) * 2
        for user in secure.SERVICES
    },
}


def log_in(stack, *arguments, **options):
    return stack.enter_context(secure.log_in(*arguments, **options))


def publish_all(connection, topics, payload):
    """Returns those that the broker took."""
    connection.acknowledgements.clear()
    sent = {connection.publish(name, payload): name for name in topics}
    wait_for(lambda: len(connection.acknowledgements) == len(sent), "the answers")
    return {sent[number] for number, refusal in connection.acknowledgements if not refusal}


def test_each_login_writes_and_reads_only_its_own(tmp_path):
    with secure.shipped_broker(tmp_path) as broker, ExitStack() as stack:
        logins = {user: log_in(stack, tmp_path, broker.url, user, "#") for user in secure.USERS}
        written = {user: publish_all(each, RIGHTS, b"x") for user, each in logins.items()}
        # The answer to this comes behind all that was sent to it before.
        for connection in logins.values():
            publish_all(connection, ["last"], b"")
        read = {user: {message.topic for message in each.inbox} for user, each in logins.items()}
    assert {
        name: tuple({user for user in done if name in done[user]} for done in (written, read))
        for name in RIGHTS
    } == RIGHTS


def test_a_groups_changes_reach_only_the_members_that_the_acl_lists(tmp_path):
    broker, acl = secure.shipped_broker(tmp_path), tmp_path / "earmark.acl"
    rules = acl.read_text()
    acl.write_text(rules.replace("#user", "user").replace("#topic", "topic"))
    north, south, own = (
        f"earmark-fleet/{target}/settings"
        for target in ("group/north", "group/south", "device/van-1")
    )
    with broker, ExitStack() as stack:
        vans = [log_in(stack, tmp_path, broker.url, user, "#") for user in ("van-1", "van-2")]
        publish_all(log_in(stack, tmp_path, broker.url, "operator"), [north, south, own], b"x")
        for connection in vans:
            publish_all(connection, ["last"], b"")
        assert [[message.topic for message in van.inbox] for van in vans] == [[north, own], []]


@pytest.mark.parametrize("transport", ["tcp", "websockets"])
def test_no_login_can_take_over_anothers_session(tmp_path, transport):
    with secure.shipped_broker(tmp_path, websockets=True) as broker, ExitStack() as stack:
        url = broker.url if transport == "tcp" else f"wss://127.0.0.1:{broker.websocket_port}"
        collector = log_in(stack, tmp_path, broker.url, "collector-1", "earmark/+/event")
        device = log_in(stack, tmp_path, url, "van-1", client_id="collector-1")
        assert publish_all(device, ["earmark/van-1/event"], b"x")
        wait_for(lambda: collector.inbox, "the event")
        assert not collector.closed.is_set()
