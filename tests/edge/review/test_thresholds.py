import csv
import logging
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from earmark.cli.thresholds import thresholds
from earmark.errors import DataError, SettingError
from earmark.events import Event
from earmark.survey.logistic import fit_curve, logit
from earmark.survey.sample import in_turn
from earmark.survey.validation import Checks, checks_by_class, validate
from earmark.tables.review import HEADER, Reviewed, review_lines
from earmark.tables.thresholds import NEVER, read_thresholds
from helpers import invoke

HOSTILE = "=<script>&\x01"


def drawn(rng, count, intercept=0.0, slope=1.5):
    scores = rng.uniform(0.1, 1, count).round(3)
    return scores, rng.random(count) < expit(intercept + slope * logit(scores))


def result_of(scores, is_right, precision=0.9, unchecked=()):
    scores = np.round(scores, 3)
    checks = Checks("owl", np.append(scores, unchecked), scores, np.array(is_right, bool))
    return validate(checks, precision)


def test_with_many_events_the_fit_is_scikit_learns():
    scores, is_right = drawn(np.random.default_rng(0), 20_000)
    plain = LogisticRegression(C=np.inf, tol=1e-9).fit(logit(scores)[:, None], is_right)
    curve = fit_curve(scores, is_right)
    expected = plain.intercept_[0], plain.coef_[0, 0]
    assert (curve.intercept, curve.slope) == pytest.approx(expected, abs=0.002)


def test_with_two_scores_the_penalty_adds_a_half_to_each_count():
    scores, is_right = np.repeat([0.3, 1.0], [9, 14]), np.repeat([False, True], [9, 14])
    chances = fit_curve(scores, is_right).chance(np.array([0.3, 1.0]))
    assert chances == pytest.approx([0.5 / 10, 14.5 / 15])


@pytest.mark.parametrize("is_separated", [False, True])
def test_the_fit_and_its_band_are_those_of_a_general_optimiser(is_separated):
    scores, is_right = drawn(np.random.default_rng(1), 40)
    is_right, x = scores > 0.6 if is_separated else is_right, logit(scores)

    def loss(intercept, slope):
        log_odds = intercept + slope * x
        weights = expit(log_odds) * expit(-log_odds)
        spread = np.sum(weights * (x - np.average(x, weights=weights)) ** 2)
        fit = np.logaddexp(0, np.where(is_right, -log_odds, log_odds)).sum()
        return fit - np.log(weights.sum() * spread) / 2

    best = minimize(lambda pair: loss(*pair), [0, 1], method="Nelder-Mead", tol=1e-9)
    curve, at = fit_curve(scores, is_right), np.array([0.65])
    assert (curve.intercept, curve.slope) == pytest.approx(best.x, abs=1e-4)

    def excess(log_odds):
        # The penalty can give the profile two minima, so a grid finds the lower one first.
        def profile(slope):
            return loss(log_odds - slope * logit(at)[0], slope)

        near = min(np.geomspace(0.1, 200, 50), key=profile)
        least = minimize_scalar(profile, bounds=(near / 1.2, near * 1.2)).fun
        return 2 * (least - best.fun) - 3.8415

    middle = best.x[0] + best.x[1] * logit(at)[0]
    ends = [expit(brentq(excess, middle, middle + reach)) for reach in (-8, 30)]
    assert np.ravel(curve.band(at)) == pytest.approx(ends, abs=0.002)


def test_the_intervals_cover_the_truth_95_times_in_100():
    rng, covered = np.random.default_rng(2), []
    unchecked = (0.1 + 0.9 * rng.random(300) ** 2).round(3)
    for _ in range(200):
        result = result_of(*drawn(rng, 50), unchecked=unchecked)
        (low, high), kept = result.interval, result.kept_precision()
        is_inside = (low or 0) <= expit(np.log(9) / 1.5) <= (high or 1)
        share = kept and expit(1.5 * logit(result.kept())).mean()
        covered.append((is_inside, not kept or kept[1] <= share <= kept[2]))
    # Three standard errors of 200 trials.
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.046)


SPREAD = np.linspace(0.2, 0.95, 40)


@pytest.mark.parametrize(
    ("scores", "is_right", "precision", "status", "threshold", "words"),
    [
        (SPREAD[::3], SPREAD[::3] > 0.5, 0.9, "too_few", None, "14, where a fit needs 20"),
        (SPREAD, SPREAD > 0, 0.9, "below_checked", 0.2, "lowest checked score, 0.200"),
        (SPREAD, SPREAD > 0, 0.99, "too_few", None, "all 40 are right"),
        (SPREAD, np.arange(40) != 35, 0.9, "below_checked", 0.2, "not right more often"),
        (SPREAD, SPREAD > 1, 0.9, "no_slope", NEVER, "0 of the 40"),
        (SPREAD, SPREAD < 0.9, 0.9, "no_slope", NEVER, "not right more often"),
        (np.ones(40), SPREAD > 0.5, 0.9, "no_slope", NEVER, "24 of the 40"),
        (SPREAD, np.arange(40) % 3 == 2, 0.9, "not_reached", NEVER, "highest checked score, 0.950"),
        (SPREAD, SPREAD > 0.6, 0.5, "fitted", pytest.approx(0.594, abs=0.005), ""),
    ],
)
def test_no_threshold_lies_outside_what_was_checked(
    scores, is_right, precision, status, threshold, words
):
    result = result_of(scores, is_right, precision)
    assert (result.status, result.threshold) == (status, threshold)
    assert words in result.note


def test_it_says_when_most_kept_events_score_above_all_that_were_checked():
    result = result_of(SPREAD, SPREAD > 0.5, unchecked=[0.99] * 100)
    assert "Check some of the 100 events above 0.950" in result.note


def test_which_events_count_and_for_which_class():
    found = Event("owl", 1, 2, 0.8)
    (checks,) = checks_by_class(
        {
            "a.wav": [
                Reviewed(found),
                Reviewed(found, "confirmed"),
                Reviewed(Event("owl", 1, 3, 0.8), "corrected", found),
                Reviewed(Event("dog", 1, 2, 0.8), "corrected", found),
                Reviewed(found, "rejected", found),
                Reviewed(Event("owl", 5, 6), "added"),
                Reviewed(Event("owl", 7, 8, 0), "rejected", Event("owl", 7, 8, 0)),
            ]
        },
        is_own_sample=True,
    )
    assert (checks.label, len(checks.scores)) == ("owl", 5)
    assert checks.is_right.tolist() == [True, True, False, False]


def owls(count):
    scores, is_right = drawn(np.random.default_rng(4), count)
    events = [Event("owl", at, at + 1, x) for at, x in enumerate(scores.tolist())]
    return events, is_right, in_turn([("a.wav", x) for x in events]).tolist()


def judged(events, is_right, places):
    verdicts = {at: "confirmed" if is_right[at] else "rejected" for at in places}
    return [Reviewed(x, verdicts.get(at, "unchecked")) for at, x in enumerate(events)]


@pytest.mark.parametrize(("size", "status"), [(60, "fitted"), (16, "too_few")])
def test_events_that_were_picked_for_being_right_do_not_move_the_threshold(size, status):
    events, is_right, order = owls(1_000)
    sample = [at for turn, at in enumerate(order[:size]) if turn not in (0, 7, 8)]
    picked = [at for at in order[size + 1 :] if is_right[at]][::2]
    alone, mixed = (
        validate(*checks_by_class({"a.wav": judged(events, is_right, x)}), 0.9)
        for x in (sample, sample + picked)
    )
    assert (mixed.status, mixed.threshold) == (status, alone.threshold)
    assert len(mixed.checks.checked) == len(sample)
    assert f"{len(picked)} other checked events are left out" in mixed.note


def test_confirming_every_right_event_does_not_pass_for_a_sample():
    events, _, order = owls(1_000)
    is_right = np.arange(1_000) % 8 > 0
    review = judged(events, is_right, [*order[:50], *np.flatnonzero(is_right)])
    (checks,) = checks_by_class({"a.wav": review})
    assert checks.left_out > 700


def test_picked_events_give_no_threshold_unless_they_are_the_users_own_sample():
    events, is_right, _ = owls(1_000)
    review = {"a.wav": judged(events, is_right, range(80))}
    picked = validate(*checks_by_class(review), 0.9)
    assert (picked.status, picked.threshold, picked.checks.left_out) == ("too_few", None, 80)
    assert "--own-sample" in picked.note
    drawn = validate(*checks_by_class(review, is_own_sample=True), 0.9)
    assert (drawn.status, len(drawn.checks.checked)) == ("fitted", 80)


def test_a_searchs_table_that_joined_the_review_is_not_fitted():
    events, is_right, order = owls(300)
    matches = [Reviewed(Event("owl", at, at + 3, 0.05), "confirmed") for at in range(100)]
    review = {"a.wav": judged(events, is_right, order[:40]) + matches}
    (checks,) = checks_by_class(review, {"a.wav": events})
    assert (len(checks.scores), len(checks.checked), checks.left_out) == (300, 40, 100)
    assert checks.is_sample


@pytest.fixture
def card(tmp_path):
    rng, rows = np.random.default_rng(3), []
    for label, count, intercept in (("owl", 300, 0), (HOSTILE, 30, -30), ("frog", 5, 0)):
        scores, is_right = drawn(rng, count, intercept)
        for at, (score, right) in enumerate(
            zip([*scores[1:], 1.0], np.roll(is_right, -1), strict=True)
        ):
            rows.append(
                Reviewed(Event(label, at, at + 1, score), "confirmed" if right else "rejected")
            )
    for at in in_turn([("a.wav", x.event) for x in rows[:300]])[200:]:
        rows[at] = Reviewed(rows[at].event)
    (tmp_path / "a.wav").touch()
    (tmp_path / "review.tsv").write_text(HEADER + review_lines("a.wav", rows))
    return tmp_path


@pytest.mark.parametrize(("name", "plot"), [("t.tsv", "p.svg"), ("t.csv", "p.html")])
def test_the_command_writes_a_table_that_is_read_back_and_a_plot(card, name, plot, caplog):
    caplog.set_level(logging.INFO)
    printed = invoke(thresholds, card)
    for _ in range(2):  # its own table, in the folder, is neither labels nor in the way
        invoke(thresholds, card, "-o", card / name, "--plot", card / plot)
    rows = {x["class"]: x for x in csv.DictReader(printed.splitlines(), delimiter="\t")}
    owl = {name: float(x) for name, x in rows["owl"].items() if x[:1].isdigit()}
    assert read_thresholds(card / name) == {"owl": owl["threshold"], HOSTILE: NEVER}
    assert owl["threshold_low"] < expit(np.log(9) / 1.5) < owl["threshold_high"]
    assert (owl["checked"], owl["events"], owl["highest_checked"]) == (200, 300, 1)
    assert 0.9 < owl["kept_precision"] < 1
    assert (rows["frog"]["status"], rows[f"'{HOSTILE}"]["kept"]) == ("too_few", "0")
    assert "1 class has no threshold" in caplog.text
    assert "lack" not in caplog.text
    assert "Passed over" not in caplog.text

    drawing = (card / plot).read_text()
    svgs = ElementTree.fromstring(
        f"<all>{drawing[drawing.index('<svg') : drawing.rindex('</svg>')]}</svg></all>"
    )
    assert len(svgs.findall(".//{*}circle")) == 235
    assert HOSTILE.replace("\x01", " ") in [each.text for each in svgs.findall(".//{*}text")]


def test_what_it_refuses(card):
    invoke(thresholds, card, "-o", edited := card / "edited.tsv")
    edited.write_text(edited.read_text().replace("Inf", "0.9"))
    (typed := card / ".typed.tsv").write_text("owl\t0.5\n")
    for arguments, words in [
        (["--precision=90"], "not between 0 and 1"),
        (["--precision=nan"], "not between 0 and 1"),
        (["--plot", card / "p.png"], ".html or .svg"),
        (["-o", card / "t.xlsx"], ".tsv or .csv"),
        (["-o", card / "a.wav"], "recording"),
        *((["-o", path], "would replace it") for path in (card / "review.tsv", edited, typed)),
    ]:
        with pytest.raises(SettingError, match=words):
            invoke(thresholds, card, *arguments)
    (card / "review.tsv").unlink()
    for score, words in (("0.5", "has been checked"), ("", "with scores"), ("85", "the score 85")):
        (card / "found.csv").write_text(f"file,start,end,label,score\na.wav,1,2,owl,{score}\n")
        with pytest.raises(DataError, match=words):
            invoke(thresholds, card, card / "found.csv")
