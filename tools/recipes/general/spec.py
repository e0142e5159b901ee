"""The shape of `general`."""

from earmark_export.networks.audioset import CLASS_TAGS
from earmark_export.networks.spec import MOBILENET_FRONT_END, NetworkSpec

SPEC = NetworkSpec("yoho", tuple(CLASS_TAGS), (), (0, 1, 3), MOBILENET_FRONT_END, body="mobilenet")
HELD_OUT = "held-out.npy"  # among the rendered scenes
# Those that the second stage scores: for the other classes it gains too little to be worth a look.
SECOND_CLASSES = ("siren", "alarm", "glass_break", "baby_cry", "frog", "chainsaw")
