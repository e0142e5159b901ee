import numpy as np
import pytest

from recipes.general import warping
from recipes.general.losses import lesson_of
from recipes.general.render import SCENE
from recipes.general.spec import SPEC
from recipes.general.teachers import suspected_classes
from recipes.general.tones import RATE_HZ

SIREN, HORN, MUSIC = map(SPEC.classes.index, ("siren", "horn", "music"))
SIREN_TAG, MUSIC_TAG = 390, 132


@pytest.mark.parametrize("source_s", [0.02, 0.5, 6])
def test_any_source_warps_into_finite_sound_of_a_bounded_length(source_s):
    source = np.random.default_rng(0).normal(0, 0.2, round(source_s * RATE_HZ)).astype("f")
    for seed in range(60):
        rng = np.random.default_rng(seed)
        for samples in (warping.warp(rng, source, 1), warping.any_tone(rng, 1)):
            assert len(samples) < 1.01 * RATE_HZ
            assert np.isfinite(samples).all()
            assert samples.any() or source_s < 0.1  # every grain may miss a click


@pytest.mark.parametrize(
    ("suspected", "logit", "known"),
    [(True, 1, True), (True, -2, False), (True, -8, False), (False, -2, False), (False, -8, True)],
)
def test_teachers_may_confirm_a_suspected_class_but_never_deny_it(suspected, logit, known):
    scenes = np.zeros(1, SCENE)
    scenes["targets"][:, 5:15, [SIREN, MUSIC]] = suspected
    for name in ("mn04_logits", "yamnet_logits"):
        scenes[name] = -9
        scenes[name][:, [SIREN_TAG, MUSIC_TAG]] = logit
    lesson = lesson_of(scenes, scenes["features"])
    assert lesson.known[0, [SIREN, HORN, MUSIC]].tolist() == [known, True, known and not suspected]
    assert lesson.tag_logits[0, SIREN - len(SPEC.classes)] == pytest.approx(logit)


def test_one_teacher_is_enough_for_a_suspicion():
    deaf, hearing = np.full((2, 521), -9.0)
    hearing[SIREN_TAG] = -2
    assert suspected_classes(deaf, hearing) == suspected_classes(hearing, deaf) == ["siren"]
    assert suspected_classes(deaf, deaf) == []
