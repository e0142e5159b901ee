import itertools
import json
import os

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from earmark.cli.convert import convert
from earmark.cli.detect import detect
from earmark.cli.scores import scores as window_scores
from earmark.cli.search import search
from earmark.cli.summary import summary
from earmark.detectors import embedders
from earmark.errors import AudioError, DataError, DeliveryError, ModelError, SettingError
from earmark.inference.store import load_model
from earmark.survey.embeddings import Embedding, EmbeddingCache, Packed
from earmark.survey.ranking import Background, Ranker
from earmark.survey.runner import Workers
from earmark.survey.search import CardSearch, Example, default_model
from earmark.survey.work import Item
from earmark.web.review.edits import Edit, State
from earmark.web.review.folder import ReviewFolder
from helpers import invoke

RATE_HZ = 16_000
CALLS = {"a/0.wav": 1.0, "a/2.wav": 7.3, "b/5.wav": 9.6}  # their onsets


def hoot(pitch_hz):
    times_s = np.arange(RATE_HZ) / RATE_HZ
    return (
        0.1
        * np.hanning(RATE_HZ)
        * np.sin(2 * np.pi * pitch_hz * times_s + 3 * np.sin(60 * times_s))
    )


def write(path, length_s, seed, *sounds):
    samples = np.random.default_rng(seed).normal(0, 0.005, round(length_s * RATE_HZ))
    for onset_s, sound in sounds:
        samples[round(onset_s * RATE_HZ) :][: len(sound)] += sound
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE_HZ)


@pytest.fixture
def card(tmp_path):
    """Every recording has a louder sound of another kind too."""
    clicks = (
        0.3 * np.random.default_rng(0).normal(size=RATE_HZ) * (np.arange(RATE_HZ) % 2_000 < 200)
    )
    for number in range(6):
        name = f"{'ab'[number // 3]}/{number}.wav"
        calls = [(CALLS[name], hoot(800 + 10 * number))] if name in CALLS else []
        write(tmp_path / "card" / name, 11, number, (4.6, clicks), *calls)
    for number in range(2):
        write(tmp_path / "owl" / f"{number}.wav", 1.2, 10 + number, (0.1, hoot(790 + 50 * number)))
    return tmp_path / "card"


def found(card, *flags):
    text = invoke(search, card, "--like", card.parent / "owl", "--format=jsonl", "-j1", *flags)
    return list(map(json.loads, text.splitlines()))


def items_of(card):
    return [Item(x, x.relative_to(card).as_posix(), True) for x in sorted(card.rglob("*.wav"))]


def count_embedded(monkeypatch):
    names, embed = [], Embedding.__call__
    monkeypatch.setattr(
        Embedding, "__call__", lambda *given: names.append(given[1].name) or embed(*given)
    )
    return names


@pytest.mark.parametrize("model", ["general", pytest.param("birdnet", marks=pytest.mark.slow)])
def test_the_calls_come_first_with_their_times(card, model):
    rows = found(card, "--model", model, "--top", 8)
    assert {row["filename"] for row in rows[:3]} == CALLS.keys()
    assert all(x["onset"] < CALLS[x["filename"]] + 0.5 < x["offset"] <= 11 for x in rows[:3])
    scores = [row["score"] for row in rows]
    assert (len(rows), {row["event_label"] for row in rows}) == (8, {"owl"})
    assert scores == sorted(scores, reverse=True)
    assert 0 < scores[-1] < scores[2] < 1


def test_only_a_new_or_changed_recording_is_embedded_again(card, monkeypatch):
    first, embedded = found(card, "--model=general"), count_embedded(monkeypatch)
    assert (found(card, "--model=general"), embedded) == (first, [])
    write(card / "b/4.wav", 11, 4, (2.8, hoot(800)))
    os.utime(card / "b/4.wav", (1e9, 1e9))
    (card / "a/0.wav").unlink()
    rows = found(card, "--model=general")
    assert embedded == ["b/4.wav"]
    assert {row["filename"] for row in rows[:3]} == {"b/4.wav", "a/2.wav", "b/5.wav"}
    assert "a/0.wav" not in {row["filename"] for row in rows}
    assert default_model(items_of(card)).card.name == "general"
    assert default_model(items_of(card.parent / "owl")).card.name == "birdnet"


def test_an_interrupted_search_goes_on(card):
    next(CardSearch(items_of(card), load_model("general")).embed(Workers()))
    assert len(CardSearch(items_of(card), load_model("general")).missing) == 5


def test_a_bad_file_is_named_and_silence_never_matches(card):
    (card / "broken.wav").write_text("no audio")
    soundfile.write(card / "dead.wav", np.zeros(5 * RATE_HZ), RATE_HZ)
    write(card / "short.wav", 0.3, 0)
    flags = [str(card), f"--like={card.parent / 'owl'}", "--model=general", "-j1", "--label==1"]
    for _ in range(2):
        result = CliRunner().invoke(search, flags)
        header, *rows = (line.split("\t") for line in result.stdout.splitlines())
        assert (result.exit_code, "broken.wav" in result.stderr) == (1, True)
        assert header == ["filename", "onset", "offset", "event_label", "score", "search_rank"]
        assert {row[0] for row in rows} == {x.name for x in items_of(card)} - {
            "broken.wav",
            "dead.wav",
        }
        assert ["short.wav", "0.000", "0.300", "'=1"] in [row[:4] for row in rows]


def test_matches_overlap_neither_each_other_nor_the_examples(card):
    list((cards := CardSearch(items_of(card), load_model("general"))).embed(Workers()))
    matches = cards.rank([Example("a/0.wav", 1, 2)], [Example("b/3.wav", 4.6, 5.6)], 100)
    assert {x.name for x in matches[:2]} == {"a/2.wav", "b/5.wav"}
    spans = sorted([*(x[:3] for x in matches), ("a/0.wav", 1, 2), ("b/3.wav", 4.6, 5.6)])
    assert all(a[0] != b[0] or a[2] <= b[1] for a, b in itertools.pairwise(spans))


def test_the_best_are_the_same_however_few_candidates_are_held(card, monkeypatch):
    whole = found(card, "--model=general", "--top=5")
    monkeypatch.setattr("earmark.survey.search._LEAST_CANDIDATES", 1)
    assert found(card, "--model=general", "--top=5")[:3] == whole[:3]


def test_a_wrong_mark_lowers_its_like_and_spares_the_sound():
    rng = np.random.default_rng(0)
    shared, own, other = 3 * np.eye(16)[:3].repeat(4, axis=1)

    def heard(sound, count):
        return (rng.uniform(0.5, 1, (count, 64)) + sound).astype(np.float32)

    calls, mimics = heard(shared + own, 20), heard(2 * shared + other, 20)
    background = Background(Packed.of(np.concatenate([heard(0, 500), calls, mimics])))

    right = [heard(shared + own, 1) for _ in range(3)]

    def scores(wrong):
        ranker = Ranker(background, right, wrong, None)
        return np.array([ranker.scores(Packed.of(x)).mean() for x in (calls, mimics)])

    kept = scores([heard(2 * shared + other, 1) for _ in range(3)]) / scores([])
    assert kept[0] > 0.95
    assert kept[1] < 0.5


@given(st.lists(st.integers(0, 1_500), max_size=6))
def test_windows_cover_a_stream_however_it_is_cut(sizes):
    samples = np.arange(sum(sizes), dtype=np.float32)
    windows = list(embedders.windows_of(np.split(samples, np.cumsum(sizes, dtype=int)), 1_000))
    assert [len(x) for x in windows] == [1_000] * -(-len(samples) // 1_000)
    if len(samples) >= 1_000:
        starts = [min(1_000 * number, len(samples) - 1_000) for number in range(len(windows))]
        assert all(
            np.array_equal(x, samples[at:][:1_000]) for x, at in zip(windows, starts, strict=True)
        )


def test_the_floor_has_the_level_of_the_noise_and_not_of_the_call():
    sound = np.random.default_rng(0).normal(0, 0.01, 3 * RATE_HZ)
    sound[:RATE_HZ] += 5 * hoot(800)
    assert embedders.floor_noise(sound, RATE_HZ).std() == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize(
    ("length_s", "model", "error", "words"),
    [
        (61, "general", DataError, "over 60 s"),
        (0.001, "general", AudioError, "holds no sound"),
        (1, "music-loudness", ModelError, "no embeddings"),
    ],
)
def test_what_cannot_be_searched_is_refused_before_the_work(card, length_s, model, error, words):
    write(card.parent / "owl/0.wav", length_s, 0)
    with pytest.raises(error, match=words):
        found(card, f"--model={model}")
    assert not EmbeddingCache(Embedding(load_model("general"), None)).kept()


def test_an_example_that_the_model_cannot_hear_is_refused(card):
    bat = np.sin(np.arange(96_000)) * np.hanning(96_000) / 2  # at 31 kHz
    noise = np.random.default_rng(0).normal(0, 0.005, len(bat))
    soundfile.write(card.parent / "owl/0.wav", bat + noise, 192_000)
    with pytest.raises(DataError, match="above 8 kHz"):
        found(card, "--model=general")


def test_a_mark_in_a_recording_that_has_gone_is_passed_over(card):
    list((cards := CardSearch(items_of(card), load_model("general"))).embed(Workers()))
    (card / "b/3.wav").unlink()
    (card / "b/4.wav").write_text("no audio")
    lost = [Example("b/3.wav", 1, 2), Example("b/4.wav", 1, 2)]
    matches = cards.rank([*lost, Example("a/0.wav", 1, 2)], lost, 2)
    assert {x.name for x in matches} == {"a/2.wav", "b/5.wav"}
    with pytest.raises(AudioError, match="can no longer be read"):
        cards.rank(lost, [], 2)


def test_its_table_is_converted_and_reviewed_and_never_replaces_detects(card):
    rows, table = found(card, "--model=general", "--top=4"), card.parent / "owls.tsv"
    invoke(search, card, "--like", card.parent / "owl", "--top=4", "-j1", "-o", table)
    written = invoke(convert, card, table, "--format=jsonl", "-j1", "--threshold=0.01").splitlines()
    assert [row.pop("search_rank") for row in rows] == [1, 2, 3, 4]
    assert sorted(map(json.loads, written), key=lambda x: -x["score"]) == rows
    _, events = ReviewFolder(card, [x.name for x in items_of(card)], table, None).read()
    assert sum(map(len, events.values())) == 4

    invoke(detect, card, "-j1", "-o", table)
    for command, flags in ((search, ["--like", card.parent / "owl"]), (window_scores, [])):
        with pytest.raises(SettingError, match="that `detect` wrote"):
            invoke(command, card, *flags, "-o", table)


@pytest.mark.parametrize("printed_as", [None, "csv", "jsonl"])
def test_only_a_confirmed_match_counts_and_a_search_shows_no_absence(card, printed_as):
    table = card.parent / f"owls.{printed_as or 'tsv'}"
    command = (search, card, "--like", card.parent / "owl", "--model=general", "-j1")
    if printed_as:
        table.write_text(invoke(*command, f"--format={printed_as}"))
    else:
        invoke(*command, "-o", table), invoke(*command, "-o", table)  # it may replace its own
    review = ReviewFolder(card, [x.name for x in items_of(card)], table, None)
    event = review.read()[1]["a/0.wav"][0].event
    match = (event.label, event.onset_s, event.offset_s)
    review.edit(Edit("a/0.wav", match, State(*match, "unchecked"), State(*match, "confirmed")))

    def events_by_site(given):
        lines = invoke(summary, card, given, "--by=survey", "--format=jsonl", "-j1").splitlines()
        return {row["site"]: row["events"] for row in map(json.loads, lines)}

    assert events_by_site(table) == {"a": 1, "b": None}
    assert events_by_site(review.path)["a"] == 1
    assert len(review.path.read_text().splitlines()) == 2
    again = ReviewFolder(card, [x.name for x in items_of(card)], table, None)
    assert (again.read()[1], again.notes) == (review.read()[1], [])
    with pytest.raises(SettingError, match="would replace"):
        invoke(window_scores, card, "-o", table)


def test_a_damaged_cache_says_what_to_do(card):
    path = EmbeddingCache(Embedding(load_model("general"), None)).path
    path.parent.mkdir(parents=True)
    path.write_text("not a database" * 100)
    with pytest.raises(DeliveryError, match="delete it"):
        found(card, "--model=general")
