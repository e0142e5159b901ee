"""The sizes of the streaming MobileNets, apart from TensorFlow."""

from typing import NamedTuple


class Block(NamedTuple):
    expanded: int
    kernel: int
    stride: int
    look_ahead: int  # rows after the kernel's centre, each of which delays all that follows
    squeezed: int  # 0 for no squeeze and excitation
    hard_swish: bool
    width: int
    keeps_rows: bool = False  # it strides over the bands alone

    @property
    def strides(self) -> tuple[int, int]:
        return 1 if self.keeps_rows else self.stride, self.stride


class HeadShape(NamedTuple):
    path_widths: tuple[int, int, int]  # from the early, the middle and the last layer
    width: int
    contexts: int  # layers, each of which sees six steps further back


class Shape(NamedTuple):
    step_frames: int
    blocks: dict[int, Block]  # by their numbers in mn04
    hidden_width: int
    head: HeadShape


FIRST_BLOCK = 2  # the first is part of the stem

FULL = Shape(
    step_frames=32,
    blocks={
        2: Block(24, 3, 2, 1, 0, False, 16),
        3: Block(32, 3, 1, 1, 0, False, 16),
        4: Block(32, 5, 2, 2, 8, False, 16),
        5: Block(48, 5, 1, 1, 16, False, 16),
        6: Block(48, 5, 1, 1, 16, False, 16),
        7: Block(96, 3, 2, 1, 0, True, 32),
        8: Block(80, 3, 1, 0, 0, True, 32),
        9: Block(72, 3, 1, 0, 0, True, 32),
        10: Block(72, 3, 1, 0, 0, True, 32),
        11: Block(192, 3, 1, 0, 48, True, 48),
        12: Block(272, 3, 1, 0, 72, True, 48),
        13: Block(272, 5, 2, 1, 72, True, 64),
        14: Block(384, 5, 1, 0, 96, True, 64),
        15: Block(384, 5, 1, 0, 96, True, 64),
    },
    hidden_width=512,
    head=HeadShape((64, 96, 128), 160, 2),
)

# These three blocks' look-ahead is 0.32 s of the 0.57 s by which the full one's tags are late.
QUICK = FULL._replace(
    blocks=FULL.blocks | {n: FULL.blocks[n]._replace(look_ahead=0) for n in (5, 6, 13)}
)

# It reads every other frame, and is back at the full one's rows from block 4 on.
LITE = Shape(
    step_frames=16,
    blocks={
        2: Block(24, 3, 2, 0, 0, False, 16),
        3: Block(32, 3, 1, 0, 0, False, 16),
        4: Block(32, 5, 2, 1, 0, False, 16, keeps_rows=True),
        5: Block(48, 5, 1, 0, 0, False, 16),
        7: Block(96, 3, 2, 1, 0, True, 32),
        8: Block(80, 3, 1, 0, 0, True, 32),
        11: Block(192, 3, 1, 0, 48, True, 48),
        12: Block(192, 3, 1, 0, 72, True, 48),
        13: Block(240, 5, 2, 1, 72, True, 64),
        14: Block(320, 5, 1, 0, 96, True, 64),
    },
    hidden_width=192,
    head=HeadShape((32, 48, 64), 96, 1),
)
