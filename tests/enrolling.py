"""Ways to run a fleet's commands so that they are refused or interrupted."""

import csv
import io
import itertools
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from click.testing import CliRunner

from earmark.errors import EarmarkError
from earmark_host.commands.fleet import fleet
from helpers import invoke


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def listed():
    rows = csv.DictReader(io.StringIO(invoke(fleet, "list", "--format=csv")))
    return {row["name"]: row for row in rows}


def devices():
    return {name: row["groups"] for name, row in listed().items() if row["role"] == "device"}


def refused(folder, words, command, *arguments):
    before = contents(folder)
    with pytest.raises(EarmarkError, match=words):
        invoke(command, *arguments)
    assert contents(folder) == before


def in_days(days):
    return (datetime.now(UTC) + timedelta(days=days)).date().isoformat()


def interrupted_runs(monkeypatch, *arguments, command=fleet):
    """Stops the command before its first file, then its second and so on, and yields each time."""
    rename = Path.replace
    for allowed in itertools.count():
        calls = itertools.count()

        def failing(source, target, calls=calls, allowed=allowed):
            if next(calls) >= allowed:
                raise KeyboardInterrupt
            return rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", failing)
            patch.setattr(os, "fsync", lambda _: None)
            result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
        if result.exit_code == 0:
            return
        yield
