"use strict";
// The list of events, their clips and marks, and the chart.

const LISTED_EVENTS = 20, CHART_BARS = { hour: 24, day: 30 };
const pages = { befores: [], next: null };
const eventRows = new Map();  // by id, so that a refresh leaves the focus and a half-typed name alone
let playing = null;

function filterFields() {
  const until = $("until").value && new Date($("until").value).getTime();
  return { class: $("class").value, input: $("input").value, show: $("show").value, score: $("score").value, until };
}

const eventsPath = () => `api/events?${query({ ...filterFields(), limit: LISTED_EVENTS, before: pages.befores.at(-1) })}`;

// Hours and days are the reader's own, so a day may have 23 or 25 hours.
function activityPath() {
  const by = $("by").value, last = new Date((filterFields().until || Date.now()) - 1);
  const edges = Array.from({ length: CHART_BARS[by] + 1 }, (_, edge) => {
    const ahead = edge + 1 - CHART_BARS[by];
    return by === "day" ? new Date(last.getFullYear(), last.getMonth(), last.getDate() + ahead).getTime() : new Date(last).setMinutes(0, 0, 0) + 3600e3 * ahead;
  });
  return `api/activity?${query({ ...filterFields(), edges: edges.join() })}`;
}

function drawActivity({ edges, seconds, labels }) {
  const byDay = edges[1] - edges[0] > 2 * 3600e3;
  const bars = edges.slice(0, -1).map((ms) => (byDay ? { tick: asDay(ms), title: asDay(ms) } : { tick: asHour(ms), title: `${asDay(ms)}, ${asHour(ms)}` }));
  drawChart($("chart"), $("legend"), bars, Object.entries(seconds), (bar) => {
    const end = new Date(edges[bar + 1]);
    $("until").value = new Date(end - 60e3 * end.getTimezoneOffset()).toISOString().slice(0, 16);
    $("by").value = "hour";
    $("filter").oninput();
  });
  offer($("class"), labels);
  $("known").replaceChildren(...[...new Set([...colours.keys(), ...labels])].map((value) => element("option", { value })));
}

function clipButton({ id, label, clip, offset }) {
  const absent = (words) => element("div", { className: "clip" }, words);
  if (!clip) return settings.clips && absent(offset ? "no clip" : "");
  const picture = element("img", { src: `clips/${id}.png`, alt: "", loading: "lazy", onerror: () => button.replaceWith(absent("clip deleted")) });
  const button = element("button", { className: "clip", ariaLabel: `Play ${label}`, onclick: () => play(button, id) }, picture, element("span", {}, "▶"), element("i", { hidden: true }));
  return button;
}

function play(button, id) {
  const audio = $("player"), wasPlaying = playing === button;
  audio.pause();
  playing = wasPlaying ? null : button;
  if (wasPlaying) return;
  audio.src = `clips/${id}.wav`;
  audio.play().catch((error) => error.name === "AbortError" || showFault("That clip cannot be played. It may have been deleted."));
  (function follow() {
    if (playing === button && (audio.ended || audio.error || !button.isConnected)) playing = audio.pause() ?? null;
    button.children[1].textContent = playing === button ? "■" : "▶";
    button.lastChild.hidden = playing !== button;
    button.lastChild.style.left = `${(100 * audio.currentTime) / audio.duration || 0}%`;
    if (playing === button) requestAnimationFrame(follow);
  })();
}

function markButtons(event) {
  const send = (mark, true_label = "") => act(() => ask(`api/events/${event.id}/mark`, { mark, true_label }));
  const verdict = (name, mark, tone) => {
    const isSet = event.mark === mark && !event.true_label;
    return element("button", { name, className: isSet ? tone : "", ariaPressed: isSet, onclick: () => send(isSet ? null : mark) }, name);
  };
  const rename = element("button", { name: "Rename", ariaPressed: Boolean(event.true_label) }, "Rename");
  rename.onclick = () => {
    const row = rename.closest("li"), field = element("input", { maxLength: 200, autocomplete: "off", value: event.true_label ?? "" });
    if (row.querySelector("form")) return row.querySelector("form").remove();
    const close = () => { form.remove(); rename.focus(); };
    const form = element("form", { className: "row" }, element("label", {}, "It was ", field), element("button", { className: "primary" }, "Save"));
    form.onsubmit = (submit) => { submit.preventDefault(); close(); send(field.value.trim() ? "wrong" : null, field.value); };
    field.onkeydown = ({ key }) => { if (key === "Escape") close(); };
    field.setAttribute("list", "known");
    row.append(form);
    field.focus();
  };
  return element("div", { className: "marks" }, verdict("Right", "right", "good"), verdict("Wrong", "wrong", "bad"), rename);
}

function eventRow(event, clip) {
  const { label, true_label, scientific_name, input, onset, offset, score, held_back } = event, name = true_label ?? label;
  const facts = [asMoment(new Date(onset)), offset && duration((Date.parse(offset) - Date.parse(onset)) / 1000), `score ${score.toFixed(2)}`];
  const about = element("div", { className: "about" }, element("b", {}, swatch(name), name), true_label && element("s", { className: "quiet" }, label),
    !true_label && scientific_name && element("i", {}, scientific_name), !offset && badge("sounding", "good"), held_back && badge("held back", "warn"),
    element("small", {}, facts.filter(Boolean).join(" · "), input && " · ", input && element("bdi", {}, input)),
    event.mark === "wrong" && settings.always_reported.includes(label) && element("small", { className: "always" }, "Your mark is kept, but ", element("bdi", {}, label), " is always reported. No mark can hold it back."));
  return element("li", {}, clip ?? clipButton(event), about, offset && markButtons(event));
}

function drawEvents({ events, next }) {
  const focused = document.activeElement;
  let refocus = null;
  for (const [id, { row }] of eventRows) if (!events.some((event) => event.id === id)) eventRows.delete(id) && row.remove();
  events.forEach((event, index) => {
    const text = JSON.stringify(event), old = eventRows.get(event.id);
    if (old?.text !== text) {
      const hadFocus = old?.row.contains(focused), row = eventRow(event, old?.row.querySelector("button.clip"));
      if (hadFocus) refocus = row.querySelector(focused.name ? `[name="${focused.name}"]` : "button");
      old?.row.remove();
      eventRows.set(event.id, { text, row });
    }
    const { row } = eventRows.get(event.id), there = $("events").children[index];
    if (there !== row) $("events").insertBefore(row, there ?? null);
  });
  refocus?.focus({ preventScroll: true });
  const isFiltered = Object.values({ ...filterFields(), show: $("show").value !== "all" }).some(Boolean);
  Object.assign($("nothing"), { hidden: events.length > 0, textContent: isFiltered ? "No event fits this filter." : "Nothing has been heard yet." });
  pages.next = next;
  $("older").disabled = !next;
  $("newer").disabled = !pages.befores.length;
}

$("filter").onsubmit = (submit) => submit.preventDefault();
$("filter").oninput = () => { pages.befores = []; refresh(); };
$("by").oninput = () => refresh();
$("older").onclick = () => { if (pages.befores.at(-1) !== pages.next) pages.befores.push(pages.next); refresh(); };
$("newer").onclick = () => { pages.befores.pop(); refresh(); };
