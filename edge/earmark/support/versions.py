"""Reads a JSON file's version first, since a later format may differ in anything else."""

import msgspec


class Versioned(msgspec.Struct):
    format_version: int


def version_of(text: str | bytes) -> int:
    return msgspec.json.decode(text, type=Versioned).format_version
