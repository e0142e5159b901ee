"""YAMNet's body, made causal."""

from earmark_export.networks.history import History, Tensor
from earmark_export.networks.layer_maker import LayerMaker
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.yamnet_shape import BODY_BLOCKS, SKIP_BLOCK, STEM_WIDTH


def build_body(spec: NetworkSpec, features: Tensor, history: History) -> list[Tensor]:
    """An early block, narrowed, and the last."""
    make = LayerMaker(spec, history)
    x = make.conv(features, "stem", STEM_WIDTH, (3, 3), stride=2)
    early = make.blocks(x, spec.widths, 1, SKIP_BLOCK)
    body = make.blocks(early, spec.widths, SKIP_BLOCK + 1, BODY_BLOCKS)
    return [make.conv(early, "timing_narrow", 24), body]
