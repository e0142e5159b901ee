"""HTTP Live Streaming (RFC 8216). It follows a playlist, and gives each of its segments once.

FFmpeg only decodes here. Its own client does not pass TLS settings on to the segments, and does
not say which segments it has played, so that opening a stream again would repeat them.
"""

import io
import queue
import threading
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain

from earmark.audio.address import Address
from earmark.audio.ffmpeg import Decoder, decrypt
from earmark.audio.source import NO_AUDIO_YET, POLL_S, STALL_S, Block
from earmark.errors import AudioError
from earmark.sources.hls_client import HttpClient
from earmark.sources.hls_playlist import Playlist, Resource, Segment, parse_playlist
from earmark.sources.trust import Trust
from earmark.support.clock import uptime_s

MAX_PLAYLIST_BYTES = 4_000_000
MAX_SEGMENT_BYTES = 64_000_000
MAX_CATCH_UP_S = 120.0  # after an outage, segments further back than this are skipped
_KEY_BYTES = 16
# A segment is listed only once it is complete, and is seen up to one poll after that. So audio
# arrives up to 1.25 segment lengths late.
_POLLS_PER_SEGMENT = 4
_SEGMENTS_TO_DATE_BY = 8
_SEGMENT_OPTIONS = {"format_whitelist": "mpegts,mov,aac,mp3,ac3,eac3,flac,ogg,wav"}
_FIX = "Check the camera or server, and the network."


@dataclass
class Bookmark:
    """How far a live stream has been heard. It outlasts one opening of the stream."""

    next_sequence: int | None = None
    # A restarted server uses its numbers again, so a checksum goes with each.
    heard: deque[tuple[int, int]] = field(default_factory=lambda: deque(maxlen=100))

    def note_heard(self, sequence: int, checksum: int) -> None:
        self.next_sequence = sequence + 1
        self.heard.append((sequence, checksum))

    def pass_again(self, sequence: int) -> None:
        self.next_sequence = max(self.next_sequence or 0, sequence + 1)


class HlsSource:
    """A live playlist from its newest segment or the bookmark; a finished one from its first."""

    def __init__(self, address: Address, trust: Trust, bookmark: Bookmark) -> None:
        self.name = address.shown
        self._client, self._bookmark = HttpClient(self.name, trust), bookmark
        self._download_shared = lru_cache(maxsize=4)(self._download)
        self._url = address.url
        self._load_playlist()
        self.live = not self._playlist.ended or bookmark.next_sequence is not None
        self._decoder: Decoder | None = None
        self._ends_s: list[float] = []  # estimates of when the last segment ended
        self._lost_s = 0.0
        self._closing = threading.Event()
        self._ready: queue.Queue[Block | Exception | None] = queue.Queue(maxsize=256)
        blocks = self._follow() if self.live else self._read_whole()
        if (first := next(blocks, None)) is None:
            raise AudioError(f"{self.name} holds no audio", _FIX)
        self._blocks = chain([first], blocks)

    @property
    def _patience_s(self) -> float:
        return 2 * self._playlist.target_s + STALL_S

    def _load_playlist(self) -> None:
        for _ in ("master", "media"):
            content, found_at = self._client.get(self._url, MAX_PLAYLIST_BYTES)
            listed = parse_playlist(content, found_at, self.name)
            if isinstance(listed, Playlist):
                self._playlist, self._listed_at_s = listed, uptime_s()
                return
            self._url = listed
        raise AudioError(f"The playlists of {self.name} lead to no audio", _FIX)

    def _download(self, resource: Resource, max_bytes: int = MAX_SEGMENT_BYTES) -> bytes:
        content, _ = self._client.get(resource.url, max_bytes, resource.span)
        if not resource.key_url:
            return content
        key = self._download_shared(Resource(resource.key_url), _KEY_BYTES)
        return decrypt(content, key, resource.iv or 0, self.name)

    def _open(self, segment: Segment, content: bytes) -> Decoder:
        header = self._download_shared(segment.header) if segment.header else b""
        file = io.BytesIO(header + content)
        return Decoder(file, self.name, "A network stream", _FIX, options=_SEGMENT_OPTIONS)

    def _read_whole(self) -> Iterator[Block]:
        for segment in self._playlist.segments:
            decoder = self._open(segment, self._download(segment.media))
            with decoder.container:
                if self._decoder:
                    decoder.take_over_from(self._decoder)
                self._decoder, self.rate_hz = decoder, decoder.rate_hz
                yield from map(Block, decoder.decode(flush=segment is self._playlist.segments[-1]))

    def _follow(self) -> Iterator[Block]:
        heard_at_s, failure = uptime_s(), None
        while True:
            for segment, behind_s in self._unheard():
                try:
                    content = self._download(segment.media)
                except AudioError as error:
                    # It may come yet. Once the next segment is out, it is given up.
                    failure = error
                    continue
                for block in self._hear(segment, content, self._listed_at_s - behind_s):
                    yield block
                    heard_at_s, failure = uptime_s(), None
            if self._playlist.ended:
                raise failure or AudioError(f"The stream {self.name} ended", _FIX)
            if uptime_s() - heard_at_s > self._patience_s:
                cause = f"{self.name} has sent no audio for {self._patience_s:.0f} s"
                raise failure or AudioError(cause, _FIX)
            if self._closing.wait(self._playlist.target_s / _POLLS_PER_SEGMENT):
                return
            try:
                self._load_playlist()
            except AudioError as error:
                failure = error

    def _unheard(self) -> list[tuple[Segment, float]]:
        """Oldest first, each with the length of the audio that is listed after it."""
        wanted, behind_s = self._bookmark.next_sequence, 0.0
        unheard: list[tuple[Segment, float]] = []
        for segment in reversed(self._playlist.segments):
            # Numbers that have gone back mean a restart or a stale cache. The checksum tells.
            if wanted is None or (not unheard and segment.sequence < wanted - 1):
                return [(segment, 0.0)]
            if segment.sequence < wanted or behind_s > MAX_CATCH_UP_S:
                break
            unheard.append((segment, behind_s))
            behind_s += segment.duration_s
        return unheard[::-1]

    def _hear(self, segment: Segment, content: bytes, made_by_s: float) -> Iterator[Block]:
        bookmark, checksum = self._bookmark, zlib.crc32(content)
        if self._closing.is_set():
            return
        if (segment.sequence, checksum) in bookmark.heard:
            bookmark.pass_again(segment.sequence)
            return
        try:
            decoder = self._open(segment, content)
        except AudioError:
            self._pass(segment, checksum, made_by_s)
            if not self._decoder:
                raise
            self._lost_s += segment.duration_s
            return
        with decoder.container:
            if self._decoder:
                decoder.take_over_from(self._decoder)
            self._pass(segment, checksum, made_by_s)
            self._decoder, self.rate_hz = decoder, decoder.rate_hz
            at_s = min(self._ends_s) - segment.duration_s
            for frames in decoder.decode(self._closing.is_set, flush=False):
                at_s += len(frames) / self.rate_hz
                lost_frames, self._lost_s = round(self._lost_s * self.rate_hz), 0.0
                is_damaged, decoder.damaged_packets = bool(decoder.damaged_packets), 0
                yield Block(frames, lost_frames, at_s, is_damaged, self._patience_s)

    def _pass(self, segment: Segment, checksum: int, made_by_s: float) -> None:
        """Move the bookmark and the clock to the end of a segment."""
        bookmark, length_s = self._bookmark, segment.duration_s
        if self._decoder and segment.sequence != bookmark.next_sequence:
            # A server that restarts may take any number next, so only the clock knows the gap.
            self._lost_s += max(length_s, made_by_s - length_s - min(self._ends_s))
            self._ends_s = []
        # Segments are seen late and never early, so the earliest estimate is the best. Old ones
        # are dropped, since a server can pause or drift.
        estimates_s = [*(end_s + length_s for end_s in self._ends_s), made_by_s]
        self._ends_s = estimates_s[-_SEGMENTS_TO_DATE_BY:]
        bookmark.note_heard(segment.sequence, checksum)

    def blocks(self) -> Iterator[Block]:
        threading.Thread(target=self._read_ahead, name="hls", daemon=True).start()
        heard_at_s = uptime_s()
        while True:
            try:
                item = self._ready.get(timeout=POLL_S)
            except queue.Empty:
                # A download that trickles never times out by itself.
                if self.live and uptime_s() - heard_at_s > 2 * self._patience_s:
                    raise AudioError(f"{self.name} sends its audio too slowly", _FIX) from None
                yield NO_AUDIO_YET
                continue
            if item is None:
                return
            if isinstance(item, Exception):
                raise item
            yield item
            heard_at_s = uptime_s()

    def _read_ahead(self) -> None:
        try:
            if all(map(self._hand_over, self._blocks)):
                self._hand_over(None)
        except Exception as error:
            self._hand_over(error)

    def _hand_over(self, item: Block | Exception | None) -> bool:
        """Waits for room, since the server keeps what has not been fetched. False once closed."""
        while not self._closing.is_set():
            try:
                self._ready.put(item, timeout=POLL_S)
            except queue.Full:
                continue
            return True
        return False

    def close(self) -> None:
        self._closing.set()
