"""Full-integer quantization, with ranges taken from the checkpoint's scenes of real clips."""

import contextlib
import hashlib
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import keras
import numpy as np
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from earmark.inference.card import Layout, ModelCard, SecondStage
from earmark.inference.store import Model
from earmark.support.native_log import native_output_hidden
from earmark_export.checkpoint import Checkpoint
from earmark_export.int8.pads import packed, with_unshared_pads
from earmark_export.int8.ranges import with_fitted_ranges
from earmark_export.networks.mobilenet import EMBEDDING_HISTORY
from earmark_export.networks.spec import MOBILENETS, TCN_SMOOTHING_FRAMES, TCN_WINDOW_FRAMES
from earmark_export.training.heads import scenes_share, without_last_head
from earmark_export.weights import restore_network

_EMBEDDING_STATE = f"{EMBEDDING_HISTORY}_state"

converter_for = tf.lite.TFLiteConverter.from_saved_model


@contextlib.contextmanager
def quietly_saved(network: keras.Model, function: object) -> Iterator[str]:
    """The folder of a SavedModel. The converter's chatter is hidden as long as it exists."""
    module = tf.Module()
    module.weights = [variable.value for variable in network.variables]
    with (
        tempfile.TemporaryDirectory() as folder,
        native_output_hidden(),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        tf.saved_model.save(module, folder, signatures=function)
        yield folder


def to_int8(converter: tf.lite.TFLiteConverter, feeds: Callable[[], Iterator[object]]) -> bytes:
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = feeds
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    converter.inference_input_type = converter.inference_output_type = tf.int8
    return bytes(converter.convert())


def quantize(checkpoint: Checkpoint, name: str) -> Model:
    spec = checkpoint.spec
    network = restore_network(checkpoint, spec.call_frames, carry_state=spec.streams)
    logits, *states = network.outputs
    inputs = {f"input_{index:02}": tensor for index, tensor in enumerate(network.inputs)}
    # The Edge TPU has no softmax over frames, and a vote needs only the largest logit.
    scores = logits if spec.is_tcn else keras.ops.sigmoid(logits)
    device_network = keras.Model(network.inputs, [scores, *states])
    signature = {key: tf.TensorSpec((1, *x.shape[1:]), name=key) for key, x in inputs.items()}

    @tf.function(autograph=False)  # type: ignore[untyped-decorator]
    def call(**feed: tf.Tensor) -> dict[str, tf.Tensor]:
        outputs = keras.tree.flatten(device_network([feed[key] for key in inputs]))
        return {f"output_{index:02}": tensor for index, tensor in enumerate(outputs)}

    with quietly_saved(network, call.get_concrete_function(**signature)) as folder:
        float_content = converter_for(folder).convert()
        # The ranges are fitted again below, but the converter's still decide how biases round.
        first = checkpoint
        while spec.body in MOBILENETS and first.spec.kept_counts:
            first = without_last_head(first)
        content = to_int8(converter_for(folder), lambda: _feeds(first, float_content))
        if spec.body in MOBILENETS:
            feeds, share_of = _feeds(checkpoint, float_content), partial(scenes_share, checkpoint)
            content = with_fitted_ranges(content, float_content, feeds, share_of)
        content = _with_short_names(with_unshared_pads(content))
        sources, results = _positions(content)

    stage, second_content = _second_stage(checkpoint)
    names = [tensor.name for tensor in network.inputs[1:]]
    card = ModelCard(
        name=name,
        detector="cnn-tcn" if spec.is_tcn else "yoho",
        sha256=hashlib.sha256(content + second_content).hexdigest(),
        front_end=spec.front_end,
        layout=Layout(
            window_frames=spec.call_frames,
            step_frames=spec.step_frames,
            steps_per_call=spec.call_frames // spec.step_frames,
            lags_steps=spec.lags_steps,
            features_input=sources[0],
            scores_output=results[0],
            states=tuple(zip(sources[1:], results[1:], strict=True)),
            warm_up_calls=TCN_WINDOW_FRAMES // spec.call_frames if spec.is_tcn else 0,
            smoothing_steps=TCN_SMOOTHING_FRAMES if spec.is_tcn else 0,
        ),
        classes=checkpoint.rules,
        provenance=checkpoint.provenance,
        embedding_state=names.index(_EMBEDDING_STATE) if _EMBEDDING_STATE in names else UNSET,
        second_stage=stage,
    )
    return Model(card, content, second_stage=second_content)


def _with_short_names(content: bytes) -> bytes:
    """The converter names a tensor after every operator that it fused, which takes 10 kB."""
    model = schema.ModelT.InitFromPackedBuf(content)
    for tensor in model.subgraphs[0].tensors:
        tensor.name = tensor.name.partition(b";")[0]
    return packed(model)


def _second_stage(checkpoint: Checkpoint) -> tuple[SecondStage | UnsetType, bytes]:
    if not checkpoint.second_stage:
        return UNSET, b""
    stage, stored = checkpoint.second_stage
    content = with_unshared_pads(stored)
    return replace(stage, size_bytes=len(content)), content


def _feeds(checkpoint: Checkpoint, float_content: bytes) -> Iterator[dict[str, np.ndarray]]:
    """Each call's inputs as the scenes stream by. TensorFlow is far slower at such small calls."""
    runner = Interpreter(model_content=float_content).get_signature_runner()
    shapes = {key: tensor["shape"] for key, tensor in sorted(runner.get_input_details().items())}
    window_shape, *state_shapes = shapes.values()
    for scene in checkpoint.calibration.features.astype(np.float32):
        states = [np.zeros(shape, np.float32) for shape in state_shapes]
        for window in scene.reshape(-1, *window_shape):
            feed = dict(zip(shapes, [window, *states], strict=True))
            yield feed
            states = [value for _, value in sorted(runner(**feed).items())][1:]


def _positions(content: bytes) -> tuple[list[int], list[int]]:
    """Where each input and output ended up: the converter does not keep their order."""
    interpreter = Interpreter(model_content=content)
    runner = interpreter.get_signature_runner()

    def find(named: dict[str, dict[str, int]], listed: list[dict[str, int]]) -> list[int]:
        indices = [tensor["index"] for tensor in listed]
        return [indices.index(named[key]["index"]) for key in sorted(named)]

    return (
        find(runner.get_input_details(), interpreter.get_input_details()),
        find(runner.get_output_details(), interpreter.get_output_details()),
    )
