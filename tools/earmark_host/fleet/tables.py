"""Prints the database's rows in the formats that `earmark detect` has, and in GeoJSON."""

import json
from collections.abc import Iterable, Iterator
from datetime import datetime

from earmark.events import Event
from earmark.tables.writing import BYTE_ORDER_MARK, FORMATS, Recording, as_text, delimited
from earmark_host.fleet.queries import Row
from earmark_host.fleet.settings_text import describe_settings

# By field, its column's name in Raven.
_WHEREABOUTS = {
    "latitude": "Latitude",
    "longitude": "Longitude",
    "bearing_deg": "Bearing (deg)",
    "side": "Side",
}
EVENT_COLUMNS = (
    "device",
    "id",
    "label",
    "onset",
    "offset",
    "score",
    "model",
    "clock_synced",
    "clip",
    "words",
    "input",
    "scientific_name",
    *_WHEREABOUTS,
)
# Health's counts of what a device has dropped, by accident or by its settings.
_DROPPED = (
    *("outbox_lost", "clips_lost", "alerts_lost", "overruns", "lost_audio_s"),
    *("clips_withheld", "clips_expired"),
)
DEVICE_COLUMNS = (
    *("device", "states", "last_seen", "model", "input_level_dbfs", "outbox_depth", "problems"),
    *("settings_change", "model_change", *_DROPPED),
    *("version", "model_sha256", "differs", "certificate_expires", "settings"),
)


def flat_event(row: Row) -> Row:
    segments = row["timeline"]["segments"] if row["timeline"] else []
    return row | {"words": " ".join(filter(None, (segment.get("text") for segment in segments)))}


def flat_device(row: Row) -> Row:
    health = dict.fromkeys(_DROPPED, 0) | row["health"] if row["health"] else {}
    changes = {
        name: row[name] and f"{row[name]['outcome']} {row[name]['detail']}".strip()
        for name in ("settings_change", "model_change")
    }
    # The detail of applied settings is the name of the model, which reads as a deployment.
    if row["settings_change"] and row["settings_change"]["outcome"] == "applied":
        changes["settings_change"] = "applied"
    texts = {
        "states": ", ".join(row["states"]),
        "differs": ", ".join(row["differs"]),
        "problems": " ".join(health.get("problems", [])),
        "settings": describe_settings(health.get("settings")),
    }
    return health | row | changes | texts


def json_lines(rows: Iterable[Row]) -> Iterator[str]:
    return (json.dumps(row) + "\n" for row in rows)


def geojson_lines(rows: Iterable[Row]) -> Iterator[str]:
    """Yields one FeatureCollection of RFC 7946. An event without a place has a null geometry."""
    yield '{"type": "FeatureCollection", "features": ['
    for number, row in enumerate(map(flat_event, rows)):
        position = [row["longitude"], row["latitude"]]
        feature = {
            "type": "Feature",
            "id": f"{row['device']}/{row['id']}",
            "geometry": None if None in position else {"type": "Point", "coordinates": position},
            "properties": {column: row[column] for column in EVENT_COLUMNS},
        }
        yield (",\n" if number else "\n") + json.dumps(feature)
    yield "\n]}\n"


def table_lines(rows: Iterable[Row], columns: tuple[str, ...], format_name: str) -> Iterator[str]:
    def cell(value: object) -> object:
        if isinstance(value, str):
            # Devices write these, and a terminal would obey an escape code.
            return as_text("".join(letter if letter.isprintable() else " " for letter in value))
        return str(value).lower() if isinstance(value, bool) else value

    delimiter = "\t" if format_name == "tsv" else ","
    yield BYTE_ORDER_MARK * (format_name == "excel") + delimited([columns], delimiter)
    for row in rows:
        yield delimited([[cell(row.get(column)) for column in columns]], delimiter)


def label_lines(rows: Iterable[Row], format_name: str, origin_ms: int | None) -> Iterator[str]:
    """Audacity's or Raven's, in seconds from `origin_ms`, or else from the first onset."""
    events, origin_s = [], None if origin_ms is None else origin_ms / 1_000
    whereabouts = []
    for row in rows:
        whereabouts.append(["" if row[x] is None else str(row[x]) for x in _WHEREABOUTS])
        onset_s, offset_s = (
            datetime.fromisoformat(row[x] or row["onset"]).timestamp() for x in ("onset", "offset")
        )
        origin_s = onset_s if origin_s is None else origin_s
        events.append(Event(row["label"], onset_s - origin_s, offset_s - origin_s, row["score"]))
    table = FORMATS[format_name]
    text = table.header + table.rows(Recording("", events, (0, 8_000)))
    # Raven shows any further column, but Audacity's labels have no room for one.
    if format_name == "raven" and any(map(any, whereabouts)):
        lines = zip(text.splitlines(), [list(_WHEREABOUTS.values()), *whereabouts], strict=True)
        text = "".join("\t".join([line, *cells]) + "\n" for line, cells in lines)
    yield text
