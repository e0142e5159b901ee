"""The count that ends a run: what was read, what was left out, and why."""

from dataclasses import dataclass, field

from earmark.support.folders import Listing, left_out_text
from earmark.support.names import counted, duration_text
from earmark.survey.work import Outcome


@dataclass
class Tally:
    listing: Listing
    errors: list[str] = field(default_factory=list)
    read: int = 0
    length_s: float = 0.0
    warned: int = 0
    undated: int = 0
    soundless: int = 0
    with_speech: int = 0
    clips_withheld: int = 0

    def add(self, outcome: Outcome) -> None:
        if outcome.error:
            self.errors.append(outcome.error)
        elif outcome.is_soundless:
            self.soundless += 1
        else:
            self.read += 1
            self.length_s += outcome.length_s
            self.warned += bool(outcome.warnings)
            self.undated += not outcome.start
            self.with_speech += bool(outcome.speech_s)
            self.clips_withheld += outcome.clips_withheld

    def privacy_note(self, has_clips: bool, has_report: bool) -> str:
        done = [f"withheld {counted(self.clips_withheld, 'clip')}"] if has_clips else []
        done += ["silenced the speech in the report"] if has_report else []
        return (
            f"There is speech in {counted(self.with_speech, 'recording')}, so Earmark "
            f"{' and '.join(done)}. To keep it, give --keep-speech."
        )

    def summary(self) -> str:
        text = f"Read {counted(self.read, 'recording')}, {duration_text(self.length_s)} in all"
        text += f", {self.warned:,} with warnings." if self.warned else "."
        if self.errors:
            total = counted(self.read + len(self.errors), "recording")
            text += f" {len(self.errors):,} of {total} could not be read."
        soundless = [f"{counted(self.soundless, 'video')} with no sound"] if self.soundless else []
        return text + left_out_text(soundless + self.listing.left_out())


def undated_warning(undated: int, total: int) -> str:
    return (
        f"Warning: The start of {undated:,} of {counted(total, 'recording')} is unknown. "
        "If their names give it, say how with --name-format."
    )
