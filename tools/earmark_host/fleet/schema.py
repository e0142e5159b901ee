"""The fleet database's tables, in SQL that SQLite and PostgreSQL share. Times are Unix ms."""

HOUR_MS = 3_600_000
HOURLY_VERSION = 5  # the first with hourly sums, hourly health and the times of losses
PLACES_VERSION = 6  # the first with places and directions
# Whether an event ends in a later hour than it begins. A query must have these very words to use
# their index. PostgreSQL expects few rows to pass an `=`, but would read the whole table for a `>`.
CROSSES_HOURS = "CASE WHEN offset_ms / 3600000 > onset_ms / 3600000 THEN 1 ELSE 0 END = 1"

# Migration n takes a database from version n to n + 1. A released one must never change.
MIGRATIONS: list[tuple[str, ...]] = [
    (
        """CREATE TABLE events (
            device TEXT NOT NULL, id TEXT NOT NULL, label TEXT NOT NULL,
            score DOUBLE PRECISION NOT NULL, onset_ms BIGINT NOT NULL, offset_ms BIGINT,
            model TEXT NOT NULL, clock_synced INTEGER NOT NULL, clip TEXT,
            received_ms BIGINT NOT NULL, PRIMARY KEY (device, id))""",
        "CREATE INDEX events_by_onset ON events (onset_ms)",
        "CREATE INDEX events_by_device ON events (device, onset_ms)",
        "CREATE INDEX events_by_label ON events (label, onset_ms)",
        "CREATE INDEX events_by_arrival ON events (received_ms)",
        "CREATE TABLE labels (label TEXT PRIMARY KEY)",
        """CREATE TABLE devices (
            device TEXT PRIMARY KEY, seen_ms BIGINT NOT NULL, status TEXT, health TEXT,
            deaf INTEGER NOT NULL DEFAULT 0, backlog INTEGER NOT NULL DEFAULT 0,
            clock_not_set INTEGER NOT NULL DEFAULT 0)""",
        """CREATE TABLE results (
            device TEXT NOT NULL, id TEXT NOT NULL, timeline TEXT NOT NULL,
            PRIMARY KEY (device, id))""",
        """CREATE TABLE changes (
            device TEXT NOT NULL, kind TEXT NOT NULL, report TEXT NOT NULL,
            PRIMARY KEY (device, kind))""",
        "CREATE TABLE counts (name TEXT PRIMARY KEY, total BIGINT NOT NULL)",
    ),
    (
        "ALTER TABLE events ADD COLUMN input TEXT",
        "ALTER TABLE events ADD COLUMN scientific_name TEXT",
    ),
    (
        # The chart of time active then reads the index alone.
        "CREATE INDEX events_by_label_and_span ON events (label, onset_ms, offset_ms)",
        "DROP INDEX events_by_label",
    ),
    (
        "ALTER TABLE devices ADD COLUMN offline_after_ms BIGINT",
        "ALTER TABLE devices ADD COLUMN has_problem INTEGER",
    ),
    (
        # Of the events that have ended, by the hour of their onset, counted from 1970.
        # `active_ms` leaves out those that cross into another hour.
        """CREATE TABLE hourly_events (
            hour BIGINT NOT NULL, label TEXT NOT NULL, input TEXT NOT NULL,
            events BIGINT NOT NULL, active_ms BIGINT NOT NULL, PRIMARY KEY (hour, label, input))""",
        f"""INSERT INTO hourly_events SELECT onset_ms / 3600000, label, COALESCE(input, ''),
            COUNT(*), SUM(CASE WHEN {CROSSES_HOURS} THEN 0 ELSE offset_ms - onset_ms END)
            FROM events WHERE offset_ms IS NOT NULL GROUP BY 1, 2, 3""",
        f"CREATE INDEX events_across_hours ON events (onset_ms) WHERE {CROSSES_HOURS}",
        "CREATE INDEX events_without_end ON events (onset_ms) WHERE offset_ms IS NULL",
        "CREATE INDEX events_by_input ON events (input, onset_ms) WHERE input IS NOT NULL",
        # `minutes` has a bit for each minute with a report, and `troubles` one for each kind.
        """CREATE TABLE hourly_health (
            device TEXT NOT NULL, hour BIGINT NOT NULL, minutes BIGINT NOT NULL,
            troubles BIGINT NOT NULL, level_dbfs BIGINT, load_percent BIGINT, waiting BIGINT,
            PRIMARY KEY (device, hour))""",
        "CREATE INDEX hourly_health_by_hour ON hourly_health (hour)",
        """CREATE TABLE losses (
            device TEXT NOT NULL, kind TEXT NOT NULL, total BIGINT NOT NULL,
            rose_ms BIGINT NOT NULL, PRIMARY KEY (device, kind))""",
    ),
    (
        "ALTER TABLE events ADD COLUMN latitude DOUBLE PRECISION",
        "ALTER TABLE events ADD COLUMN longitude DOUBLE PRECISION",
        "ALTER TABLE events ADD COLUMN bearing_deg DOUBLE PRECISION",
        "ALTER TABLE events ADD COLUMN side TEXT",
        "ALTER TABLE events ADD COLUMN cell BIGINT",  # the place, as grid.py numbers it
        # The map then reads the index alone.
        """CREATE INDEX events_by_cell ON events (cell, onset_ms, label, input, latitude, longitude)
            WHERE cell IS NOT NULL""",
        # Of the events that have ended. The last two add up millionths of a degree.
        """CREATE TABLE place_sums (
            level INTEGER NOT NULL, square BIGINT NOT NULL, label TEXT NOT NULL,
            input TEXT NOT NULL, events BIGINT NOT NULL, latitudes BIGINT NOT NULL,
            longitudes BIGINT NOT NULL, PRIMARY KEY (level, square, label, input))""",
    ),
]
