"""The multi-resolution crossnet, as in the paper's Figure 3."""

import tensorflow as tf

from earmark_host.separation.cues import GATES, gated, local_cues
from earmark_host.separation.layers import Blstm, Named, Norm, NormedLinear, Weighted
from earmark_host.separation.spec import STEMS, MrxSpec
from earmark_host.separation.stft import masked_inverse, stft


class Mrx(Weighted):
    """The multi-resolution CrossNet."""

    def __init__(self, spec: MrxSpec, on_gpu: bool = False) -> None:
        self.spec = spec
        width, bins = spec.width, [size // 2 + 1 for size in spec.windows_samples]
        inputs = [count + len(STEMS) * spec.conditioned for count in bins]
        even_mask = 1 / (len(STEMS) * len(bins))
        self._encoders = [(Norm(count), NormedLinear(count, width)) for count in inputs]
        self._stacks = [
            [Blstm(width, width // 2, on_gpu) for _ in range(spec.lstm_layers)] for _ in STEMS
        ]
        self._decoders = [
            [
                (NormedLinear(2 * width, width), NormedLinear(width, count, even_mask, even_mask))
                for count in bins
            ]
            for _ in STEMS
        ]
        self._gates = {
            (stem, index): NormedLinear(width, GATES, 0.01)
            for stem in range(len(STEMS) * spec.local_cues)
            for index in range(len(bins))
        }

    def __call__(
        self, mixture: tf.Tensor, activity: tf.Tensor | None = None, training: bool = False
    ) -> tf.Tensor:
        """(batch, samples) to (batch, stems, samples). MRX-C also takes (batch, frames, stems)."""
        spec, length = self.spec, tf.shape(mixture)[1]
        spectra = [stft(mixture, size, spec.hop_samples) for size in spec.windows_samples]
        batch, frames = tf.shape(spectra[0])[0], tf.shape(spectra[0])[1]
        powers = [tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x)) for x in spectra]
        cues = [local_cues(power) for power in powers if spec.local_cues]
        encoded = _mean([self._encode(i, x, activity, training) for i, x in enumerate(powers)])
        by_frame = tf.transpose(tf.reshape(encoded, (batch, frames, spec.width)), (1, 0, 2))
        context = _mean([self._recur(stack, by_frame, training) for stack in self._stacks])
        context = tf.reshape(tf.transpose(context, (1, 0, 2)), tf.shape(encoded))
        joined = tf.concat([encoded, context], axis=-1)

        stems = []
        for stem, decoders in enumerate(self._decoders):
            parts = []
            for index, ((first, second), spectrum) in enumerate(
                zip(decoders, spectra, strict=True)
            ):
                hidden = tf.nn.relu(first(joined, training))
                mask = second(hidden, training)
                if cues:
                    mask += gated(cues[index], self._gates[stem, index](hidden, training))
                mask = tf.reshape(tf.nn.relu(mask), (batch, frames, spectrum.shape[-1]))
                parts.append(masked_inverse(mask, spectrum, spec.hop_samples, length))
            stems.append(tf.add_n(parts))  # equation 5
        if spec.adds_up:
            rest = (mixture - tf.add_n(stems)) / len(STEMS)
            stems = [stem + rest for stem in stems]
        return tf.stack(stems, axis=1)

    def _encode(
        self, index: int, power: tf.Tensor, activity: tf.Tensor | None, training: bool
    ) -> tf.Tensor:
        norm, linear = self._encoders[index]
        x = tf.exp(self.spec.magnitude_exponent / 2 * tf.math.log(power + 1e-20))
        if self.spec.conditioned:
            x = tf.concat([x, activity], axis=-1)
        x = tf.reshape(x, (-1, x.shape[-1]))
        scale, offset = norm.affine(tf.nn.moments(x, 0) if training else None)
        return tf.tanh(linear(x * scale + offset, training))

    def _recur(self, stack: list[Blstm], x: tf.Tensor, training: bool) -> tf.Tensor:
        for index, layer in enumerate(stack):
            if index and training and self.spec.dropout:
                x = tf.nn.dropout(x, self.spec.dropout)
            x = layer(x)
        return x

    def named(self) -> Named:
        for index, (norm, linear) in enumerate(self._encoders):
            yield from norm.named(f"_encoders.{index}.layer.0")
            yield from linear.named(f"_encoders.{index}.layer", 1)
        for stem, stack in enumerate(self._stacks):
            for index, layer in enumerate(stack):
                yield from layer.named(f"_cross_net.lstm.{stem}", index)
        for stem, decoders in enumerate(self._decoders):
            for index, (hidden, output) in enumerate(decoders):
                yield from hidden.named(f"_decoders.{stem}.{index}.block", 0)
                yield from output.named(f"_decoders.{stem}.{index}.block", 3)
        for (stem, index), gates in self._gates.items():
            yield from gates.named(f"_decoders.{stem}.{index}.gates", 0)


def _mean(tensors: list[tf.Tensor]) -> tf.Tensor:
    return tf.add_n(tensors) / len(tensors)
