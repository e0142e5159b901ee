import pytest

from helpers import assert_refused, earmark, table_events

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run --input a.wav --input b.wav", "--input"),
        ("detect a.wav -o a.tsv --output=b.tsv", "--output"),
        ("-v detect -j1 a.wav -j2", "--jobs"),
        ("detect a.wav --threshold dog=0.5 --threshold dog.threshold=0.6", "threshold of dog"),
        ("evaluate a.tsv b.tsv --collar 1 --collar 2", "--collar"),
        ("fleet devices --db sqlite:///a.db --db sqlite:///b.db", "--db"),
    ],
)
def test_a_second_value_is_refused_in_every_command(tmp_path, command, words):
    assert_refused(earmark(*command.split(), cwd=tmp_path), 2, words, "more than once")
    assert list(tmp_path.iterdir()) == []


def test_classes_add_up_and_the_same_value_may_be_repeated(scene_wav):
    result = earmark("detect", scene_wav, "--classes=siren", "--classes=horn", "-j1", "-j1")
    assert [event.label for event in table_events(result.stdout)] == ["siren", "horn"]
