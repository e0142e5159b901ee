import pytest

import earmark
from earmark.errors import ModelError
from earmark.inference.store import load_model, shipped_names
from helpers import copy_model


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_bit, "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:1_000]), "is damaged"),
        (lambda path: path.write_bytes(b""), "is not a .tflite"),
        (lambda path: path.unlink(), "no model"),
        (lambda path: path.with_suffix(".json").unlink(), "card .* is missing"),
        (lambda path: path.with_suffix(".json").write_text("{"), "card .* is damaged"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, damage, message):
    path = copy_model(tmp_path)
    damage(path)
    with pytest.raises(ModelError, match=message):
        earmark.load_detector(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda card: card.update(format_version=2), "Upgrade"),
        (lambda card: (card["classes"].pop(), card.pop("second_stage")), "other classes"),
        (lambda card: card.update(classes=card["classes"][:5]), "second stage's columns"),
        (lambda card: card["classes"][0].update(threshold=1.5), "threshold"),
        (lambda card: card["layout"]["states"].pop(), "tensors"),
        (lambda card: card["layout"].update(scores_output=99), "tensors"),
        (lambda card: card["front_end"].update(bands=32), "tensors"),
    ],
)
def test_a_card_that_does_not_fit_is_refused(tmp_path, change, message):
    with pytest.raises(ModelError, match=message):
        earmark.load_detector(copy_model(tmp_path, change=change))


def test_a_card_saved_by_notepad_is_read(tmp_path):
    card = copy_model(tmp_path).with_suffix(".json")
    card.write_text(card.read_text().replace("{", "{\r\n"), encoding="utf-16")
    assert earmark.load_detector(tmp_path / "general").labels[2] == "siren"


@pytest.mark.parametrize("name", shipped_names())
def test_a_shipped_card_credits_its_data(name):
    provenance = load_model(name).card.provenance
    sources = " ".join(credit.source for credit in provenance.data)
    assert ("SeFiRe" if name == "field" else "LibriSpeech") in sources
    assert all("not stated" not in (c.source, *c.licences) for c in provenance.data)
    assert ("mn04" in provenance.starting_weights) == name.startswith("general")
