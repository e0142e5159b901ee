"""Runs `edgetpu_compiler`, and accepts only a model that it mapped whole."""

import hashlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from msgspec.structs import replace

from earmark.errors import ModelError
from earmark.inference.edgetpu import CUSTOM_OPERATOR, SEE_DOCS, compiled_path
from earmark.inference.store import Model, write_model
from earmark_export.edgetpu.check import ON_CHIP_BYTES, find_offenders, port_names

COMPILER = "edgetpu_compiler"
_MAPPED = "Mapped to Edge TPU"
_TIMEOUT_S = 600
_ROW = re.compile(r"^([A-Z][A-Z0-9_]*)?[ \t]+(\d+)[ \t]+(\S.*?)\s*$", re.MULTILINE)
_FIX = "Export one of Earmark's own architectures, or run this model on the CPU."


def compile_for_edgetpu(model: Model, path: Path) -> str:
    """Check the model at `path`, write its compiled twin if possible, and say what was done."""
    first_stage = model.content  # a second one stays on the CPU
    if offenders := find_offenders(first_stage):
        listed = "".join(f"\n  {line}" for line in offenders)
        raise ModelError(f"The Edge TPU cannot run all of {path}:{listed}", _FIX)
    report = "Every operator is within the Edge TPU's limits."
    if len(first_stage) > ON_CHIP_BYTES:
        report += " Its weights exceed the chip's memory, so each call will send some over USB."
    if not shutil.which(COMPILER):
        return f"{report} It is not compiled, because {COMPILER} is not installed. {SEE_DOCS}"

    content, log = _run_compiler(first_stage)
    rows = read_mapping(log)
    if unmapped := [row for row in rows if row[2] != _MAPPED]:
        listed = "".join(f"\n  {count} {name}: {status}" for name, count, status in unmapped)
        raise ModelError(f"{COMPILER} left part of {path} on the CPU:{listed}", _FIX)
    if not rows or CUSTOM_OPERATOR.encode() not in content:
        raise ModelError(f"{COMPILER} does not report any mapped operator", "Use version 16.")
    write_model(_with_card(model, content), compiled_path(path))
    total = sum(count for _, count, _ in rows)
    return f"{report}\nAll {total} operators are mapped. Wrote {compiled_path(path)} and its card."


def read_mapping(log: str) -> list[tuple[str, int, str]]:
    """The compiler's table: operator, count and status."""
    header = re.search(r"Operator\s+Count\s+Status", log)
    rows = _ROW.findall(log[header.end() :]) if header else []
    return [(name, int(count), status) for name, count, status in rows]


def _run_compiler(content: bytes) -> tuple[bytes, str]:
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "model.tflite"
        plain.write_bytes(content)
        command = [COMPILER, "-s", "-o", folder, str(plain)]
        try:
            run = subprocess.run(
                command, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT_S
            )
            if run.returncode or not compiled_path(plain).exists():
                last_lines = " ".join((run.stdout + run.stderr).strip().splitlines()[-3:])
                raise ModelError(f"{COMPILER} failed: {last_lines}", _FIX)
            log = compiled_path(plain).with_suffix(".log")
            return compiled_path(
                plain
            ).read_bytes(), log.read_text() if log.exists() else run.stdout
        except (OSError, subprocess.TimeoutExpired) as error:
            raise ModelError(f"Cannot run {COMPILER}: {error}", SEE_DOCS) from error


def _with_card(plain: Model, content: bytes) -> Model:
    """The compiler keeps the tensors' names, but need not keep their order."""
    layout = plain.card.layout
    try:
        sources, results = (
            [new.index(name) for name in old]
            for old, new in zip(port_names(plain.content), port_names(content), strict=True)
        )
    except ValueError:
        raise ModelError(f"{COMPILER} renamed the model's tensors", "Use version 16.") from None
    card = replace(
        plain.card,
        sha256=hashlib.sha256(content + plain.second_stage).hexdigest(),
        compiled_from_sha256=plain.card.sha256,
        layout=replace(
            layout,
            features_input=sources[layout.features_input],
            scores_output=results[layout.scores_output],
            states=tuple((sources[old], results[new]) for old, new in layout.states),
        ),
    )
    return Model(card, content, second_stage=plain.second_stage)
