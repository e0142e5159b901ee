"""Sorts what is wrong with a device into the kinds that the dashboard counts."""

import re
import time
from collections import defaultdict
from collections.abc import Collection
from datetime import UTC, datetime

import msgspec

from earmark.messages.health import BACKLOG_MESSAGES, HealthMessage
from earmark_host.fleet.queries import Row

# The most urgent first. Devices are listed in this order.
KINDS = (
    *("certificate expired", "deaf", "full disk", "lost events", "rolled-back model"),
    *("rejected model", "rejected settings", "other losses", "other problem", "offline"),
    *("certificate expiring", "backlog", "clock not set", "unknown"),
)
DEAF_STATES = {
    "silent": "The input sends only zeros.",
    "stalled": "The input has stalled.",
    "no_input": "The input is missing.",
}
LOSSES = {"events": "outbox_lost", "clips": "clips_lost", "alerts": "alerts_lost"}
# A device says what is wrong in a sentence. One that is not known here is an "other problem".
# test_troubles.py has the device's code write each of them.
_WORDING = {
    # SQLite's "database or disk is full" counts too. A write that fails otherwise does not.
    "full disk": re.compile(r"disk .*\bfull\b"),
    "lost events": re.compile(r"Events were dropped"),
    "other losses": re.compile(r"(Clips were|Alerts were|Audio was) dropped|skips audio"),
    "clock not set": re.compile(r"The clock is not set"),
}
_MAX_LETTERS = 500
_CERTIFICATE_NOTICE_S = 30 * 86_400

Troubles = dict[str, list[str]]  # by kind: what to tell a person


def reported(health: HealthMessage) -> Troubles:
    """What one report says is wrong at its time."""
    found: Troubles = defaultdict(list)
    # The problems of the inputs come before those of the delivery.
    of_deaf = set(health.problems[:1] if health.state in DEAF_STATES else ())
    if health.inputs:
        deaf = [each for each in health.inputs if each.state in DEAF_STATES]
        of_deaf = {f"{each.input}: {problem}" for each in deaf for problem in each.problems}
    for problem in health.problems:
        words, usual = problem[:_MAX_LETTERS], "deaf" if problem in of_deaf else "other problem"
        found[next((x for x in _WORDING if _WORDING[x].search(words)), usual)].append(words)
    if health.state in DEAF_STATES:
        found.setdefault("deaf", [DEAF_STATES[health.state]])
    if health.outbox_depth > BACKLOG_MESSAGES:
        found["backlog"] = [f"{health.outbox_depth:,} messages are waiting in its outbox."]
    if not health.clock_synced:
        found.setdefault("clock not set", ["Its times cannot be trusted."])
    return dict(found)


def of_certificate(health: Row | None) -> Troubles:
    """The hub's clock decides, so this holds for a device that is offline too.

    The date is the first of its own certificate's, the broker's and the authority's.
    """
    try:
        expires = datetime.fromisoformat((health or {}).get("certificate_expires", ""))
        expires = expires.replace(tzinfo=expires.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        return {}
    left_s, when = expires.timestamp() - time.time(), f"{expires:%Y-%m-%d at %H:%M} UTC"
    if left_s <= 0:
        said = f"A certificate that it needs expired on {when}, so it cannot connect again."
        return {"certificate expired": [said]}
    if left_s <= _CERTIFICATE_NOTICE_S:
        said = f"A certificate that it needs expires on {when}. Renew it."
        return {"certificate expiring": [said]}
    return {}


def of_device(device: Row, status: str, old_losses: Collection[str]) -> Troubles:
    """In the order of `KINDS`. `old_losses` are those of `LOSSES` that have not risen lately."""
    health = device["health"] and msgspec.convert(device["health"], HealthMessage)
    # An offline device's last report says nothing of now, but what was lost or refused stays so.
    found = reported(health) if health and status != "offline" else {}
    found |= of_certificate(device["health"])
    if status in ("offline", "unknown"):
        found[status] = []
    for things, field in LOSSES.items():
        if health and (total := getattr(health, field)) > 0 and things not in old_losses:
            said = found.setdefault("lost events" if things == "events" else "other losses", [])
            if not any(words.startswith(things.capitalize()) for words in said):
                said.append(f"{things.capitalize()} were dropped ({total:,} so far).")
    if health and health.settings and health.settings.rejected:
        rejected = health.settings.rejected.items()
        names = ", ".join(f"{name} of {target}" for target, names in rejected for name in names)
        found["rejected settings"] = [f"Not in use: {names[:_MAX_LETTERS]}."]
    for what in ("settings", "model"):
        change = device[f"{what}_change"]
        if change and change["outcome"] in ("rejected", "rolled_back"):
            is_back = (what, change["outcome"]) == ("model", "rolled_back")
            kind = "rolled-back model" if is_back else f"rejected {what}"
            found.setdefault(kind, []).append(change["detail"][:_MAX_LETTERS])
    return {kind: found[kind] for kind in KINDS if kind in found} if found else {}
