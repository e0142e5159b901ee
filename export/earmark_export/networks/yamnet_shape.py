"""The sizes of YAMNet's body, and of the YOHO that is built on it. They need no TensorFlow."""

# Table 1 of the YOHO paper. The first 13 blocks are YAMNet's body.
STEM_WIDTH = 32
PAPER_WIDTHS = (64, 128, 128, 256, 256, 512, 512, 512, 512, 512, 512, 1024, 1024, 512, 256, 128)
STRIDES = (1, 2, 1, 2, 1, 2, 1, 1, 1, 1, 1, 2, 1, 1, 1, 1)
BODY_BLOCKS = 13

# Half of the channels in YAMNet's last blocks barely vary, so those are the ones narrowed.
STREAMING_WIDTHS = (64, 128, 128, 256, 256, 448, 416, 416, 384, 288, 224, 448, 1024, 192, 128, 64)

SKIP_BLOCK = 5  # the head also reads this block, which has finer time
TAGS, TAG_STEPS = 128, 6
EMBEDDING_LAYER = "embedding"
# The student's embedding is YAMNet's times this, so that it fits under ReLU6.
EMBEDDING_GAIN = 0.5
