"""What a class's thresholds are chosen by."""

from dataclasses import dataclass

from earmark_export.scoring.counts import Recordings, class_f1
from earmark_export.scoring.matching import count_events
from earmark_export.scoring.segments import count_segments

# In points of segment F1: a point of event F1, and one false alarm an hour.
_EVENT_F1_WORTH, FALSE_ALARM_COST = 0.3, 0.004


def false_alarms_per_hour(reference: Recordings, estimate: Recordings, scene_s: float) -> float:
    """Events found in the scenes that hold none."""
    quiet = [found for expected, found in zip(reference, estimate, strict=True) if not expected]
    return sum(map(len, quiet)) / (max(1, len(quiet)) * scene_s / 3600)


@dataclass(frozen=True, slots=True)
class Merit:
    quality: float
    false_alarms_per_hour: float

    def at(self, false_alarm_cost: float = FALSE_ALARM_COST) -> float:
        return self.quality - false_alarm_cost * self.false_alarms_per_hour


def class_merit(reference: Recordings, estimate: Recordings, label: str, scene_s: float) -> Merit:
    own = [[event for event in events if event.label == label] for events in estimate]
    quality = class_f1(count_segments, reference, own, label)
    quality += _EVENT_F1_WORTH * class_f1(count_events, reference, own, label)
    return Merit(quality, false_alarms_per_hour(reference, own, scene_s))
