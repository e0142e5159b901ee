import csv
import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.errors import DataError
from earmark.events import Event
from earmark.tables.text import read_table
from earmark.tables.writing import FORMATS, Recording

NAMES = st.text("ab =+-@\t\r\n,\"';é", min_size=1)


def table(kind, name, label):
    recording = Recording(name, [Event(label, 1, 2.5, 0.75)], (125, 7_500))
    return FORMATS[kind].header + FORMATS[kind].rows(recording)


@given(st.sampled_from([("tsv", "\t"), ("csv", ",")]), NAMES, NAMES)
def test_any_name_stays_one_cell_of_text(kind, name, label):
    _, row = csv.reader(io.StringIO(table(kind[0], name, label), newline=""), delimiter=kind[1])
    assert row[1:3] == ["1.000", "2.500"]
    for cell, original in ((row[0], name), (row[3], label)):
        assert cell in (original, f"'{original}")
        assert cell == "-" or cell.lstrip(" ")[:1] not in tuple("=+-@")


@given(NAMES, NAMES)
def test_the_other_formats_keep_their_shape(name, label):
    assert json.loads(table("jsonl", name, label))["event_label"] == label
    assert [len(line.split("\t")) for line in table("audacity", name, label).splitlines()] == [3]
    assert [len(line.split("\t")) for line in table("raven", name, label).splitlines()] == [12, 12]


@pytest.mark.parametrize(
    "content",
    [
        'path,label\n"a,é",dog\n'.encode(),
        "sep=;\r\nPath;Label;\r\na,é; dog ;\r\n;;\r\n".encode("utf-8-sig"),
        "label\tpath\rdog\ta,é".encode("utf-16"),
        "\ufefflabel\tpath\ndog\ta,é".encode("utf-16-be"),
    ],
)
def test_a_table_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    ((_, row),) = read_table(tmp_path / "a.csv", ("path", "label"))
    assert (row["path"], row["label"]) == ("a,é", "dog")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"a,dog", "no header"), (b"path,label\na,b,c", "Line 2"), (b"path,label\n\xe9,b", "UTF-8")],
)
def test_a_wrong_table_is_refused(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_table(tmp_path / "a.csv", ("path", "label"))
