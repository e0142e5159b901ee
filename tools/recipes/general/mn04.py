"""EfficientAT's mn04 (F. Schmid, K. Koutini and G. Widmer; MIT), read from ONNX."""

from pathlib import Path

import numpy as np
import onnx

from earmark.features.log_mel import mel_weights
from earmark.support.arrays import Floats
from earmark_export.networks.second_stage import MN04_BANDS
from earmark_export.networks.spec import MOBILENET_FRONT_END, STEP_FRAMES

CREDIT = "mn04_as of EfficientAT (F. Schmid, K. Koutini and G. Widmer, MIT), trained on AudioSet"

# It reads (ln(power + 1e-5) + 4.5) / 5, so its floor is not zero.
_LOG_FLOOR = float(np.log(1e-5))
INPUT_GAIN, INPUT_SILENCE = 0.2, (_LOG_FLOOR + 4.5) / 5
# YAMNet lacks these six of AudioSet's classes, and has the rest in the same order.
ROWS_OF_YAMNET_TAGS = np.delete(np.arange(527), [1, 2, 12, 32, 33, 277])


def band_offsets() -> Floats:
    """What turns our log power into its height above mn04's floor, band by band.

    mn04 hears 32 kHz, so twice the samples in a window, after a pre-emphasis of 0.97.
    """
    front_end, weights = MOBILENET_FRONT_END, mel_weights(MOBILENET_FRONT_END)
    bins_hz = np.fft.rfftfreq(front_end.fft_samples, 1 / front_end.sample_rate_hz)
    gains = 4 * np.abs(1 - 0.97 * np.exp(-2j * np.pi * bins_hz / 32_000)) ** 2
    return np.asarray(np.log(gains @ weights / weights.sum(axis=0)) - _LOG_FLOOR, np.float32)


def read_layers(path: Path) -> list[tuple[Floats, Floats]]:
    """Each kernel as (rows, bands, inputs, outputs), with its bias, in the order of the graph."""
    graph = onnx.load(path).graph
    tensors = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    return [
        (np.array(tensors[node.input[1]].T, ndmin=4), tensors[node.input[2]])
        for node in graph.node
        if node.op_type in ("Conv", "Gemm")
    ]


class Mn04:
    """Judges a whole scene, and also shows the last map that it averages."""

    def __init__(self, path: Path) -> None:
        import onnxruntime  # only the extra `recipe` has it

        model = onnx.load(path)
        last_mean = [node for node in model.graph.node if node.op_type == "ReduceMean"][-1]
        self._outputs = ["logits", last_mean.input[0]]
        model.graph.output.append(onnx.helper.make_empty_tensor_value_info(last_mean.input[0]))
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(model.SerializeToString(), options)
        self._offsets = band_offsets()

    def judge(self, features: Floats) -> tuple[Floats, Floats]:
        """The logits of YAMNet's 521 tags, and an embedding for each step."""
        # It is surer of a sound that has silence around it.
        logits, maps = self._run(features, STEP_FRAMES)
        return logits, maps.mean(axis=1).T[1:-1]

    def judge_window(self, features: Floats) -> tuple[Floats, Floats]:
        """Those logits and one embedding, of these frames alone."""
        logits, maps = self._run(features, 0)
        return logits, maps.mean(axis=(1, 2))

    def _run(self, features: Floats, silent_frames: int) -> tuple[Floats, Floats]:
        heights = np.logaddexp(features + self._offsets, 0)
        heights = np.pad(
            heights, ((silent_frames, silent_frames), (0, MN04_BANDS - heights.shape[1]))
        )
        spectrogram = (INPUT_SILENCE + INPUT_GAIN * heights.T[None, None]).astype(np.float32)
        logits, maps = self._session.run(self._outputs, {"spec": spectrogram})
        return logits[0, ROWS_OF_YAMNET_TAGS], maps[0]
