// Plays a stretch from the page's own excerpts, or else from the recording beside it.

class Player {
  constructor(onMove, onFault) {
    this.audio = document.body.appendChild(element("audio", { onerror: onFault }));
    this.onMove = onMove;
    this.frame = 0;
  }

  play(recording, from, until = Infinity) {
    this.stop();
    const covering = recording.preview.excerpts.filter(({ start, stop }) => start <= from && from < stop);
    const excerpt = covering.sort((a, b) => b.stop - a.stop)[0];
    if (excerpt && !excerpt.url) {
      const bytes = Uint8Array.from(atob(excerpt.audio), (letter) => letter.charCodeAt(0));
      excerpt.url = URL.createObjectURL(new Blob([bytes], { type: "audio/mpeg" }));
    }
    const { url, start, slowed } = excerpt ?? { url: `./${recording.link}`, start: 0, slowed: 1 };
    this.audio.src = url;
    this.audio.currentTime = (from - start) * slowed;
    // A failure to load is reported by `onerror`, and being interrupted is no failure.
    this.audio.play().catch(() => {});
    const follow = () => {
      const time = start + this.audio.currentTime / slowed;
      if (time >= until || this.audio.ended || this.audio.error) return this.stop();
      this.onMove(time);
      this.frame = requestAnimationFrame(follow);
    };
    this.frame = requestAnimationFrame(follow);
  }

  stop() {
    cancelAnimationFrame(this.frame);
    this.audio.pause();
    this.onMove(null);
  }
}
