"use strict";
// What every page uses: elements, colours, and words for numbers and times.

const $ = (id) => document.getElementById(id);

// Text goes in as text, so no name can become markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

// Makes `parent`'s children like `fresh`, but keeps the elements that are there, and with them the focus,
// what was typed and a press that has begun. Those with a `key` are matched by it, and the rest in order.
// A fresh element may be thrown away, so its handlers must find their own by `currentTarget`.
function redraw(parent, fresh) {
  const old = [...parent.childNodes], unkeyed = old.filter((node) => node.key === undefined);
  const keyed = new Map(old.map((node) => [node.key, node]));
  const wanted = fresh.filter(Boolean).map((each) => {
    const node = each instanceof Node ? each : new Text(each), there = node.key === undefined ? unkeyed.shift() : keyed.get(node.key);
    return there?.nodeName === node.nodeName ? copyInto(there, node) : node;
  });
  const kept = new Set(wanted);
  for (const node of old) if (!kept.has(node)) node.remove();
  wanted.forEach((node, index) => parent.childNodes[index] === node || parent.insertBefore(node, parent.childNodes[index] ?? null));
}

function copyInto(there, node) {
  if (node instanceof Text) return there.data === node.data ? there : Object.assign(there, { data: node.data });
  for (const name of there.getAttributeNames()) if (!node.hasAttribute(name)) there.removeAttribute(name);
  for (const { name, value } of node.attributes) {
    // The page's policy forbids setting a style as an attribute.
    if (name === "style") there.style.cssText = node.style.cssText;
    else if (there.getAttribute(name) !== value) there.setAttribute(name, value);
  }
  for (const name of ["onclick", "onchange", "oninput", "onkeydown", "onsubmit", "onerror"]) there[name] = node[name];
  redraw(there, [...node.childNodes]);
  return there;
}

// Far apart in hue or in lightness, on a light ground and a dark one.
const PALETTE = [
  "#4363d8", "#c9a7f5", "#e0223f", "#f58231", "#e23bd0", "#42d4f4", "#fab4b4", "#8d5a24", "#2fa648", "#0b7f86",
  "#f7d416", "#7a2e9e", "#ec2488", "#9cd838", "#c4c474", "#9c3860", "#4c6038", "#886060", "#74d8b0", "#10609c",
];
const GREY = "#98a0ad";
const colours = new Map();

// Once the palette is used up, a class's name gives its colour, which is then the same on every page.
function colourOf(label) {
  if (!colours.has(label)) {
    const hash = [...label].reduce((sofar, letter) => (31 * sofar + letter.codePointAt(0)) % 1080, 7);
    colours.set(label, PALETTE[colours.size] ?? `hsl(${(137 * hash) % 360} 60% ${40 + 12 * Math.floor(hash / 360)}%)`);
  }
  return colours.get(label);
}

function painted(node, colour) {
  node.style.background = colour;
  return node;
}

const swatch = (label) => painted(element("span", { className: "swatch" }), colourOf(label));
const badge = (text, tone = "") => element("span", { className: `badge ${tone}` }, text);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const counted = (count, noun) => `${numeral(count)} ${noun}${count === 1 ? "" : "s"}`;
const themed = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

// `toLocaleString` would look up a formatter for each of a chart's thousands of numbers.
let numberFormat;
const numeral = (number) => (numberFormat ??= new Intl.NumberFormat("en")).format(number);

function duration(seconds) {
  const [unit, size] = seconds >= 3600 ? ["h", 3600] : seconds >= 60 ? ["min", 60] : ["s", 1];
  return `${numeral(Number((seconds / size).toFixed(seconds / size < 10 ? 1 : 0)))} ${unit}`;
}

function clock(seconds, decimals = 2) {
  const rounded = Number(seconds.toFixed(decimals));
  const minutes = Math.floor(rounded / 60);
  const rest = (rounded - 60 * minutes).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return minutes < 60 ? `${minutes}:${rest}` : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

// In the reader's own time zone. The first formatter is slow to make, so the requests go out before it.
function localTime(options) {
  let formatter;
  return (time) => (formatter ??= new Intl.DateTimeFormat([], { hourCycle: "h23", ...options })).format(time);
}

const asDay = localTime({ month: "short", day: "numeric" });
const asDate = localTime({ year: "numeric", month: "short", day: "numeric" });
const asHour = localTime({ hour: "2-digit", minute: "2-digit" });
const asMoment = localTime({ year: "numeric", month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit" });

const zoneNote = () => `Times are in your time zone, ${Intl.DateTimeFormat().resolvedOptions().timeZone}.`;

// "Dog" is the class "dog", where there is one.
function knownSpelling(text, labels) {
  const tidy = text.trim().replace(/\s+/g, " ").normalize(), known = [...labels];
  return known.includes(tidy) ? tidy : known.find((label) => label.toLowerCase() === tidy.toLowerCase()) ?? tidy;
}

const query = (fields) => new URLSearchParams(Object.entries(fields).filter(([, value]) => value || value === 0));

function offer(select, values) {
  const listed = new Set([...select.options].map((option) => option.value));
  for (const value of new Set(values)) if (!listed.has(value)) select.append(element("option", { value }, value));
}

// Sizes a canvas for the screen's pixels, and gives a pen that counts in the page's.
function penFor(canvas, height) {
  canvas.style.height = `${height}px`;
  Object.assign(canvas, { width: canvas.clientWidth * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  return pen;
}

// A spectrogram's rows lie evenly on the mel axis.
function drawFrequencies(pen, height, highHz) {
  let lastY = height + 6;
  for (const kilohertz of [0.5, 1, 2, 4, 8, 16, 32, 64, 128]) {
    const y = height * (1 - Math.log1p(kilohertz / 0.7) / Math.log1p(highHz / 700)), text = `${kilohertz} kHz`;
    if (y < 8 || lastY - y < 18) continue;
    pen.fillStyle = "#0e111cb0";
    pen.fillRect(0, y - 7, pen.measureText(text).width + 8, 14);
    pen.fillStyle = "#fff";
    pen.fillText(text, 4, (lastY = y) + 4);
  }
}
