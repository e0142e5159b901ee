import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.errors import DataError
from earmark.events import Event
from earmark.tables.labels import read_labels, tidy_label
from earmark.tables.review import HEADER, Reviewed, is_review_table, read_review, review_lines
from earmark_export.data.catalogue import find_clips
from earmark_export.scoring.pairing import pair_tables

DOG, CAT, OWL = Event("dog", 1, 2, 0.9), Event("dog", 3, 4, 0.5), Event("dog", 5, 6, 0.7)
REVIEWED = [
    Reviewed(DOG, "confirmed"),
    Reviewed(CAT, "rejected", CAT),
    Reviewed(Event("owl", 5, 6.5, 0.7), "corrected", OWL),
]
DETECTED = "filename\tonset\toffset\tevent_label\tscore\n" + "".join(
    f"{name}\t{e.onset_s}\t{e.offset_s}\tdog\t{e.score}\n"
    for name, events in (("a.wav", (DOG, CAT, OWL)), ("b.wav", (DOG,)))
    for e in events
)
LABELS = st.text(st.characters(exclude_categories=["Cs"]), max_size=20).map(tidy_label).filter(bool)


@given(LABELS.filter(lambda label: label[0] != "'"), st.integers(0, 10**9), st.booleans())
def test_any_label_reads_back(tmp_path_factory, label, onset_us, is_rejected):
    path, event = (
        tmp_path_factory.mktemp("r") / "r.tsv",
        Event(label, onset_us / 1e6, 1_000.5, 0.25),
    )
    written = Reviewed(event, "rejected", event) if is_rejected else Reviewed(event)
    path.write_text(HEADER + review_lines("=a.wav", [written]) + review_lines("b.wav", []))
    assert read_review(path) == {"=a.wav": [written], "b.wav": []}
    assert read_labels(path) == {"=a.wav": [event] * (not is_rejected), "b.wav": []}


@pytest.fixture
def folder(tmp_path, scene_wav):
    for name in ("a.wav", "b.wav"):
        shutil.copy(scene_wav, tmp_path / name)
    (tmp_path / "found.tsv").write_text(DETECTED)
    (tmp_path / "review.tsv").write_text(HEADER + review_lines("a.wav", REVIEWED))
    return tmp_path


def test_it_takes_the_place_of_the_detections_that_it_corrects(folder):
    assert [is_review_table(folder / name) for name in ("found.tsv", "review.tsv")] == [False, True]
    trained = [(x.path.name, e.label) for x in find_clips(folder) for e in x.events]
    assert sorted(trained) == [("a.wav", "dog"), ("a.wav", "owl"), ("b.wav", "dog")]
    paired = pair_tables(folder, folder / "found.tsv")
    assert paired.reference == [[DOG, REVIEWED[2].event], [DOG]]
    assert paired.estimate == [[DOG, CAT, OWL], [DOG]]


def test_two_reviews_of_a_recording_are_refused(folder):
    shutil.copy(folder / "review.tsv", folder / "review (1).tsv")
    with pytest.raises(DataError, match="both reviews of a"):
        find_clips(folder)


def test_a_row_rejected_in_a_spreadsheet_is_rejected(folder):
    path = folder / "review.tsv"
    path.write_text(path.read_text().replace("confirmed", "Rejected"))
    assert read_labels(path) == {"a.wav": [REVIEWED[2].event]}
    assert read_review(path)["a.wav"][0].review == "rejected"


@pytest.mark.parametrize(
    ("old", "new", "words"), [("\t1\n", "\t2\n", "Upgrade"), ("confirmed", "ok", "Line 2")]
)
def test_what_it_cannot_read(folder, old, new, words):
    path = folder / "review.tsv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(DataError, match=words):
        read_review(path)


def test_another_tables_own_review_column_drops_no_row(tmp_path):
    path = tmp_path / "own.csv"
    path.write_text("filename,onset,offset,label,review\na.wav,1,2,dog,rejected\n")
    assert read_labels(path) == {"a.wav": [Event("dog", 1, 2)]}
