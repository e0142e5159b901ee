"""The shape of `general-quick`."""

import numpy as np
from msgspec.structs import replace

from recipes.general.spec import SPEC

QUICK_SPEC = replace(SPEC, body="mobilenet-quick")
IS_URGENT = np.isin(SPEC.classes, ("siren", "horn", "alarm", "glass_break"))
