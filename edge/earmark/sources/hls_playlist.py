"""Turns what m3u8 parses of a playlist into the next things to download."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import urljoin

from earmark.errors import AudioError
from earmark.support.extras import needs_extra

MAX_SEGMENT_S = 40.0
_AUDIO_CODECS = ("mp4a", "ac-3", "ec-3", "opus", "flac", "alac")
_USED_TAGS = (
    *("#EXTINF:", "#EXT-X-BYTERANGE:", "#EXT-X-KEY:", "#EXT-X-MAP:", "#EXT-X-MEDIA-SEQUENCE:"),
    *("#EXT-X-ENDLIST", "#EXT-X-MEDIA:", "#EXT-X-STREAM-INF:"),
)

_Parsed = dict[str, Any]


@dataclass(frozen=True)
class Resource:
    """A file, or the `span` of its bytes."""

    url: str
    span: range | None = None
    key_url: str | None = None  # if it is encrypted with AES-128
    iv: int | None = None


@dataclass(frozen=True)
class Segment:
    """Some seconds of the stream. Fragmented MP4 has a `header` that goes before each."""

    sequence: int
    duration_s: float
    media: Resource
    header: Resource | None


@dataclass(frozen=True)
class Playlist:
    """The segments that a server offers now."""

    segments: list[Segment]
    target_s: float  # the length of a segment, at most
    ended: bool


def is_playlist(start: bytes) -> bool:
    return start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"#EXTM3U")


def parse_playlist(content: bytes, url: str, name: str) -> Playlist | str:
    """A media playlist, or from a master playlist the address of the cheapest one with audio."""
    with needs_extra("streams", "An HLS stream"):
        import m3u8
    if not is_playlist(content) or b"#EXT-X-" not in content:
        fix = "If it is a list of stations, give the address of one."
        raise AudioError(f"{name} is not an HLS playlist", fix)
    try:
        parsed = m3u8.parse(content.decode("utf-8-sig", "replace"), custom_tags_parser=_take_tag)
        if parsed["is_variant"]:
            return urljoin(url, _choose_variant(parsed))
        return _media_playlist(parsed, url, name)
    except (ValueError, KeyError, OverflowError):
        raise AudioError(f"The playlist of {name} is damaged", "Check the server.") from None


def _take_tag(line: str, _number: int, parsed: _Parsed, state: _Parsed) -> bool:
    """Whether m3u8 should pass over this tag. It would refuse a flaw in one that is not needed."""
    tag, _, value = line.partition(":")
    if tag == "#EXT-X-TARGETDURATION":  # some servers give a fraction, which m3u8 refuses
        parsed["targetduration"] = float(value)
    elif tag == "#EXT-X-MAP":  # m3u8 does not note which key is in force for a header
        parsed.setdefault("header_keys", []).append(state["current_key"])
    del parsed["keys"][:-1]  # it compares each key with all of these, which takes quadratic time
    return not line.startswith(_USED_TAGS)


def _choose_variant(parsed: _Parsed) -> str:
    def cost(variant: _Parsed) -> tuple[bool, int]:
        info = variant["stream_info"]
        codecs = info.get("codecs", "").lower()
        is_mute = bool(codecs) and not any(codec in codecs for codec in _AUDIO_CODECS)
        return is_mute and "audio" not in info, info.get("bandwidth", 0)

    chosen = min(parsed["playlists"], key=cost)
    group = ("AUDIO", chosen["stream_info"].get("audio"))
    tracks = [each for each in parsed["media"] if (each.get("type"), each.get("group_id")) == group]
    track = max(tracks, key=lambda track: track.get("default") == "YES", default=chosen)
    # A track with no address of its own is inside the variant.
    return str(track.get("uri", chosen["uri"]))


def _media_playlist(parsed: _Parsed, url: str, name: str) -> Playlist:
    def resource(uri: str, span: range | None, key: _Parsed | None, iv: int | None) -> Resource:
        if not key or key["method"] == "NONE":
            return Resource(urljoin(url, uri), span)
        iv = _whole_number(int(key["iv"], 16), bits=128) if "iv" in key else iv
        return Resource(urljoin(url, uri), span, urljoin(url, key["uri"]), iv)

    keys = [*parsed["keys"], *(each.get("key") for each in parsed["segments"])]
    if any(key and key["method"] not in ("NONE", "AES-128") for key in keys):
        fix = "Give a stream that is plain, or encrypted with AES-128."
        raise AudioError(f"{name} is encrypted in a way that Earmark cannot read", fix)
    headers = {
        id(each): resource(each["uri"], _span(each, 0), key, None)
        for each, key in zip(parsed["segment_map"], parsed.get("header_keys", []), strict=True)
    }
    segments, next_byte = [], 0
    listed = (each for each in parsed["segments"] if "uri" in each)
    for sequence, each in enumerate(listed, _whole_number(parsed["media_sequence"], bits=64)):
        span = _span(each, next_byte)
        next_byte = span.stop if span else next_byte
        media = resource(each["uri"], span, each.get("key"), sequence)
        header = headers.get(id(each.get("init_section")))
        segments.append(Segment(sequence, _seconds(each["duration"]), media, header))
    stated_s = _seconds(parsed.get("targetduration", 0))
    target_s = max(1.0, stated_s, *(each.duration_s for each in segments))
    if target_s > MAX_SEGMENT_S and not parsed["is_endlist"]:
        raise AudioError(
            f"{name} has segments of {target_s:.0f} s",
            f"Set the server to make them at most {MAX_SEGMENT_S:.0f} s long.",
        )
    return Playlist(segments, target_s, parsed["is_endlist"])


def _seconds(seconds: float) -> float:
    if not 0 <= seconds <= 86_400:
        raise ValueError
    return seconds


def _whole_number(number: int, bits: int) -> int:
    if not 0 <= number < 2**bits:
        raise ValueError
    return number


def _span(listed: _Parsed, default_start: int) -> range | None:
    if "byterange" not in listed:
        return None
    length, _, offset = listed["byterange"].partition("@")
    start = _whole_number(int(offset or default_start), bits=62)
    return range(start, start + _whole_number(int(length), bits=62))
