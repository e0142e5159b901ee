"""What `earmark check` tries. Each check really uses its part, and returns what it saw."""

import errno
import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from earmark.audio.convert import only_channel, peak_of
from earmark.audio.lead_microphone import LeadMicrophone
from earmark.audio.level import LevelMeter
from earmark.audio.source import STALL_S
from earmark.config.hours import Hours
from earmark.config.schema import Config, InputConfig
from earmark.config.web_address import Address, page_token
from earmark.delivery.clip_store import RESERVE_BYTES
from earmark.device.setup import check_alerts, identify, remote_verifier
from earmark.errors import AudioError, DeliveryError, SettingError
from earmark.inference import coral_versions
from earmark.messages.common import topic
from earmark.mqtt.broker import resolve_broker
from earmark.mqtt.connection import NEEDS_FIX, Connector, topic_refusal
from earmark.outbox.file import OutboxFile
from earmark.settings.snapshot import load_models_of
from earmark.sources.input import Input
from earmark.support.arrays import Floats
from earmark.support.clock import read_clock, unix_s
from earmark.support.names import counted
from earmark.support.state_dir import StateDirInUseError, hold_state_dir

_LISTEN_S = 1.0
_ANSWER_S = 10.0


def check_settings(config: Config) -> str:
    device, _ = identify(config)
    check_alerts(config)
    if config.web.shown_in:
        from earmark.web.framing import frame_ancestors

        frame_ancestors(config.web.shown_in)
    remote_verifier(config)
    resting = "" if Hours(config.hours).include(unix_s()) else ", now outside its hours"
    clock = "synchronized" if read_clock().synced else "not synchronized, as events will say"
    return f"device {device}{resting}; the clock is {clock}"


def check_models(config: Config) -> str:
    sets = load_models_of(config).detector_sets
    detectors = [detector for each in sets for detector in each.detectors]
    for detector in detectors:
        detector.push(np.zeros(detector.sample_rate_hz, np.float32))
        detector.finish()
    described = (
        f"{each.name}, {counted(len(each.labels), 'class', 'classes')}, "
        f"on the accelerator {each.accelerator}"
        for each in detectors
    )
    seen = "; ".join(dict.fromkeys(described))
    on_coral = any(each.accelerator == "edgetpu" for each in detectors)
    if on_coral and (mismatch := coral_versions.mismatch()):
        return f"{seen}. It ran, though {mismatch}. {coral_versions.FIX}"
    return seen


def check_input(settings: InputConfig) -> str:
    input_ = Input(settings)
    with closing(input_.open()) as source:
        pieces: list[Floats] = []
        count = 0
        array, microphones = input_.array, []
        deadline_s = time.monotonic() + STALL_S + _LISTEN_S
        for block in source.blocks():
            if len(block.frames):
                frames = block.frames
                if array:
                    microphones.append(array.pick(frames, source.name))
                    frames = frames if settings.channel else microphones[-1]
                peak_of(frames := only_channel(frames, source.name, settings.channel), source.name)
                if pieces and frames.shape[1] != pieces[0].shape[1]:
                    pieces.clear()  # a stream may change its channels
                pieces.append(frames)
                count += len(block.frames)
            # A source may begin with zeros, so a dead one is given longer.
            enough = count >= _LISTEN_S * source.rate_hz and pieces[-1].any()
            if enough or time.monotonic() > deadline_s or count > 60 * source.rate_hz:
                break
    if not count:
        cause = f"Nothing came from {source.name}, though it opened"
        raise AudioError(cause, "Check its cable and power.")
    meter = LevelMeter(source.rate_hz, window_s=0)
    meter.push(np.concatenate(pieces)[-round(_LISTEN_S * source.rate_hz) :])
    if meter.level_dbfs is None:
        fix = "Unmute it and raise its gain, with `alsamixer` for example."
        raise AudioError(f"The level of {source.name} is nil: it sends only zeros", fix)
    advice = ". It clips: lower the gain" if meter.peak > 0.99 else ""
    name = settings.name or source.name
    if array:
        lead = LeadMicrophone(array.channels, source.rate_hz, patience_s=_LISTEN_S / 2)
        lead.push(np.concatenate(microphones))
        if lead.fault:
            raise lead.fault
        advice += f". Its {array.describe()}"
    return f"{name} at {source.rate_hz} Hz, level {meter.level_dbfs} dBFS{advice}"


def check_broker(config: Config) -> str:
    if config.broker.url is None:
        return "none is set, so events go to standard output"
    broker, (device, _) = resolve_broker(config.broker), identify(config)
    news, name = threading.Event(), topic(device, "check")
    # Its own client id and no last will, so that a running device is not disturbed.
    connector = Connector(broker, f"earmark-{device}-check", None, news.set)
    with closing(connector.connect()) as connection:
        # MQTT 3.1.1 announces no limits, so only a retained message shows that they are allowed.
        for payload, retain in ((b"check", False), (b"", True)):
            news.clear()
            connection.publish(name, payload, retain)
            news.wait(_ANSWER_S)
            if not connection.acknowledgements:
                what = "hung up on" if connection.closed.is_set() else "did not acknowledge"
                raise DeliveryError(
                    f"The broker {broker} {what} a message on {name}",
                    f"{NEEDS_FIX} Check its ACL too.",
                )
            if refusal := connection.acknowledgements.popleft()[1]:
                raise topic_refusal(broker, name, refusal)
    version = "5" if connector.speaks_version_5 else "3.1.1, which hides refused topics"
    return f"{broker} took a message{' over TLS' if broker.tls else ''}, with MQTT {version}"


def check_page(config: Config) -> str:
    """A port that is in use passes, since the running service may be what holds it."""
    address, token = Address(config.web.host, config.web.port or 0), page_token(config.web.host)
    try:
        family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        socket.create_server(place, family=family).close()
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            return f"{address} is in use, by a running Earmark or by another program"
        raise DeliveryError(f"Cannot listen on {address}: {error}", "Change [web].") from error
    return f"{address.url}{', with a token' if token else ''}"


def check_notices(config: Config, sends_tests: bool) -> str:
    from earmark.delivery.notices import send_tests, target_of

    if not (alerts := [each for each in config.all_alerts if each.url]):
        raise SettingError("No alert has a url", "Set alerts.url, as docs/notices.md shows.")
    if not sends_tests:
        names = ", ".join(target_of(each).name for each in alerts)
        return f"for {names}. None was sent: --test-notice sends one"
    outcomes = send_tests(config.all_alerts, identify(config)[0])
    said = "; ".join(
        f"{name} did not take the test notice: {why}" if why else f"{name} took the test notice"
        for name, why in outcomes
    )
    if any(why for _, why in outcomes):
        raise DeliveryError(said, "Check alerts.url.")
    return said


def check_state_dir(config: Config) -> str:
    _, folder = identify(config)
    try:
        with hold_state_dir(folder), tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(bytes(4_096))
            contents = OutboxFile(folder).describe()
    except StateDirInUseError:
        contents = "in use by a running Earmark"
    except OSError as error:
        cause = f"Cannot write to {folder}: {error.strerror}"
        raise DeliveryError(cause, "Free some space, or give another --state-dir.") from error
    free_bytes = shutil.disk_usage(folder).free
    if free_bytes < RESERVE_BYTES:
        raise DeliveryError(f"The disk under {folder} is nearly full", "Free some space.")
    return f"{folder}, {free_bytes / 1e6:,.0f} MB free, {contents}"


def checks_of(config: Config, sends_tests: bool = False) -> list[tuple[str, Callable[[], str]]]:
    """Each with its title."""
    inputs = [(f"input {each.name}", partial(check_input, each)) for each in config.inputs]
    has_notices = sends_tests or any(each.url for each in config.all_alerts)
    return [
        ("settings", partial(check_settings, config)),
        ("model", partial(check_models, config)),
        *(inputs or [("input", partial(check_input, config.input))]),
        ("broker", partial(check_broker, config)),
        *([("notices", partial(check_notices, config, sends_tests))] if has_notices else []),
        *([("page", partial(check_page, config))] if config.web.port is not None else []),
        ("state", partial(check_state_dir, config)),
    ]
