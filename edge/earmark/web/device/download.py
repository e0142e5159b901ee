"""The marks as a ZIP: a list of them all, and a folder of their clips, review table and lesson."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace

import soundfile

from earmark.delivery.history import PLACE_COLUMNS
from earmark.detectors import lesson
from earmark.events import Event
from earmark.messages.common import timestamp
from earmark.tables import review
from earmark.tables.review import Reviewed, review_lines
from earmark.tables.writing import BYTE_ORDER_MARK, as_text, delimited
from earmark.web.device.marks import FOLDER_NAME, Marked, Marks

_LIST_NAME = "every-mark.csv"
_LIST_COLUMNS = (
    *("onset", "length", "input", "label", "score", "mark", "true_label", "clip"),
    *PLACE_COLUMNS,
)


class _Pipe(io.BytesIO):
    """Hands on what a ZipFile writes, so that no more than a clip is ever held."""

    def seek(self, *_: int) -> int:
        raise OSError

    def tell(self) -> int:
        raise OSError

    def take(self) -> bytes:
        written = self.getvalue()
        super().seek(0)
        self.truncate()
        return written


def zipped_marks(marks: Marks, marked: Sequence[Marked]) -> Iterator[bytes]:
    """The review table leaves out marks that have no clip, since training reads all it names."""
    pipe, table = _Pipe(), review.HEADER
    trained = {x.true_label or x.label for x in marked if x.is_right or x.true_label}
    with zipfile.ZipFile(pipe, "w") as archive:
        for each in marked:
            if not (path := marks.find_clip(each.clip)):
                continue
            try:
                content = path.read_bytes()
                length_s = soundfile.info(io.BytesIO(content)).duration
            except (OSError, soundfile.LibsndfileError):
                continue
            archive.writestr(f"{FOLDER_NAME}/{path.name}", content)
            # Training takes what a table leaves out for absent: a smoke alarm that was marked as
            # no horn would also be learned as no alarm.
            others = [
                Reviewed(within, "confirmed" if is_checked else "unchecked")
                for event, is_checked in marks.others_in_clip(each, length_s)
                if event.label in trained
                and (within := _within_clip(event, length_s)).onset_s < within.offset_s
            ]
            table += review_lines(path.name, [_own_row(each, length_s), *others])
            yield pipe.take()
        archive.writestr(_LIST_NAME, _listed(marks, marked))
        examples = [example for each in marked for example in each.examples()]
        archive.writestr(f"{FOLDER_NAME}/{review.FILE_NAME}", table)
        archive.writestr(f"{FOLDER_NAME}/{lesson.FILE_NAME}", lesson.encode_lesson(examples))
    yield pipe.take()


def _listed(marks: Marks, marked: Sequence[Marked]) -> str:
    rows = [
        (
            *(timestamp(x.onset_ms / 1_000), x.length_s, as_text(x.input or ""), as_text(x.label)),
            *(x.score, "right" if x.is_right else "wrong", as_text(x.true_label or "")),
            f"{FOLDER_NAME}/{path.name}" if (path := marks.find_clip(x.clip)) else "",
            *("" if (cell := getattr(x, name)) is None else cell for name in PLACE_COLUMNS),
        )
        for x in sorted(marked, key=lambda x: x.onset_ms)
    ]
    return BYTE_ORDER_MARK + delimited([_LIST_COLUMNS, *rows], ",")


def _own_row(marked: Marked, clip_s: float) -> Reviewed:
    onset_s = marked.clip_onset_s or 0.0
    event = Event(marked.label, onset_s, onset_s + marked.length_s, marked.score)
    detected = _within_clip(event, clip_s)
    if marked.true_label:
        return Reviewed(replace(detected, label=marked.true_label), "corrected", detected)
    return Reviewed(detected, "confirmed" if marked.is_right else "rejected")


def _within_clip(event: Event, clip_s: float) -> Event:
    onset_s, offset_s = (round(min(max(x, 0), clip_s), 3) for x in (event.onset_s, event.offset_s))
    return replace(event, onset_s=onset_s, offset_s=offset_s)
