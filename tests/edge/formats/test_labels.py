import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.errors import DataError
from earmark.events import Event
from earmark.formats.labels import NameIndex, read_labels
from earmark.formats.tables import FORMATS, Recording

OWL, FOX = Event("tawny owl", 1.5, 2.25), Event("fox", 61.5, 63)
RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)"


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "t.txt").write_bytes(text.encode(encoding))
    return read_labels(tmp_path / "t.txt", **options)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\t2.25\ttawny owl\n61.5\t63\tfox\n",
        "1,500000\t2,250000\ttawny owl\n\\\t200,0\t900,0\n61,5\t63,0\tfox\n\\\t-1\t900\n",
        "1.5 2.25 tawny owl\n61.5 63 fox",
        "Start;End;Label\n1,5;2,25;tawny owl\n1:01,5;0:01:03;fox\n;;\n",
        "start_time,duration,class\n1.5,0.75,tawny owl\n61.5,1.5,fox\n",
        f"{RAVEN}\tWho\n1\tWaveform 1\t1\t1.5\t2.25\t\n1\tSpectrogram 1\t1\t1.5\t2.25\ttawny owl\n"
        "2\tWaveform 1\t1\t61.5\t63\tfox\n2\tSpectrogram 1\t1\t61.5\t63\tfox\n",
    ],
)
def test_tables_of_one_recording(tmp_path, text):
    assert read(tmp_path, text) == {"": [OWL, FOX]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "FileName;Onset;OFFSET;Event Label\r\né.wav;1,5;2,25;tawny owl\r\nb.wav;61,5;63;fox\r\n",
        'sep=,\n"é.wav","1,5","2,25","tawny owl"\nb.wav,61.5,63,fox\n',
        "é.wav\tstreet\t1.5\t2.25\ttawny owl\tmixture\nb.wav\tstreet\t61.5\t63\tfox\tmixture\n",
        f"{RAVEN}\tBegin File\tEnd File\tFile Offset (s)\tSpecies\n"
        "1\tSpectrogram 1\t1\t1.5\t2.25\té.wav\té.wav\t1.5\ttawny owl\n"
        "2\tSpectrogram 1\t1\t661.5\t663\tb.wav\tc.wav\t61.5\tfox\n",
    ],
)
def test_tables_of_several_recordings(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == {"é.wav": [OWL], "b.wav": [FOX]}


def test_points_bare_labels_and_quiet_recordings(tmp_path):
    assert read(tmp_path, "2\t2\tclick\n3\t4\t\n")[""] == [
        Event("click", 2, 2),
        Event("unlabelled", 3, 4),
    ]
    assert read(tmp_path, "quiet.wav\nb.wav\t61.5\t63\tfox\n") == {"quiet.wav": [], "b.wav": [FOX]}
    assert read(tmp_path, "\n") == {}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1\t2\ta\n5\t4\tb\n", "Line 2 .* ends before"),
        ("1\t2\ta\nnan\t4\tb\n", "Line 2 .* onset 'nan'"),
        ("onset,offset,label\n-1,2,a\n", "onset '-1'"),
        ("onset,offset,label\n1,1e99,a\n", "offset"),
        ("#DIV/0!\t2\ta\n1\t2\ta\n", "Line 1"),
        ("file,onset,offset,label\nTotal,1,2,\n", "no label"),
        ("Notes from the field", "not a label table"),
        (f"{RAVEN}\tWho\tWhy\n1\tS\t1\t1\t2\ta\tb\n", "--label-column"),
        (
            f"{RAVEN}\tBegin File\tTag\n1\tS\t1\t1\t2\ta.wav\tx\n2\tS\t1\t9\t9\tb.wav\tx\n",
            "File Offset",
        ),
    ],
)
def test_faults_are_named(tmp_path, text, words):
    with pytest.raises(DataError, match=words):
        read(tmp_path, text)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("label", ["=1+1", "<b>", "a/#", "x,y;z", "12", 'say "no" twice'])
def test_what_is_written_is_read_back(tmp_path, kind, label):
    events, table = [Event(label, 0.25, 1.5)], FORMATS[kind]
    labels = read(tmp_path, table.header + table.rows(Recording("=é 1.wav", events, (0, 8_000))))
    assert labels == {"" if kind == "audacity" else "=é 1.wav": events}


@given(
    st.text('01.,;:\t\n\\"{}- eonstfla', max_size=40), st.sampled_from(["", "onset,offset,label\n"])
)
def test_any_text_is_read_or_refused(tmp_path_factory, text, header):
    try:
        labels = read(tmp_path_factory.getbasetemp(), header + text)
    except DataError:
        return
    assert all(0 <= e.onset_s <= e.offset_s and e.label for own in labels.values() for e in own)


def test_a_recording_is_found_by_what_is_left_of_its_name():
    index = NameIndex(["north/A.WAV", "south/a.wav", "site.1.flac", "b.wav"])
    assert index.find("C:/card/North/a.wav") == "north/A.WAV"
    assert [index.find(name) for name in ("site.1.wav", "b", "c.wav")] == [
        "site.1.flac",
        "b.wav",
        None,
    ]
    for table in ("b.txt", "labels/b_labels.txt", "b.wav.labels.txt", "B.Table.1.selections.txt"):
        assert index.find_for_table(table) == "b.wav"
    assert index.find_for_table("site.1.txt") == "site.1.flac"
    with pytest.raises(DataError, match="could mean"):
        index.find("a.wav")
