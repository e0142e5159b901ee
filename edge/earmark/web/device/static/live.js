"use strict";
// Each input's health, level, spectrogram and scores.

const STATE_WORDS = {
  starting: ["Starting", ""], listening: ["Listening", "good"], resting: ["Resting until its hours", ""], stopped: ["Stopped", ""],
  silent: ["Hears only zeros", "bad"], stalled: ["No audio is arriving", "bad"], no_input: ["Cannot open its input", "bad"],
};
const LIVE_COLUMNS = 250, LIVE_PX = 150, FLOOR_DBFS = -80;
const SHADES = [[14, 17, 28], [38, 62, 120], [40, 140, 150], [250, 240, 180]];  // as in spectrogram.py
const liveInputs = [];
let healthWords = "", isPaused = false;

function meter(threshold) {
  const made = element("span", { className: "meter" }, element("span"), threshold && element("i", { title: `Threshold ${threshold}` }));
  if (threshold) made.lastChild.style.left = `${100 * threshold}%`;
  return made;
}

const fill = (bar, share) => (bar.firstChild.style.width = `${100 * Math.min(Math.max(share, 0), 1)}%`);

class LiveInput {
  constructor(rows) {
    Object.assign(this, { rows, seen: -1, levels: new Uint8Array(rows * LIVE_COLUMNS), picture: new OffscreenCanvas(LIVE_COLUMNS, rows) });
    this.name = element("h2");
    this.state = badge("");
    this.level = meter();
    this.dbfs = element("small", { className: "level" });
    this.canvas = element("canvas", { role: "img", ariaLabel: "A spectrogram of the last 20 seconds" });
    this.scores = element("div", { className: "scores" });
    this.compass = new Compass();
    const heading = element("div", { className: "row heading" }, this.name, this.state, this.level, this.dbfs);
    this.section = $("inputs").appendChild(element("section", {}, heading, this.compass.box, this.canvas, this.scores));
  }

  drawState() {
    const [words, tone] = link.isStale ? ["Not known", ""] : isPaused && this.health.state === "resting" ? ["Paused", "warn"] : STATE_WORDS[this.health.state];
    Object.assign(this.state, { textContent: words, className: `badge ${tone}` });
  }

  draw({ health, scores, compass, columns, column_count, high_hz }, columnS) {
    const dbfs = health.input_level_dbfs;
    this.health = health;
    this.name.textContent = health.input || "Input";
    this.drawState();
    fill(this.level, dbfs === null ? 0 : 1 - dbfs / FLOOR_DBFS);
    this.dbfs.textContent = dbfs === null ? "no signal" : `${Math.round(dbfs)} dBFS`;
    this.compass.draw(compass);
    this.seen = column_count;
    const fresh = Uint8Array.from(atob(columns), (letter) => letter.charCodeAt(0)).slice(-this.levels.length);
    this.levels.copyWithin(0, fresh.length).set(fresh, this.levels.length - fresh.length);
    this.drawSpectrogram(high_hz, columnS);
    this.drawScores(scores, health.state === "listening");
  }

  drawSpectrogram(highHz, columnS) {
    // In half decibels. The noise is dark whatever the microphone's gain.
    const heard = this.levels.filter(Boolean).sort(), low = heard[Math.floor(heard.length / 5)] ?? 0;
    const range = Math.max(70, (heard[Math.floor(0.999 * heard.length)] ?? 0) - low), image = new ImageData(LIVE_COLUMNS, this.rows);
    this.levels.forEach((level, index) => {
      const place = 3 * Math.min(Math.max((level - low) / range, 0), 0.999), [from, to] = SHADES.slice(Math.floor(place));
      const at = 4 * ((this.rows - 1 - (index % this.rows)) * LIVE_COLUMNS + Math.floor(index / this.rows));
      for (let channel = 0; channel < 3; channel++) image.data[at + channel] = from[channel] + (place % 1) * (to[channel] - from[channel]);
      image.data[at + 3] = 255;
    });
    this.picture.getContext("2d").putImageData(image, 0, 0);
    const height = liveInputs.length > 2 ? LIVE_PX / 2 : LIVE_PX, pen = penFor(this.canvas, height + 16), width = this.canvas.clientWidth;
    pen.drawImage(this.picture, 0, 0, width, height);
    drawFrequencies(pen, height, highHz || 8000);
    Object.assign(pen, { fillStyle: themed("quiet"), textAlign: "right" });
    for (const ago of [0, 5, 10, 15]) {
      const x = width * (1 - ago / (LIVE_COLUMNS * columnS));
      pen.fillRect(x - 1, height, 1, 5);
      pen.fillText(ago ? `${ago} s ago` : "now", x - 4, height + 13);
    }
  }

  drawScores(scores, isListening) {
    if (this.classes !== (this.classes = JSON.stringify(scores.map(([label, , threshold]) => [label, threshold])))) {
      this.scores.replaceChildren(...scores.map(([label, , threshold]) => {
        const bar = meter(threshold);
        // A passing score of one class in thousands must not use up a colour.
        if (colours.has(label)) painted(bar.firstChild, colourOf(label));
        return element("div", {}, element("bdi", { title: label }, label), bar, element("small"));
      }));
    }
    scores.forEach(([, latest, threshold], index) => {
      const row = this.scores.children[index], score = isListening ? latest : 0;
      row.className = score >= threshold ? "score over" : "score";
      fill(row.children[1], score);
      row.lastChild.textContent = score.toFixed(2);
    });
  }
}

function drawHealth(health) {
  const deaf = (health.inputs ?? [health]).filter(({ state }) => STATE_WORDS[state][1] === "bad");
  const deafness = deaf.map(({ input, state }) => `${health.inputs ? `${input}: ` : ""}${STATE_WORDS[state][0]}`).join(". ");
  isPaused = health.paused;
  healthWords = deafness || (isPaused ? "Paused" : health.problems[0] ?? "");
  const isNamed = $("device").textContent === health.device;
  link.report(urgentWords() || healthWords, `Earmark ${($("device").textContent = health.device)}`);
  if (!isNamed) drawAlarm();
  const notes = [
    ...health.problems,
    !health.healthy && health.lost_audio_s > 0 && `This device has lost ${duration(health.lost_audio_s)} of audio in all.`,
    health.outbox_depth > 10 && `${counted(health.outbox_depth, "message")} wait for the broker.`,
    Math.abs(Date.parse(health.time) - Date.now()) > 120e3 && `The device's clock says ${asMoment(new Date(health.time))}, so its events' times may be wrong.`,
  ].filter(Boolean);
  Object.assign($("withheld"), { hidden: !health.clips_withheld, textContent: `For privacy, ${counted(health.clips_withheld, "clip")} with speech ${health.clips_withheld === 1 ? "was" : "were"} not kept.` });
  $("problems").hidden = !notes.length;
  redraw($("problems"), notes.map((note) => element("li", {}, note)));
}

function drawLive({ health, inputs, rows, column_s }) {
  drawHealth(health);
  // The device may have been started again with fewer.
  for (const gone of liveInputs.splice(inputs.length)) gone.section.remove();
  inputs.forEach((input, index) => (liveInputs[index] ??= new LiveInput(rows)).draw(input, column_s));
}

const livePath = () => `api/live?${query({ seen: liveInputs.map(({ seen }) => seen).join() })}`;
