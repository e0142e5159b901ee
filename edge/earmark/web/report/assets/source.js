"use strict";
// The report's recordings are in the page. Its edits stay in the browser until they are downloaded.

const source = {
  noSound: "This part is not in the page, and its recording has moved or holds speech that is kept private.",
  images: new Map(),
  edits: {},  // by recording and place: the event's row
  isKept: true,

  async load() {
    const card = (this.card = JSON.parse($("data").textContent));
    try { this.edits = JSON.parse(localStorage.getItem(`edits ${card.key}`)) ?? {}; } catch { this.isKept = false; }
    for (const [number, rows] of Object.entries(this.edits)) Object.assign(card.recordings[number].events, rows);
    if (Object.keys(this.edits).length) this.tell();
    $("save").hidden = false;
    $("save").onclick = () => {
      const href = URL.createObjectURL(new Blob([this.table()], { type: "text/tab-separated-values" }));
      element("a", { href, download: card.table }).click();
      this.isKept = true;
      Object.assign($("saved"), { className: "quiet", textContent: `Downloaded as ${card.table}` });
    };
    addEventListener("beforeunload", (leaving) => this.isKept || leaving.preventDefault());
    return card;
  },

  save({ recording, place, label, onset, offset, score, review, detected }) {
    (this.edits[recording.number] ??= {})[place] = [label, onset, offset, score, review, detected];
    try {
      localStorage.setItem(`edits ${this.card.key}`, JSON.stringify(this.edits));
      this.isKept = true;
    } catch {
      this.isKept = false;
    }
    this.tell();
  },

  tell() {
    Object.assign($("saved"), this.isKept ? { className: "quiet", textContent: "Edits are kept in this browser" } : { className: "lost", textContent: "Not saved" });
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

  pictures(view, redraw) {
    const { preview, length } = view.recording;
    const legible = ({ start, stop, picture }) => picture && stop > view.start && start < view.stop && stop - start > (view.stop - view.start) / 40;
    if (this.shown !== (this.shown = view.recording)) this.images.clear();
    return [{ start: 0, stop: length, picture: preview.picture }, ...preview.excerpts].filter(legible).map(({ start, stop, picture }) => {
      if (!this.images.has(picture)) this.images.set(picture, element("img", { src: `data:image/png;base64,${picture}`, onload: redraw }));
      return { start, stop, image: this.images.get(picture) };
    });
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
