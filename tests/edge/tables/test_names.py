from pathlib import Path

import pytest

from earmark.tables.gather import pair_with_recordings, read_tables

CARD = ["north/A.WAV", "south/a.wav", "south/c.wav", "site.1.flac", "site.wav", "b.wav", "b.mp4"]


def paired(folder, tables, recordings=CARD):
    """`tables` has the names that each one writes, or none for Audacity's labels."""
    for table, names in tables.items():
        (folder / table).parent.mkdir(parents=True, exist_ok=True)
        (folder / table).write_text("".join(f"{x}\t1\t2\towl\n" for x in names) or "1\t2\towl\n")
    read = read_tables(folder, [folder / table for table in tables], None, strict=True)
    matches = pair_with_recordings(read, recordings)
    return [matches.keys.get(x, "in doubt" if x in matches.doubts else None) for x in read.mentions]


@pytest.mark.parametrize(
    ("table", "recording"),
    [
        *((name, "b.wav") for name in ("b.txt", "labels/b_labels.txt", "b.wav.labels.txt")),
        *((name, "b.wav") for name in ("B.Table.12.selections.txt", "out/b.BirdNET.results.r.csv")),
        ("b.checked.txt", "b.wav"),
        ("b.mp4.txt", "b.mp4"),
        ("site.1.txt", "site.1.flac"),
        ("site.2.txt", None),
        ("south/a.txt", "south/a.wav"),
        ("out/north/labels/a.txt", "north/A.WAV"),
        ("north/c.txt", None),
        ("south/b.txt", None),
        ("elsewhere/c.txt", "south/c.wav"),
        ("a.txt", "in doubt"),
    ],
)
def test_a_table_goes_by_its_own_name(tmp_path, table, recording):
    assert paired(tmp_path, {table: []}) == [recording]


@pytest.mark.parametrize(
    ("table", "written", "recording"),
    [
        ("t.tsv", "C:\\card\\North\\a.wav", "north/A.WAV"),
        ("t.tsv", "C:\\old\\c.wav", "south/c.wav"),
        ("t.tsv", "C:\\north\\c.wav", None),
        ("t.tsv", "audio/c", "south/c.wav"),
        ("t.tsv", "east/c.wav", None),
        ("t.tsv", "site.1.wav", "site.1.flac"),
        ("south/t.tsv", "a.wav", "south/a.wav"),
        ("south/t.tsv", "../north/a.wav", "north/A.WAV"),
        ("notes/t.tsv", "south/a.wav", "south/a.wav"),
        ("south/a.txt", "/gone/a.wav", "south/a.wav"),
        ("b.txt", "renamed.wav", "b.wav"),
    ],
)
def test_a_name_is_found_by_its_folders_first(tmp_path, table, written, recording):
    assert paired(tmp_path, {table: [written]}) == [recording]


def test_two_sites_never_share_a_recording(tmp_path):
    assert (
        paired(tmp_path, {"t.tsv": ["north/a.wav", "south/a.wav"]}, ["a.wav"]) == ["in doubt"] * 2
    )
    assert paired(tmp_path, {"t.tsv": ["a.wav", "south/a.wav"]}, ["a.wav"]) == ["a.wav", None]
    assert paired(tmp_path, {"north/a.txt": [], "south/a.txt": []}, ["south/a.wav"]) == [
        None,
        "south/a.wav",
    ]


def test_a_path_within_the_folder_counts_from_there(tmp_path):
    assert paired(
        tmp_path, {"t.tsv": [Path(tmp_path, "a.wav")]}, ["a.wav", f"{tmp_path.name}/a.wav"]
    ) == ["a.wav"]
