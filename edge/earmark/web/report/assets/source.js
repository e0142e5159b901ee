"use strict";
// The report's recordings are in the page. Its edits stay in the browser until they are downloaded.

const FEWEST_COLUMNS = 200;  // in view, or the picture of the whole recording is a smear

const source = {
  noSound: "Not in the report: the file has moved, or holds private speech.",
  images: new Map(),
  unsaved: new Set(),  // events whose edits the browser would not keep
  isFailing: true,  // saving takes no time, so an edit that is pending has failed

  async load() {
    const card = (this.card = JSON.parse($("data").textContent));
    $("save").hidden = false;
    $("save").onclick = () => this.download();
    addEventListener("beforeunload", (leaving) => this.unsaved.size && leaving.preventDefault());
    return card;
  },

  // The browser keeps the edits of all the report's tabs: by recording and place, the event's row.
  stored() {
    try { return JSON.parse(localStorage.getItem(`edits ${this.card.key}`)) ?? {}; } catch { return {}; }
  },

  resume() {
    for (const recording of this.card.recordings) recording.placed = recording.events.map((event, place) => Object.assign(event, { place }));
    this.catchUp();
    addEventListener("storage", ({ key }) => key === `edits ${this.card.key}` && this.catchUp());
  },

  catchUp() {
    const stored = Object.entries(this.stored());
    for (const [number, rows] of stored) {
      const recording = this.card.recordings[number];
      for (const [place, row] of Object.entries(rows)) {
        const event = (recording.placed[place] ??= Object.assign(newEvent(recording, row), { place }));
        if (!event.pending) takeState(event, eventFrom(recording, row));
      }
    }
    if (stored.length) this.drawState();
    drawSaved(true);
  },

  // It changes only its own rows among those that are stored now, so another tab's stay.
  save(edited) {
    const stored = this.stored();
    for (const event of this.unsaved.add(edited)) {
      const { recording, label, onset, offset, score, review, detected } = event, rows = (stored[recording.number] ??= {});
      event.place ??= Object.keys(rows).reduce((free, taken) => Math.max(free, Number(taken) + 1), recording.placed.length);
      recording.placed[event.place] = event;
      rows[event.place] = [label, onset, offset, score, review, detected];
    }
    try {
      localStorage.setItem(`edits ${this.card.key}`, JSON.stringify(stored));
      this.markSaved();
    } catch {
      edited.pending = 1;
    }
    this.drawState();
  },

  markSaved() {
    for (const event of this.unsaved) Object.assign(event, { pending: 0, stored: event.review });
    this.unsaved.clear();
  },

  drawState() {
    const { size } = this.unsaved;
    Object.assign($("saved"), { className: size ? "lost" : "quiet", textContent: size ? "Not saved: use Save labels" : "Kept in this browser" });
  },

  download() {
    this.catchUp();
    const href = URL.createObjectURL(new Blob([this.table()], { type: "text/tab-separated-values" }));
    element("a", { href, download: this.card.table }).click();
    this.markSaved();
    drawSaved();
    Object.assign($("saved"), { className: "quiet", textContent: `Downloaded as ${this.card.table}` });
  },

  // As `earmark review` writes it.
  table() {
    const cell = (text) => {
      const safe = /^ *[=+\-@\t\r]/.test(text) && text !== "-" ? `'${text}` : text;
      return /["\t\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
    };
    const cells = (event) => (event ? [event[1].toFixed(3), event[2].toFixed(3), cell(event[0])] : ["", "", ""]);
    const lines = [this.card.columns];
    for (const { name, events } of this.card.recordings) {
      const rows = events.filter((event) => event.review).sort((a, b) => a.onset - b.onset).map(({ label, onset, offset, score, review, detected }) =>
        [...cells(review !== "rejected" && [label, onset, offset]), score.toFixed(3), review, ...cells(["rejected", "corrected"].includes(review) && detected)]);
      // A name alone says that the recording holds none of the classes.
      for (const row of rows.length ? rows : [Array(this.card.columns.length - 2).fill("")]) lines.push([cell(name), ...row, this.card.format_version]);
    }
    return lines.map((line) => `${line.join("\t")}\n`).join("");
  },

  highHz: (recording) => recording.preview.high_hz,

  // Gives what there is to draw, and a note if it is not the full picture.
  pictures(view, repaint) {
    const { preview, length } = view.recording, span = view.stop - view.start;
    if (this.shown !== (this.shown = view.recording)) this.images.clear();
    const loaded = ({ start, stop, picture }) => {
      if (!this.images.has(picture)) this.images.set(picture, element("img", { src: `data:image/png;base64,${picture}`, onload: repaint }));
      return { start, stop, image: this.images.get(picture) };
    };
    if (!preview.picture) return { pictures: [], note: "The report has no picture of this recording" };
    const excerpts = preview.excerpts.filter(({ start, stop }) => stop > view.start && start < view.stop && stop - start > span / 40).map(loaded);
    const whole = loaded({ start: 0, stop: length, picture: preview.picture });
    const isCovered = excerpts.some(({ start, stop }) => start <= view.start && stop >= view.stop - 0.01);
    if (isCovered || !whole.image.width || (whole.image.width * span) / length >= FEWEST_COLUMNS) return { pictures: [whole, ...excerpts], note: "" };
    // Each column of the whole has the loudest sound of many seconds, and would repeat it beside its excerpt.
    if (excerpts.length) return { pictures: excerpts, note: "The report has no close picture of the dark parts" };
    return { pictures: [whole], note: "Rough picture: sounds look longer than they are" };
  },

  // From the page's own excerpts, or else from the recording beside it.
  sound(recording, from) {
    const excerpt = recording.preview.excerpts.filter(({ start, stop }) => start <= from && from < stop).sort((a, b) => b.stop - a.stop)[0];
    if (excerpt && !excerpt.url) {
      const bytes = Uint8Array.from(atob(excerpt.audio), (letter) => letter.charCodeAt(0));
      excerpt.url = URL.createObjectURL(new Blob([bytes], { type: "audio/mpeg" }));
    }
    return excerpt ?? { url: `./${recording.link}`, start: 0, stop: recording.length, slowed: 1 };
  },
};
