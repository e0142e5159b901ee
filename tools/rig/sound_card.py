"""A simulated USB sound card, which the real ALSA and PortAudio record from."""

import subprocess
from pathlib import Path

TONE_STEP_HZ = 100  # channel n carries a tone of n times this


def build_plugin(folder: Path) -> Path:
    plugin, source = folder / "card.so", Path(__file__).with_suffix(".c")
    command = ["gcc", "-shared", "-fPIC", "-DPIC", "-o", str(plugin), str(source)]
    subprocess.run([*command, "-lasound", "-lm"], check=True)
    return plugin


class SoundCard:
    """The first in a folder is also `default`, behind ALSA's converter."""

    def __init__(
        self, plugin: Path, folder: Path, rate_hz: int, channels: int, name: str = "array"
    ) -> None:
        self._plug, config = folder / f"{name}-plugged-in", folder / "alsa.conf"
        text = (
            f'pcm.{name} {{ type card rate {rate_hz} channels {channels} plug "{self._plug}" }}\n'
        )
        if config.exists():
            text += config.read_text()
        else:
            text += f'pcm_type.card {{ lib "{plugin}" }}\n'
            text += f"pcm.default {{ type plug slave.pcm {name} }}\n"
        config.write_text(text)
        self.environment = {"ALSA_CONFIG_PATH": str(config)}
        self.plug_in()

    def plug_in(self) -> None:
        self._plug.touch()

    def unplug(self) -> None:
        self._plug.unlink()
