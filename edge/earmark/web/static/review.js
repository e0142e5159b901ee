"use strict";
// Joins the filter, the timeline, the editor, the list and the chart. `source` has the recordings.

const PAGE_ROWS = 50, DAY_S = 86400, MOST_DAYS = 400;
const TONES = { confirmed: "good", corrected: "good", added: "good", rejected: "bad" };
const filter = { hidden: new Set(), score: 0, state: "", day: "" };
const order = { column: "Time", isFalling: false };
let card, recordings = [], page = 0;
// It is not filtered again after an edit, so that a row does not leave as it is checked.
let listed = [];

const momentOf = (event) => event.recording.origin + event.onset;
const dayOf = (event) => (event.day ??= event.recording.start ? isoOf(momentOf(event)).slice(0, 10) : "");
const allEvents = () => recordings.flatMap((recording) => recording.events).filter((event) => event.review);
const COLUMNS = {
  Class: { text: (event) => event.label, key: (event) => event.label },
  Recording: { text: (event) => event.recording.name, key: (event) => event.recording.number },
  Time: {
    text: (event) => (event.recording.start ? isoOf(momentOf(event)).slice(0, 19).replace("T", " ") : clock(event.onset)),
    key: (event) => (event.recording.start ? momentOf(event) : Infinity),
  },
  Length: { text: (event) => duration(event.offset - event.onset), key: (event) => event.offset - event.onset, falls: true },
  Score: { text: (event) => event.score.toFixed(2), key: (event) => event.score, falls: true },
  Review: { text: (event) => event.review !== "unchecked" && badge(event.review, TONES[event.review]), key: (event) => event.review },
};

function isShown(event, day = filter.day) {
  const { state } = filter, fits = !state || (state === "checked" ? event.review !== "unchecked" : event.review === state);
  return event.review && fits && !filter.hidden.has(event.label) && event.score >= filter.score && (!day || dayOf(event) === day);
}

const timeline = new Timeline($("timeline"), {
  isShown,
  clicked: (event, time) => (event ? choose(event, false) : player.play(timeline.recording, time)),
  changed(event, before) { change(event, {}, before); edited(event); },
  add(time, label) {
    const { recording, span } = timeline, onset = Number(time.toFixed(3));
    const offset = Number(Math.min(recording.length, onset + span / 20).toFixed(3));
    edited(addEvent(recording, label ?? timeline.chosen?.label ?? [...colours.keys()][0] ?? "sound", onset, offset));
  },
});
const player = new Player(
  (time) => {
    timeline.playhead = time;
    $("play").firstChild.data = time === null ? "Play" : "Stop";
    timeline.draw();
  },
  () => ($("status").textContent = source.noSound),
);

function showRecording(recording, start, span) {
  $("recording").value = recording.number;
  timeline.show(recording, start, span);
}

function choose(event, bringIntoView, plays = true) {
  select(event);
  if (bringIntoView) {
    const span = Math.max(8, 1.5 * (event.offset - event.onset));
    showRecording(event.recording, (event.onset + event.offset - span) / 2, span);
  }
  drawList(true);
  timeline.draw();
  if (plays) playChosen();
}

function playChosen() {
  const { chosen, recording, start } = timeline;
  if (chosen) player.play(recording, Math.max(0, chosen.onset - 0.2), chosen.offset + 0.2);
  else player.play(recording, start);
}

function select(event) {
  timeline.chosen = event;
  $("fields").disabled = !event;
  for (const field of ["label", "onset", "offset"]) $(field).value = event?.[field] ?? "";
  $("offset").setCustomValidity("");
  remember();
}

function step(by) {
  const next = listed[listed.indexOf(timeline.chosen) + by] ?? (timeline.chosen ? null : listed[0]);
  if (next) choose(next, true);
}

function judge(review) {
  const event = timeline.chosen, next = listed[listed.indexOf(event) + 1];
  if (!event) return;
  change(event, { review });
  edited(event);
  if (next) choose(next, true);
}

function undo() {
  if (!undoable.length) return;
  const event = undoChange();
  edited(event);
  if (event.review) choose(event, true, false);
}

function edited(event) {
  event.day = undefined;
  if (!event.review) listed = listed.filter((each) => each !== event);
  else if (!listed.includes(event)) listed = sorted([...listed, event]);
  select(event.review ? event : null);
  $("undo").disabled = !undoable.length;
  drawClasses();
  drawAll(true);
}

function sorted(events) {
  const { key } = COLUMNS[order.column], sign = order.isFalling ? -1 : 1;
  return events.sort((a, b) => sign * ((key(a) > key(b)) - (key(a) < key(b))) || a.recording.number - b.recording.number || a.onset - b.onset);
}

function refilter() {
  listed = sorted(allEvents().filter((event) => isShown(event)));
  page = 0;
  $("score-shown").textContent = filter.score.toFixed(2);
  $("scroller").scrollTop = 0;
  remember();
  drawAll();
}

function countLabels() {
  const counts = new Map();
  for (const { label } of allEvents()) counts.set(label, (counts.get(label) ?? 0) + 1);
  return counts;
}

function drawClasses() {
  $("classes").replaceChildren(...[...countLabels()].map(([label, count]) => {
    const box = element("input", { type: "checkbox", checked: !filter.hidden.has(label) });
    box.onchange = () => { filter.hidden[box.checked ? "delete" : "add"](label); refilter(); };
    return element("label", {}, box, swatch(label), `${label} (${count.toLocaleString("en")})`);
  }));
  $("known").replaceChildren(...[...new Set([...card.labels, ...colours.keys()])].map((value) => element("option", { value })));
}

// The bars, and a function that adds an event to a class's seconds in them.
function chartOf(dated) {
  if (dated.length && $("by").value === "day") {
    const last = Math.floor(dated.reduce((most, each) => Math.max(most, each.origin + each.length - 1e-3), -Infinity) / DAY_S);
    // A recorder whose clock was not set would stretch the chart over decades.
    const first = dated.map((each) => Math.floor(each.origin / DAY_S)).reduce((least, day) => (day > last - MOST_DAYS ? Math.min(least, day) : least), last);
    const days = Array.from({ length: last - first + 1 }, (_, day) => isoOf((first + day) * DAY_S).slice(0, 10));
    const onPick = (day) => { filter.day = $("day").value = filter.day === days[day] ? "" : days[day]; refilter(); };
    return { bars: days.map((title) => ({ title, tick: title.slice(5) })), barS: DAY_S, barOf: (day) => day - first, onPick };
  }
  if (dated.length) {
    const hours = Array.from({ length: 24 }, (_, hour) => `${String(hour).padStart(2, "0")}:00`);
    return { bars: hours.map((tick) => ({ tick, title: tick })), barS: 3600, barOf: (hour) => ((hour % 24) + 24) % 24 };
  }
  const longest = recordings.reduce((most, { length }) => Math.max(most, length), 0);
  const barS = [1, 5, 10, 30, 60, 300, 600].find((each) => 40 * each >= longest) ?? 3600 * Math.ceil(longest / 40 / 3600);
  const starts = Array.from({ length: Math.ceil(longest / barS) }, (_, bar) => clock(bar * barS, 0));
  return { bars: starts.map((tick) => ({ tick, title: tick })), barS };
}

function drawActivity(all) {
  const dated = recordings.filter((recording) => recording.start), { bars, barS, barOf, onPick } = chartOf(dated), series = new Map();
  for (const event of all) {
    if (event.review === "rejected" || !isShown(event, onPick ? "" : filter.day) || (dated.length && !event.recording.start)) continue;
    if (!series.has(event.label)) series.set(event.label, bars.map(() => 0));
    const origin = event.recording.origin ?? 0;
    addSpan(series.get(event.label), origin + event.onset, origin + Math.min(event.offset, event.recording.length), barS, barOf);
  }
  drawChart($("hours"), $("legend"), bars, [...series], onPick);
  const undated = recordings.length - dated.length;
  $("by").hidden = !dated.length;
  $("undated").textContent = !dated.length ? "From each recording's start, since none carries a date." : undated ? `Without ${counted(undated, "undated recording")}.` : "";
}

function drawList(followsChosen) {
  const pages = Math.max(1, Math.ceil(listed.length / PAGE_ROWS)), at = followsChosen ? listed.indexOf(timeline.chosen) : -1;
  page = at < 0 ? Math.min(page, pages - 1) : Math.floor(at / PAGE_ROWS);
  $("rows").replaceChildren(...listed.slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS).map((event) => {
    const cells = Object.values(COLUMNS).map(({ text }) => element("td", {}, text(event)));
    cells[0].prepend(swatch(event.label));
    Object.assign(cells[1], { title: event.recording.name });
    const isChosen = event === timeline.chosen;
    return element("tr", { className: `${event.review}${isChosen ? " chosen" : ""}`, ariaCurrent: isChosen, onclick: () => choose(event, true) }, ...cells);
  }));
  Object.keys(COLUMNS).forEach((name, index) => ($("columns").children[index].ariaSort = name !== order.column ? null : order.isFalling ? "descending" : "ascending"));
  Object.assign($("page"), { textContent: `Page ${page + 1} of ${pages.toLocaleString("en")}` });
  $("earlier").disabled = page === 0;
  $("later").disabled = page === pages - 1;
  // Only the list moves, so that on a phone the spectrogram stays where it is.
  const row = at < 0 ? null : $("rows").children[at % PAGE_ROWS], box = $("scroller");
  if (row) box.scrollTop = Math.min(Math.max(box.scrollTop, row.offsetTop + 2 * row.offsetHeight - box.clientHeight), row.offsetTop - $("columns").offsetHeight);
}

function drawAll(followsChosen) {
  const all = allEvents(), checked = all.filter((event) => event.review !== "unchecked").length;
  const part = listed.length < all.length ? `${listed.length.toLocaleString("en")} of ` : "";
  const length = duration(sum(recordings.map((recording) => recording.length)));
  $("summary").textContent = `${part}${counted(all.length, "event")} in ${counted(recordings.length, "recording")}, ${length} long. ${checked.toLocaleString("en")} checked.`;
  drawActivity(all);
  drawList(followsChosen);
  timeline.draw();
}

// The view outlives a reload. Storage may be full or forbidden, and nothing depends on it.
function remember() {
  const { chosen } = timeline;
  const view = { filter: { ...filter, hidden: [...filter.hidden] }, order, chosen: chosen && [chosen.recording.name, chosen.label, chosen.onset] };
  try { localStorage.setItem(`view ${card.key}`, JSON.stringify(view)); } catch { /* see above */ }
}

function recall() {
  try { return JSON.parse(localStorage.getItem(`view ${card.key}`)); } catch { return null; }
}

const ACTIONS = {
  next: () => step(1),
  previous: () => step(-1),
  confirm: () => judge("confirmed"),
  delete: () => judge("rejected"),
  undo,
  add: () => timeline.handlers.add(timeline.playhead ?? timeline.start + timeline.span / 2),
  play: () => (player.isPlaying ? player.stop() : playChosen()),
  "zoom-in": () => timeline.zoom(0.5),
  "zoom-out": () => timeline.zoom(2),
  "zoom-all": () => timeline.look(0, Infinity),
  earlier: () => { page--; drawList(); $("scroller").scrollTop = 0; },
  later: () => { page++; drawList(); $("scroller").scrollTop = 0; },
};
const pan = (share) => timeline.look(timeline.start + share * timeline.span, timeline.span);
const KEYS = {
  j: ACTIONS.next, arrowdown: ACTIONS.next, k: ACTIONS.previous, arrowup: ACTIONS.previous,
  c: ACTIONS.confirm, x: ACTIONS.delete, u: undo, a: ACTIONS.add, " ": ACTIONS.play,
  r: () => { $("label").focus(); $("label").select(); },
  "+": ACTIONS["zoom-in"], "=": ACTIONS["zoom-in"], "-": ACTIONS["zoom-out"], 0: ACTIONS["zoom-all"],
  arrowleft: () => pan(-0.5), arrowright: () => pan(0.5),
};

function onKey(press) {
  const key = press.key.toLowerCase(), { target } = press;
  if (target.matches("#fields input")) {
    if (key === "escape") select(timeline.chosen);
    if (key === "escape" || key === "enter") target.blur();
    return;
  }
  const isForControl = target.matches("select") || (target.matches("input, summary, button:focus-visible") && !/^[a-z]$/.test(key) && (key === " " || target.type === "range"));
  const action = press.ctrlKey || press.metaKey ? key === "z" && undo : !press.altKey && Object.hasOwn(KEYS, key) && KEYS[key];
  if (!action || isForControl) return;
  press.preventDefault();
  // A key that is held down must not judge a hundred events.
  if (!(press.repeat && "cxa".includes(key))) action();
}

function connectControls() {
  for (const [id, action] of Object.entries(ACTIONS)) $(id).onclick = action;
  addEventListener("keydown", onKey);
  addEventListener("resize", () => drawActivity(allEvents()));
  // After a click the keys belong to the page again, and not to what was clicked.
  addEventListener("click", ({ detail, target }) => detail && target.closest("button")?.blur());
  $("editor").onsubmit = (submit) => submit.preventDefault();
  $("editor").onchange = () => {
    const event = timeline.chosen, [onset, offset] = [$("onset").valueAsNumber, $("offset").valueAsNumber];
    const fits = onset <= offset && offset <= Math.max(event.recording.length + 0.001, event.offset);
    $("offset").setCustomValidity(fits ? "" : "The offset must follow the onset, within the recording.");
    if (!$("editor").reportValidity()) return;
    change(event, { label: $("label").value.trim().replace(/\s+/g, " ").normalize(), onset, offset });
    edited(event);
  };
  $("score").oninput = () => { filter.score = $("score").valueAsNumber; refilter(); };
  for (const id of ["state", "day"]) $(id).onchange = () => { filter[id] = $(id).value; refilter(); };
  $("by").onchange = () => drawAll();
  $("top").onchange = () => timeline.draw();
  $("recording").onchange = () => { player.stop(); select(null); showRecording(recordings[$("recording").value]); drawList(); };
  $("columns").append(...Object.entries(COLUMNS).map(([name, { falls }]) => element("th", {}, element("button", {
    onclick() {
      Object.assign(order, { column: name, isFalling: order.column === name ? !order.isFalling : Boolean(falls) });
      refilter();
    },
  }, name))));
}

async function begin() {
  card = await source.load();
  recordings = card.recordings;
  recordings.forEach((recording, number) => {
    Object.assign(recording, { number, origin: recording.start ? originOf(recording.start) : null });
    recording.events = recording.events.map((row, place) => eventFrom(recording, row, place));
    $("recording").append(element("option", { value: number }, recording.name));
  });
  // A model with few classes gives each the same colour on every page. Else the commonest get one.
  if (card.labels.length <= PALETTE.length) card.labels.forEach(colourOf);
  for (const [label] of [...countLabels()].sort(([, a], [, b]) => b - a)) colourOf(label);
  document.title = $("title").textContent = card.title;
  $("errors").hidden = !card.errors.length;
  $("errors").firstChild.textContent = `${counted(card.errors.length, "file")} could not be read`;
  for (const text of card.errors) $("errors").lastChild.append(element("li", {}, text));
  const days = [...new Set(allEvents().map(dayOf))].filter(Boolean).sort();
  $("day").append(element("option", { value: "" }, "Every day"));
  offer($("day"), days);
  $("day").hidden = days.length < 2;

  const view = recall(), [name, label, onset] = view?.chosen ?? [];
  if (view) {
    Object.assign(filter, view.filter, { hidden: new Set(view.filter.hidden), day: days.includes(view.filter.day) ? view.filter.day : "" });
    Object.assign(order, view.order);
  }
  for (const id of ["score", "state", "day"]) $(id).value = filter[id];
  connectControls();
  drawClasses();
  refilter();
  const left = listed.find((event) => event.recording.name === name && event.label === label && event.onset === onset);
  const first = left ?? listed.find((event) => event.review === "unchecked") ?? listed[0];
  const isShort = (first?.recording ?? recordings[0]).length <= 60;
  if (!first || isShort) showRecording(first?.recording ?? recordings[0]);
  if (first) choose(first, !isShort, false);
}

begin().catch((error) => {
  Object.assign($("saved"), { className: "lost", textContent: error.message });
  throw error;
});
