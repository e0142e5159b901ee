"""Releases with the real installer and units, around a tiny program in place of Earmark."""

import shutil
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_PYPROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
_BACKEND = """
import pathlib, zipfile

def build_wheel(folder, *_, **__):
    info, name = "earmark-NUMBER.dist-info", "earmark-NUMBER-py3-none-any.whl"
    files = {
        "earmark/__init__.py": pathlib.Path("edge/earmark/__init__.py").read_text(),
        f"{info}/METADATA": "Metadata-Version: 2.1\\nName: earmark\\nVersion: NUMBER\\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n",
        f"{info}/entry_points.txt": "[console_scripts]\\nearmark = earmark:main\\n",
    }
    files[f"{info}/RECORD"] = "".join(f"{path},,\\n" for path in files)
    with zipfile.ZipFile(f"{folder}/{name}", "w") as wheel:
        for path, text in files.items():
            wheel.writestr(path, text)
    return name
"""
# Each start queues a message, in an outbox whose format is the release's first number.
_PROGRAM = """
import os, pathlib, socket, sqlite3, sys, time

def notify(text):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.sendto(text.encode(), os.environ["NOTIFY_SOCKET"])

def main():
    if sys.argv[1] == "--version":
        print("NUMBER")
    if sys.argv[1] == "join":
        pathlib.Path(sys.argv[4], "earmark.pem").write_bytes(pathlib.Path(sys.argv[2]).read_bytes())
    if sys.argv[1] != "run":
        return
    outbox, own_format = sqlite3.connect("outbox.sqlite"), int("NUMBER".split(".")[0])
    if outbox.execute("PRAGMA user_version").fetchone()[0] > own_format:
        sys.exit("The outbox has a later format")
    outbox.executescript(f'''
        CREATE TABLE IF NOT EXISTS messages (sequence INTEGER PRIMARY KEY, notice BLOB);
        INSERT INTO messages (notice) VALUES ('NUMBER {os.urandom(4).hex()}');
        PRAGMA user_version = {own_format}''')
    if "FAULT" == "crash":
        sys.exit("The stand-in has crashed")
    notify("READY=1\\nSTATUS=Listening to a stand-in")
    while True:
        notify("WATCHDOG=1")
        time.sleep(0.2)
"""


def make_release(folder: Path, number: str, fault: str = "") -> Path:
    """With the fault `crash`, the service ends as soon as it has changed its outbox."""
    for part in ("firmware_configs", "tools/earmark_installer"):
        shutil.copytree(_ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(_ROOT / "tools/need-packages", folder / "tools")
    (folder / "edge/earmark").mkdir(parents=True)
    files = {
        "pyproject.toml": _PYPROJECT,
        "backend.py": _BACKEND,
        "edge/earmark/__init__.py": _PROGRAM,
        "edge/earmark/version.py": 'VERSION = "NUMBER"\n',
    }
    for name, text in files.items():
        (folder / name).write_text(text.replace("NUMBER", number).replace("FAULT", fault))
    with (folder / "firmware_configs/earmark.service").open("a") as unit:
        unit.write(f"# Of {number}\n")
    return folder
