"""What detectors report."""

from dataclasses import dataclass, field

SPEECH = "speech"


@dataclass(frozen=True, slots=True)
class Event:
    """A finished sound, in seconds from the start of its audio."""

    label: str
    onset_s: float
    offset_s: float
    score: float = 1.0
    scientific_name: str | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class LessonMatch:
    """How a model that takes lessons heard an event, and whether a lesson holds it back."""

    model_sha256: str
    embeddings: tuple[bytes, ...]
    is_held_back: bool


@dataclass(frozen=True, slots=True)
class EventUpdate:
    """The start of a sound (no offset yet) or its end, in samples at the detector's rate.

    A label has one open event at most, so an end belongs to the label's last start.
    """

    label: str
    score: float
    onset_sample: int
    offset_sample: int | None = None
    lesson_match: LessonMatch | None = field(default=None, repr=False)
    scientific_name: str | None = None
    # In a start: how far the sound is known to have gone on. The blocks do not change that.
    reached_sample: int | None = field(default=None, repr=False, compare=False)

    def to_event(self, sample_rate_hz: int) -> Event | None:
        """The finished event, or None for a start."""
        if self.offset_sample is None:
            return None
        onset_s, offset_s = self.onset_sample / sample_rate_hz, self.offset_sample / sample_rate_hz
        return Event(self.label, onset_s, offset_s, self.score, self.scientific_name)
