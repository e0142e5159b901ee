"use strict";
// Whatever a device sent goes into the page as text, never as markup.

const $ = (id) => document.getElementById(id);
const PALETTE = ["#2f7ed8", "#e8862a", "#2ca25f", "#d6455d", "#8f63c9", "#a0703c", "#d963b8", "#17a9bb", "#9aa521", "#5a6fd1", "#c9a100", "#6b7785"];
const STATES = ["online", "offline", "deaf", "backlog", "clock not set"];
const LEGEND_CLASSES = 12, OTHERS = Symbol("others");
const view = { state: null, count: 24, labels: [] };
const dated = new Intl.DateTimeFormat([], { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
const timed = new Intl.DateTimeFormat([], { dateStyle: "short", timeStyle: "medium", hourCycle: "h23" });

function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

function painted(node, label) {
  if (label !== OTHERS && !view.labels.includes(label)) view.labels.push(label);
  node.style.background = label === OTHERS ? "#c5cad3" : PALETTE[view.labels.indexOf(label) % PALETTE.length];
  return node;
}

const dot = (label) => painted(make("span", { className: "dot" }), label);

function badge(tag, state, text = state) {
  const node = make(tag, { className: "state" }, text);
  node.dataset.state = state;
  return node;
}

function deviceCard({ device, states, health, last_seen, settings_change, model_change }) {
  const isOnline = states.includes("online"), level = health?.input_level_dbfs;
  const notes = [
    isOnline ? [health?.model, level != null && `${Math.round(level)} dBFS`].filter(Boolean).join(", ") : last_seen && `since ${dated.format(new Date(last_seen))}`,
    states.includes("backlog") && `${health.outbox_depth.toLocaleString()} waiting`,
    ...(isOnline ? health?.problems ?? [] : []),
    ...Object.entries({ settings: settings_change, model: model_change }).map(([kind, change]) =>
      change && `${kind} ${change.outcome.replace("_", " ")}${change.outcome === "applied" ? "" : `: ${change.detail}`}`),
  ];
  const onclick = () => { $("device").value = $("device").value === device ? "" : device; refresh(); };
  const badges = make("span", {}, ...states.map((state) => badge("span", state)));
  const inputs = (isOnline && health?.inputs || []).slice(0, 16).map(({ input, state, input_level_dbfs: dbfs }) =>
    make("small", { className: "input" }, `${input.slice(0, 64)}: ${dbfs == null ? state.replace("_", " ") : `${Math.round(dbfs)} dBFS`}`));
  return make("button", { onclick }, make("b", {}, device), badges, ...inputs, ...notes.filter(Boolean).slice(0, 6).map((note) => make("small", {}, note.slice(0, 200))));
}

function drawDevices({ devices, states, malformed, labels }) {
  $("states").replaceChildren(...STATES.map((state) => Object.assign(badge("button", state, `${states[state].toLocaleString()} ${state}`), {
    ariaPressed: view.state === state,
    onclick() { view.state = view.state === state ? null : state; refresh(); },
  })));
  $("devices").replaceChildren(...(devices.length ? devices.map(deviceCard) : ["No devices."]));
  $("names").replaceChildren(...devices.map(({ device }) => make("option", { value: device })));
  $("more").hidden = devices.length < view.count;
  $("malformed").textContent = malformed ? `Malformed messages: ${malformed.toLocaleString()}` : "";
  view.labels = [...new Set([...view.labels, ...labels])];
  offer($("class"), labels);
  offerInputs(devices.flatMap(({ health }) => health?.inputs ?? []));
}

function offer(select, values) {
  const listed = new Set([...select.options].map((option) => option.value));
  for (const value of new Set(values)) if (!listed.has(value)) select.append(make("option", { value }, value));
}

function offerInputs(named) {
  offer($("input"), named.map(({ input }) => input).filter(Boolean));
  $("input-filter").hidden = $("input").options.length < 2;
}

function drawActivity({ start_ms, hours, counts }) {
  const classes = Object.entries(counts), sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
  const hourText = (hour) => dated.format(start_ms + 3600e3 * hour), all = [...Array(hours).keys()];
  // BirdNET has thousands of classes, so all but the commonest share one colour.
  const rest = classes.length > LEGEND_CLASSES + 1 ? classes.sort(([, a], [, b]) => sum(b) - sum(a)).splice(LEGEND_CLASSES) : [];
  if (rest.length) classes.push([OTHERS, all.map((hour) => sum(rest.map(([, own]) => own[hour])))]);
  const nameOf = (label) => label === OTHERS ? `${rest.length.toLocaleString()} other classes:` : label;
  const most = Math.max(...all.map((hour) => sum(classes.map(([, own]) => own[hour]))));
  $("chart").replaceChildren(...all.map((hour) => make("div", {}, ...classes.filter(([, own]) => own[hour]).map(([label, own]) => {
    const part = painted(make("div", { title: `${hourText(hour)}, ${nameOf(label)} ${own[hour]}` }), label);
    part.style.height = `${(100 * own[hour]) / most}%`;
    return part;
  }))));
  $("axis").replaceChildren(...[0, hours / 2, hours].map((hour) => make("span", {}, hourText(hour))));
  $("legend").replaceChildren(...classes.map(([label, own]) => make("span", {}, dot(label), `${nameOf(label)} ${sum(own).toLocaleString()}`)));
}

function eventRow({ device, input, id, label, scientific_name, onset, offset, score, clock_synced, audio, timeline }) {
  const length = offset ? `${((new Date(offset) - new Date(onset)) / 1000).toFixed(1)} s` : "sounding";
  const words = timeline?.segments.map((segment) => segment.text).filter(Boolean).join(" ");
  const buttons = audio.map((part) => make("button", {
    onclick() {
      Object.assign($("player"), { hidden: false, src: `audio?${new URLSearchParams({ device, id, part })}` });
      $("player").play().catch(() => {});  // the player shows a failure itself
    },
  }, `▶ ${part}`));
  const when = `${timed.format(new Date(onset))}${clock_synced ? "" : " (clock not set)"}`;
  return make("li", {}, make("b", {}, dot(label), label), scientific_name && make("i", {}, scientific_name),
    make("bdi", {}, device), input && make("bdi", { className: "input" }, input), ...buttons,
    make("small", {}, `${length}, score ${score.toFixed(2)}, ${when}`), words && make("q", {}, words));
}

function drawEvents({ events }) {
  $("events").replaceChildren(...(events.length ? events.map(eventRow) : ["No events."]));
  offerInputs(events);
}

function query() {
  const until = $("until").value && new Date($("until").value).getTime();
  const fields = { device: $("device").value, input: $("input").value, class: $("class").value, until, hours: $("hours").value, state: view.state, count: view.count };
  return new URLSearchParams(Object.entries(fields).filter(([, value]) => value));
}

let coloured;

// Each part asks again a while after its last answer, so a slow link never piles up requests.
function follow(path, draw, everyMs) {
  let timer, shown, turn = 0;
  return async function load() {
    clearTimeout(timer);
    const own = ++turn;
    try {
      if (document.hidden && shown) return;
      const response = await fetch(`api/${path}?${query()}`), text = await response.text();
      if (path !== "devices") await coloured;
      if (own !== turn) return;
      if (response.status === 401) location.reload();
      if (!response.ok) throw new Error(response.status === 503 ? JSON.parse(text).error : response.statusText);
      if (shown !== (shown = text + view.state)) draw(JSON.parse(text));
      Object.assign($("link"), { className: "", textContent: "Live" });
    } catch (error) {
      Object.assign($("link"), { className: "lost", textContent: `Out of date: ${error.message}` });
    } finally {
      if (own === turn) timer = setTimeout(load, everyMs);
    }
  };
}

const parts = [follow("devices", drawDevices, 3000), follow("events", drawEvents, 1000), follow("activity", drawActivity, 15000)];
const refresh = () => parts.forEach((load) => load());
$("filter").onsubmit = (submit) => submit.preventDefault();
$("filter").oninput = $("hours").oninput = refresh;
$("more").onclick = () => { view.count *= 4; refresh(); };
// All three ask at once, but the devices draw first: their list of classes sets the colours.
coloured = parts[0]();
parts.slice(1).forEach((load) => load());
