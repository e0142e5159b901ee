"use strict";
// The events, the filter, and the label table that they are saved as.

const $ = (id) => document.getElementById(id);
const report = JSON.parse($("data").textContent);
const recordings = report.recordings;
const labels = [...new Set(report.labels)];
const filter = { hidden: new Set(), score: 0 };
const COLOURS = ["#2f7ed8", "#e8862a", "#2ca25f", "#d6455d", "#8f63c9", "#a0703c", "#d963b8", "#17a9bb", "#9aa521", "#5a6fd1", "#c9a100", "#6b7785"];

for (const recording of recordings) {
  recording.events = recording.events.map(([label, onset, offset, score]) => ({ recording, label, onset, offset, score }));
}

function colourOf(label) {
  if (!labels.includes(label)) labels.push(label);
  return COLOURS[labels.indexOf(label) % COLOURS.length];
}

const isShown = (event) => !filter.hidden.has(event.label) && event.score >= filter.score;
const allEvents = () => recordings.flatMap((recording) => recording.events);

// Text goes in as text, so no name can become markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function clock(seconds, decimals = 2) {
  const rounded = Number(seconds.toFixed(decimals));
  const minutes = Math.floor(rounded / 60);
  const rest = (rounded - 60 * minutes).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return minutes < 60 ? `${minutes}:${rest}` : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

// By the recorder's own clock, whatever the reader's time zone.
function hourOf(event, byClock) {
  const [hours, minutes, seconds] = byClock ? event.recording.start.slice(11, 19).split(":").map(Number) : [0, 0, 0];
  const hour = Math.floor(hours + minutes / 60 + (seconds + event.onset) / 3600);
  return byClock ? hour % 24 : hour;
}

function cell(text) {
  const safe = /^ *[=+\-@\t\r]/.test(text) && text !== "-" ? `'${text}` : text;
  return /["\t\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function labelTable() {
  const lines = ["filename\tonset\toffset\tevent_label\tscore"];
  for (const { name, events } of recordings) {
    // A name alone says that the recording holds none of the classes.
    if (!events.length) lines.push(cell(name));
    for (const event of [...events].sort((a, b) => a.onset - b.onset)) {
      lines.push([cell(name), event.onset.toFixed(3), event.offset.toFixed(3), cell(event.label), event.score.toFixed(3)].join("\t"));
    }
  }
  return lines.join("\n") + "\n";
}
