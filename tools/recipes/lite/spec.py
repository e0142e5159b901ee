"""The shape of `general-lite`."""

from msgspec.structs import replace

from earmark_export.networks.spec import LITE_FRONT_END
from recipes.general.spec import SPEC

LITE_SPEC = replace(SPEC, front_end=LITE_FRONT_END, body="mobilenet-lite")
