"""A virtual microphone: a private PulseAudio whose null sink PortAudio records from."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Self

from earmark.demo.sounds import to_wav
from earmark.support.arrays import Floats
from rig.waiting import wait_for

# A new recording stream runs late at first.
SETTLE_S = 2.5


class VirtualMicrophone:
    def __init__(self) -> None:
        # Its own short folder, since a socket's path is limited to about 100 bytes.
        self._folder = tempfile.TemporaryDirectory(prefix="mic")
        self._home = Path(self._folder.name)
        self._socket = self._home / "socket"
        # ALSA is shown this one device, whatever else the machine has.
        (self._home / "alsa.conf").write_text("pcm.default { type pulse }\n")
        self.environment = {
            "PULSE_SERVER": f"unix:{self._socket}",
            "PULSE_SOURCE": "room.monitor",
            "ALSA_CONFIG_PATH": str(self._home / "alsa.conf"),
        }
        self._process: subprocess.Popen[bytes] | None = None

    def plug_in(self, layout: str = "") -> Self:
        """`layout` is PulseAudio's, such as `channels=6`. The default is stereo."""
        self._socket.unlink(missing_ok=True)
        self._process = subprocess.Popen(
            [
                *("pulseaudio", "-n", "--exit-idle-time=-1", "--use-pid-file=no"),
                *("-L", f"module-null-sink sink_name=room norewinds=1 {layout}"),
                *("-L", f"module-native-protocol-unix socket={self._socket} auth-anonymous=1"),
            ],
            env={
                "PATH": os.environ["PATH"],
                "HOME": str(self._home),
                "XDG_RUNTIME_DIR": str(self._home),
                "DBUS_SESSION_BUS_ADDRESS": "disabled:",
            },
            stderr=subprocess.DEVNULL,
        )
        wait_for(self._socket.exists, "PulseAudio", 20)
        return self

    def unplug(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def play(self, samples: Floats, wait: bool = True) -> float:
        """Returns the Unix time just before the player was started."""
        path = self._home / f"{time.monotonic_ns()}.wav"
        path.write_bytes(to_wav(samples))
        began_unix_s = time.time()
        player = subprocess.Popen(
            ["paplay", "-d", "room", "--latency-msec=20", path],
            env={**os.environ, **self.environment},
            stderr=subprocess.DEVNULL,
        )
        if wait:
            player.wait()
        return began_unix_s

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()
        self._folder.cleanup()
