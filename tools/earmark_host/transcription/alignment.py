"""Finds when each word of a text was said, for a recogniser that gives no times."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import accumulate, pairwise

from earmark.messages.result import Word
from earmark.support.arrays import Floats
from earmark_host.transcription.words import RATE_HZ, sphinx_decoder, sphinx_words

# For a word that the dictionary lacks. It need only be of about the right length and shape.
_PHONES = dict(
    zip(
        "abcdefghijklmnopqrstuvwxyz",
        "AE B K D EH F G HH IH JH K L M N AO P K R S T AH V W S IY Z".split(),  # noqa: SIM905
        strict=True,
    )
)
_DIGIT_LETTERS = "nain"
_BEAM = 1e-200  # with the usual ones, noise often leaves no path to the last word


class Aligner:
    """Forces PocketSphinx through the words."""

    def __init__(self) -> None:
        self._decoder = sphinx_decoder(
            lm=None, bestpath=False, beam=_BEAM, wbeam=_BEAM, pbeam=_BEAM
        )

    def timed(self, words: Sequence[str], samples: Floats) -> list[Word]:
        """If they do not fit the sound, they share its time by their lengths."""
        if not words:
            return []
        entries = [self._entry_for(word) for word in words]
        self._decoder.set_align_text(" ".join(entries))
        found = sphinx_words(self._decoder, samples)
        if [each.word for each in found] == entries:
            spans_s = [(each.onset, each.offset) for each in found]
        else:
            ends = [*accumulate(map(len, entries), initial=0)]
            spans_s = [*pairwise(end / ends[-1] * len(samples) / RATE_HZ for end in ends)]
        return [Word(word, *span_s) for word, span_s in zip(words, spans_s, strict=True)]

    def _entry_for(self, word: str) -> str:
        plain = re.sub(r"\d", _DIGIT_LETTERS, unicodedata.normalize("NFKD", word).lower())
        entry = re.sub(r"[^a-z']", "", plain).strip("'") or "a"
        if not self._decoder.lookup_word(entry):
            phones = " ".join(_PHONES[letter] for letter in entry.replace("'", ""))
            self._decoder.add_word(entry, phones, False)
        return entry
