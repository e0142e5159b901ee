"""`--meter`: the input level and the class scores, at the foot of the terminal."""

import heapq
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from earmark.device.input_health import InputHealth
from earmark.device.levels import InputLevels
from earmark.errors import SettingError
from earmark.messages.health import InputReport

_FLOOR_DBFS = -80
_REDRAW_S = 0.1
_NAME_WIDTH = 14
_MOST_CLASSES = 16
_SAVE_CURSOR, _RESTORE_CURSOR = "\x1b7", "\x1b8"


def meter_lines(inputs: Sequence[InputHealth], columns: int, rows: int) -> list[str]:
    """Each input has an equal share of the rows. If its classes do not fit, the highest show."""
    lines, room = [], min(max(0, rows // len(inputs) - 1), _MOST_CLASSES)
    for each in inputs:
        report = each.report()
        scores = {label: x for detector in each.detectors for label, x in detector.scores().items()}
        if len(scores) > room:
            scores = dict(heapq.nlargest(room, scores.items(), key=lambda pair: pair[1]))
        title = report.input if len(inputs) > 1 else "level"
        lines += _lines_of(title, report, _remarks(each.levels), scores, columns)
    return lines[:rows]


def _remarks(levels: InputLevels) -> str:
    """They keep their width, so that the bars do."""
    clips, calibration_db = " clips" if levels.is_clipping else "", levels.calibration_db
    if calibration_db is None:
        return f"{clips:6}"
    level_db = levels.weighted_level()
    weighted = "" if level_db is None else f", {level_db + calibration_db:.0f} dB(A)"
    return f"{weighted + clips:17}"


def _lines_of(
    title: str, health: InputReport, remarks: str, scores: dict[str, float], columns: int
) -> list[str]:
    width = max(1, min(50, columns - _NAME_WIDTH - 12 - len(remarks)))

    def line(name: str, share: float, text: str) -> str:
        filled = round(min(max(share, 0), 1) * width)
        name = "".join(c if c.isprintable() else "?" for c in name[:_NAME_WIDTH])
        return f"{name:<{_NAME_WIDTH}} {'#' * filled:.<{width}} {text}"[:columns]

    level = health.input_level_dbfs
    if level is None:
        top = line(title, 0, "no signal" if health.healthy else health.state)
    else:
        top = line(title, 1 - level / _FLOOR_DBFS, f"{level:.0f} dBFS{remarks.rstrip()}")
    return [top, *(line(label, score, f"{score:.2f}") for label, score in scores.items())]


@contextmanager
def show_meter(inputs: Sequence[InputHealth]) -> Iterator[None]:
    """The rest of the screen goes on scrolling above it."""
    if not sys.stderr.isatty():
        raise SettingError("--meter needs a terminal", "Leave it out, or do not redirect errors.")
    # Its own descriptor, as standard error is briefly redirected while ALSA starts.
    terminal = os.dup(sys.stderr.fileno())
    done = threading.Event()

    def draw() -> None:
        reserved = None
        while True:
            size = os.get_terminal_size(terminal)
            columns, rows = size.columns or 80, size.lines or 24
            lines = meter_lines(inputs, columns, max(1, rows - 3))
            last_free_row = rows - len(lines)
            text = _SAVE_CURSOR
            if reserved != (rows, last_free_row):
                reserved = (rows, last_free_row)
                text = "\n" * len(lines) + f"\x1b[{len(lines)}A{text}\x1b[1;{last_free_row}r"
            for row, line in enumerate(lines, start=last_free_row + 1):
                text += f"\x1b[{row};1H\x1b[2K{line}"
            os.write(terminal, (text + _RESTORE_CURSOR).encode())
            if done.wait(_REDRAW_S):
                os.write(terminal, f"{_SAVE_CURSOR}\x1b[r{_RESTORE_CURSOR}\x1b[J".encode())
                return

    drawer = threading.Thread(target=draw, name="meter", daemon=True)
    drawer.start()
    try:
        yield
    finally:
        done.set()
        drawer.join(1)
