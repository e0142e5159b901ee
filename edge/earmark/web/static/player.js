"use strict";
// Plays a stretch of a recording, a piece at a time, from wherever `source` has it.

class Player {
  // `onMove` is given the time, or null once the stretch has ended.
  constructor(onMove, onFault) {
    this.audio = document.body.appendChild(element("audio", { onerror: onFault }));
    Object.assign(this, { onMove, frame: 0, isPlaying: false });
  }

  play(recording, from, until = recording.length) {
    cancelAnimationFrame(this.frame);
    const { url, start, stop, slowed } = source.sound(recording, from, until);
    this.audio.src = url;
    this.audio.currentTime = (from - start) * slowed;
    // A failure to load is reported by `onerror`, and being interrupted is no failure.
    this.audio.play().catch(() => {});
    Object.assign(this, { isPlaying: true, until, slowed });
    const advance = () => {
      const time = start + this.audio.currentTime / slowed, { ended, error } = this.audio;
      if (ended && from < stop && stop < Math.min(until, recording.length) - 0.05) return this.play(recording, stop, until);
      if (time >= until || ended || error) return this.stop();
      this.frame = requestAnimationFrame(advance);
      this.onMove(time);
    };
    this.frame = requestAnimationFrame(advance);
    this.onMove(from);
  }

  pause() {
    cancelAnimationFrame(this.frame);
    this.audio.pause();
    this.isPlaying = false;
  }

  stop() {
    this.pause();
    this.onMove(null);
  }
}
