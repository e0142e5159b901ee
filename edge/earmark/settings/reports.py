"""Words the outcomes of an operator's changes."""

from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from earmark.messages.commands import ChangeMessage, Command, Envelope, Outcome, flatten
from earmark.messages.settings import MAX_LISTED
from earmark.settings.stored import Deployed, Pending
from earmark.support.names import printable

_MAX_DETAIL = 500


def change_message(
    about: Command | Envelope | Deployed | Pending | None, outcome: Outcome, detail: str
) -> ChangeMessage:
    target, sequence = (about.target, about.sequence) if about else (None, None)
    detail = printable(detail)[:_MAX_DETAIL]
    return ChangeMessage(target=target, sequence=sequence, outcome=outcome, detail=detail)


def settings_reports(
    before: Mapping[str, Pending],
    tried: Mapping[str, Pending],
    after: Mapping[str, Pending],
    sent_to: str | None,
    model_names: str,
) -> Iterator[ChangeMessage]:
    """One for each target that was tried. The broker keeps the last, so rejections come last."""
    for target in sorted(tried, key=lambda target: (target in after, target != sent_to)):
        if not (pending := after.get(target)):
            yield change_message(tried[target], "applied", model_names)
            continue
        reasons = " ".join(f"{name}: {why}" for name, why in pending.rejected.items())
        if target == sent_to and _only_repeats(before.get(target), pending):
            message = change_message(
                pending, "applied", f"{model_names}. Still rejected: {reasons}"
            )
        else:
            message = change_message(pending, "rejected", reasons)
        yield replace(message, rejected=tuple(pending.rejected)[:MAX_LISTED])


def _only_repeats(before: Pending | None, now: Pending) -> bool:
    """Whether all that is rejected came along from earlier changes, and something new did not."""
    if not before or before.settings == now.settings:
        return False
    old, new = flatten(before.settings), flatten(now.settings)
    return all(name in before.rejected and old.get(name) == new.get(name) for name in now.rejected)
