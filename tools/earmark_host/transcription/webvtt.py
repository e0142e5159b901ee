"""A transcription as WebVTT."""

import html

from earmark.messages.result import Timeline


def to_webvtt(timeline: Timeline) -> str:
    cues = (
        f"{_clock(segment.onset)} --> {_clock(segment.offset)}\n"
        # Escaping `>` also keeps an arrow out of a cue's text, where it would start another.
        f"<v {segment.stem}>{html.escape(' '.join(segment.caption.split()), quote=False)}\n"
        for segment in timeline.segments
    )
    return "\n".join(["WEBVTT\n", *cues])


def _clock(time_s: float) -> str:
    seconds, milliseconds = divmod(round(1_000 * time_s), 1_000)
    return f"{seconds // 3_600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{milliseconds:03}"
