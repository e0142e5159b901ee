"""Numbers the squares of the Web Mercator map, so that those within a larger square are a range.

Level 0 is the whole world, and each level cuts a square into four. An area is one square, named by
its quadkey: a digit from 0 to 3 for each level. A cell is a square of the last level, by number.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

LEVELS = 24  # a cell is 2.4 m wide at the equator
AREA_PATTERN = f"[0-3]{{1,{LEVELS}}}"
_LAST_LATITUDE = 85.051129  # the map ends here, and places nearer a pole lie on its edge


class Box(NamedTuple):
    """These are degrees. As in GeoJSON, `west` is greater than `east` across the date line."""

    west: float
    south: float
    east: float
    north: float


WORLD = Box(-180, -90, 180, 90)


def project(latitude: float, longitude: float) -> tuple[float, float]:
    """Returns how far east and south a place is on the map, each from 0 to 1."""
    radians = math.radians(min(max(latitude, -_LAST_LATITUDE), _LAST_LATITUDE))
    return longitude / 360 + 0.5, 0.5 - math.asinh(math.tan(radians)) / math.tau


def _column_and_row(latitude: float, longitude: float, level: int) -> tuple[int, int]:
    side = 1 << level
    column, row = (min(max(int(x * side), 0), side - 1) for x in project(latitude, longitude))
    return column, row


def _number(column: int, row: int) -> int:
    # Reading binary digits in base 4 puts a zero between each two bits.
    return int(f"{column:b}", 4) + 2 * int(f"{row:b}", 4)


def cell_of(latitude: float, longitude: float) -> int:
    return _number(*_column_and_row(latitude, longitude, LEVELS))


def shift(level: int) -> int:
    """Returns how many bits a cell's number has beyond that of its square of this level."""
    return 2 * (LEVELS - level)


def area_name(number: int, level: int) -> str:
    return "".join(str(number >> 2 * digit & 3) for digit in reversed(range(level)))


def box_of(number: int, level: int) -> Box:
    bits = f"{number:0{2 * level}b}"
    column, row, side = int(bits[1::2], 2), int(bits[::2], 2), 1 << level
    west, east = (360 * x / side - 180 for x in (column, column + 1))
    south, north = (
        math.degrees(math.atan(math.sinh(math.tau * (0.5 - y / side)))) for y in (row + 1, row)
    )
    return Box(west, south, east, north)


def _columns_and_rows(box: Box, level: int) -> tuple[range, range]:
    """Across the date line, the columns are counted on beyond the last."""
    left, top = _column_and_row(box.north, box.west, level)
    right, bottom = _column_and_row(box.south, box.east, level)
    return range(left, right + 1 + ((box.west > box.east) << level)), range(top, bottom + 1)


def finest_level(box: Box, most_across: int) -> int:
    """Returns the last level at which the box spans at most so many squares each way."""
    return next(
        level
        for level in range(LEVELS, 0, -1)
        if max(map(len, _columns_and_rows(box, level))) <= most_across
    )


def areas_over(box: Box, level: int) -> list[str]:
    columns, rows = _columns_and_rows(box, level)
    numbers = {_number(column % (1 << level), row) for column in columns for row in rows}
    return [area_name(number, level) for number in sorted(numbers)]


def ranges(areas: Iterable[str], level: int = LEVELS) -> list[tuple[int, int]]:
    """Returns the first and last numbers of each run of this level's squares in the areas."""
    runs: list[tuple[int, int]] = []
    for area in sorted(areas):
        first, last = (int(area[:level].ljust(level, digit), 4) for digit in "03")
        if runs and first <= runs[-1][1] + 1:
            runs[-1] = (runs[-1][0], max(last, runs[-1][1]))
        else:
            runs.append((first, last))
    return runs


def enclosing(boxes: Iterable[Box]) -> Box | None:
    """Returns the narrowest box around boxes that do not themselves cross the date line."""
    ordered = sorted(boxes)
    if not ordered:
        return None
    west, east = ordered[0].west, max(box.east for box in ordered)
    widest_gap, reached = 360 - (east - west), ordered[0].east
    for box in ordered[1:]:
        if box.west - reached > widest_gap:
            widest_gap, west, east = box.west - reached, box.west, reached
        reached = max(reached, box.east)
    return Box(west, min(box.south for box in ordered), east, max(box.north for box in ordered))
