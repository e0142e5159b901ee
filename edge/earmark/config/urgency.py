"""Which sounds are urgent where the config does not say, and which are names for one sound."""

# Labels in lower case, of the shipped models and of YAMNet.
_URGENT = frozenset({"glass_break", "shatter", "scream", "screaming", "gunshot"})
# One alarm is often heard as several of these. The highest says most about it.
_ALARM_RANKS = {
    "siren": 1,
    "alarm": 2,
    "smoke_alarm": 3,
    "smoke detector, smoke alarm": 3,
    "fire alarm": 3,
}


def alarm_rank(label: str) -> int:
    """Return 0 for a class that is no kind of alarm."""
    return _ALARM_RANKS.get(label.lower(), 0)


def is_urgent_by_default(label: str) -> bool:
    return label.lower() in _URGENT or alarm_rank(label) > 0
