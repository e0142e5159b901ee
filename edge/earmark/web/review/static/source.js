"use strict";
// The recordings are on the server, which draws and plays any part of them and saves each edit.

const KEPT_PICTURES = 4, RETRY_MS = 2000;

const source = {
  noSound: "This part cannot be played. Is `earmark review` still running, and the recording still there?",
  unsaved: [],
  drawn: [],  // the latest last. They stand in, stretched, until the view's own has come.

  async load() {
    const card = (this.card = await ask("api/card"));
    this.slowing = new Map(card.slowing);
    $("top").hidden = false;
    $("top").append(...[...this.slowing.keys()].reverse().map((hz) => element("option", { value: hz }, `to ${Number((hz / 1000).toFixed(1))} kHz`)));
    Object.assign($("saved"), { className: "quiet", textContent: `Edits are saved to ${card.table}` });
    addEventListener("beforeunload", (leaving) => this.unsaved.length && leaving.preventDefault());
    // A browser takes some tenths of a second over the first sound that it loads, so that is done now.
    this.warming = new Audio(this.sound(card.recordings[0], 0, 0.1).url);
    return card;
  },

  save({ recording, place, label, onset, offset, review }) {
    if (this.unsaved.push({ recording: recording.name, place, label, onset, offset, review }) === 1) this.send();
  },

  // One at a time and in order, since each builds on the table that the last one left.
  async send() {
    Object.assign($("saved"), { className: "quiet", textContent: "Saving…" });
    try {
      while (this.unsaved.length) {
        this.card.revision = (await ask("api/edit", { ...this.unsaved[0], revision: this.card.revision })).revision;
        this.unsaved.shift();
      }
      $("saved").textContent = `Saved to ${this.card.table}`;
    } catch (error) {
      Object.assign($("saved"), { className: "lost", textContent: `${counted(this.unsaved.length, "edit")} not saved. ${error.message}` });
      setTimeout(() => this.send(), RETRY_MS);
    }
  },

  highHz(recording) {
    return Math.min(recording.high_hz, Number($("top").value));
  },

  pictures(view, redraw) {
    const { recording, start, stop, columns } = view, high_hz = this.highHz(recording);
    const path = `picture?${query({ recording: recording.name, start, stop, columns, high_hz })}`;
    if (path !== this.wanted?.path) {
      this.wanted = { path, recording, start, stop, high_hz, redraw };
      this.refining?.abort();
      if (!this.isFetching) this.fetchPictures();
    }
    return this.drawn.filter((each) => each.recording === recording && each.high_hz === high_hz);
  },

  // While the view moves, only the latest is asked for. A wide one comes as a sketch, then whole.
  async fetchPictures() {
    this.isFetching = true;
    for (let asked; asked !== this.wanted; ) {
      asked = this.wanted;
      try {
        if ((await this.fetchPicture(asked, "")) && asked === this.wanted) {
          this.refining = new AbortController();
          await this.fetchPicture(asked, "&whole", this.refining.signal);
        }
      } catch (error) {
        if (error.name !== "AbortError") $("status").textContent = `No spectrogram: ${error.message}`;
      }
    }
    this.isFetching = false;
  },

  async fetchPicture(asked, suffix, signal) {
    const response = await fetch(asked.path + suffix, { signal });
    if (!response.ok) throw await faultOf(response);
    const image = await createImageBitmap(await response.blob());
    this.drawn = [...this.drawn.slice(1 - KEPT_PICTURES), { ...asked, image }];
    asked.redraw();
    return response.headers.get("Sketch") === "1";
  },

  sound(recording, start, until) {
    const high_hz = this.highHz(recording), slowed = this.slowing.get(high_hz);
    const stop = Math.min(until, recording.length, start + this.card.longest_played / slowed);
    return { url: `sound?${query({ recording: recording.name, start, stop, high_hz })}`, start, stop, slowed };
  },
};
