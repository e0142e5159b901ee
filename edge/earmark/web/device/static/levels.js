"use strict";
// The chart of an input's level through a day.

const LEVEL_GAP_MS = 5000, LEVEL_HEIGHT = 100;
// Each has a chart of its own, since their numbers cannot be compared.
const LEVEL_UNITS = [
  { unit: "dB(A)", lines: [["max_dba", "Maximum"], ["leq_dba", "Leq"]], has: (minute) => minute.leq_dba !== null },
  { unit: "dBFS", lines: [["level_dbfs", "Level"]], has: (minute) => minute.leq_dba === null },
];

const isoDay = (date) => new Date(date - 60e3 * date.getTimezoneOffset()).toISOString().slice(0, 10);
const decibels = (level) => level.toFixed(1);

// The reader's own clock time, so many days after the one in a date field.
function timeOn(day, daysLater, time = "00:00") {
  const [year, month, date] = day.split("-").map(Number);
  return new Date(year, month - 1, date + daysLater, ...time.split(":").map(Number)).getTime();
}

function drawing(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const levelDay = () => ($("level-day").validity.valid && $("level-day").value) || isoDay(new Date());
const levelsPath = () => settings && `api/levels?${query({ input: $("level-input").value, edges: [0, 1].map((later) => timeOn(levelDay(), later)).join() })}`;

// Levels add as energy. A maximum is the highest.
function overall(minutes, key) {
  if (key === "max_dba") return Math.max(...minutes.map((minute) => minute[key]));
  return 10 * Math.log10(sum(minutes.map((minute) => minute.heard_ms * 10 ** (minute[key] / 10))) / sum(minutes.map((minute) => minute.heard_ms)));
}

function levelChart({ unit, lines }, minutes, [since, until]) {
  const levels = minutes.flatMap((minute) => lines.map(([key]) => minute[key]));
  const low = 10 * Math.floor(Math.min(...levels) / 10), high = low + 20 * Math.max(1, Math.ceil((Math.max(...levels) - low) / 20));
  const x = (ms) => ((ms - since) / 60e3).toFixed(2), y = (level) => ((LEVEL_HEIGHT * (high - level)) / (high - low)).toFixed(1);
  const line = (key) => drawing("path", { class: key, d: minutes.map(({ start_ms, heard_ms, [key]: level }, index) => {
    const last = minutes[index - 1], goesOn = last && start_ms - last.start_ms - last.heard_ms < LEVEL_GAP_MS;
    return `${goesOn ? "L" : "M"}${x(start_ms)} ${y(level)}H${x(start_ms + heard_ms)}`;
  }).join("") });
  const hours = Array.from({ length: Math.ceil((until - since) / 3600e3) }, (_, hour) => since + 3600e3 * hour);
  const ticks = hours.filter((ms) => new Date(ms).getHours() % (innerWidth < 600 ? 6 : 3) === 0).map((ms) => {
    const tick = element("span", {}, asHour(ms));
    tick.style.left = `${(100 * (ms - since)) / (until - since)}%`;
    return tick;
  });
  const summary = lines.map(([key, name]) => `${name} ${decibels(overall(minutes, key))} ${unit}`);
  const picture = drawing("svg", { class: "bars", viewBox: `0 0 ${x(until)} ${LEVEL_HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": `The level through the day. ${summary.join(", ")}` }, ...lines.map(([key]) => line(key)));
  const byHour = hours.map((ms) => [ms, minutes.filter(({ start_ms }) => Math.max(start_ms, since) >= ms && start_ms < ms + 3600e3)]).filter(([, own]) => own.length);
  const place = `${minutes[0].input} ${unit}`;
  return element("div", { key: place },
    element("div", { className: "chart" },
      element("div", { className: "scale" }, ...[`${high} ${unit}`, (high + low) / 2, low].map((text) => element("span", {}, text))), picture, element("div", { className: "ticks" }, ...ticks)),
    element("div", { className: "legend" }, ...lines.map(([key], index) => element("span", {}, element("span", { className: `swatch ${key}` }), summary[index])),
      element("small", {}, `over ${duration(sum(minutes.map((minute) => minute.heard_ms)) / 1000)}`)),
    element("details", { open: [...$("level-charts").children].find(({ key }) => key === place)?.lastChild.open }, element("summary", {}, "By the hour"),
      tableOf(["From", ...lines.map(([, name]) => `${name}, ${unit}`)], byHour.map(([ms, own]) => [asHour(ms), ...lines.map(([key]) => decibels(overall(own, key)))]))));
}

function tableOf(titles, rows) {
  const row = (cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
  return element("table", {}, element("thead", {}, element("tr", {}, ...titles.map((title) => element("th", { scope: "col" }, title)))), element("tbody", {}, ...rows.map(row)));
}

function drawLevels({ edges, minutes, kept_days }) {
  // A device that now has one input may have had several on that day.
  const inputs = [...new Set(minutes.map(({ input }) => input))];
  const charts = inputs.flatMap((name) => [inputs.length > 1 && element("p", {}, name), ...LEVEL_UNITS.map((unit) => {
    const own = minutes.filter((minute) => minute.input === name && unit.has(minute));
    return own.length > 0 && levelChart(unit, own, edges);
  })]);
  redraw($("level-charts"), charts.length ? charts : [element("p", { className: "quiet" }, `No level is stored for this day. A minute appears once it has ended, and ${kept_days} days of listening are kept.`)]);
}

function turnDay(later) {
  $("level-day").value = isoDay(new Date(timeOn(levelDay(), later, "12:00")));
  refresh();
}

$("level-day").value = isoDay(new Date());
$("level-day").oninput = () => refresh();
$("day-before").onclick = () => turnDay(-1);
$("day-after").onclick = () => turnDay(1);
