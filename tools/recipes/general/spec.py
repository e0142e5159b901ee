"""The shapes of `general`, `general-lite` and `general-quick`."""

from msgspec.structs import replace

from earmark_export.networks.audioset import ADDED_CLASS_TAGS, CLASS_TAGS
from earmark_export.networks.spec import LITE_FRONT_END, MOBILENET_FRONT_END, NetworkSpec

SPEC = NetworkSpec(
    "yoho",
    (*CLASS_TAGS, *ADDED_CLASS_TAGS),
    (),
    (0, 1, 3),
    MOBILENET_FRONT_END,
    body="mobilenet",
    added_tags=len(ADDED_CLASS_TAGS),
)
UNLABELLED = "unlabelled"  # a clip's label, where only the teachers say what is in it
WIND = "wind"  # a further label of some clips of no class: they raise most false sirens
HELD_OUT = "held-out.npy"  # among the rendered scenes
# Those that the second stage scores: for the other classes it gains too little to be worth a look.
SECOND_CLASSES = (
    "siren", "horn", "alarm", "glass_break", "baby_cry", "dog", "frog", "chainsaw",
    "smoke_alarm", "doorbell", "knock", "scream", "gunshot",
)  # fmt: skip

LITE_SPEC = replace(SPEC, front_end=LITE_FRONT_END, body="mobilenet-lite")

QUICK_SPEC = replace(SPEC, body="mobilenet-quick")
