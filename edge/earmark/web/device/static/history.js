"use strict";
// The list of events, its filters, and the chart.

const LISTED_EVENTS = 20, CHART_BARS = { hour: 24, day: 30 };
// `bar` is the span of a bar that was chosen, and `before` holds the start of each page up to this one.
const address = new Address({ class: "", input: "", show: "all", score: "", until: "", by: "hour", bar: "", before: "" }, () => refresh(), ["before"]);
const eventList = new SteadyList($("events"), $("new"), { keyOf: (event) => event.id, rowOf: eventRow, noun: "event", older: $("older") });
const pages = () => address.values.before.split(",").filter((place) => /^\d{1,15}_[\w-]{1,64}$/.test(place));
const chosenBar = () => address.values.bar.match(/^(\d{1,13})_(\d{1,13})$/)?.slice(1).map(Number) ?? [];

function filterFields() {
  const { input, show, score } = address.values;
  return { class: address.values.class, input, show, score, until: address.time("until") };
}

function listFields() {
  const fields = filterFields(), [since, end] = chosenBar();
  const until = end ? Math.min(end, fields.until ?? end) : fields.until;
  return { ...fields, since, until };
}

function eventsPath() {
  $("csv").href = `api/events.csv?${query(listFields())}`;
  return `api/events?${query({ ...listFields(), limit: LISTED_EVENTS, before: pages().at(-1) })}`;
}

// Hours and days are the reader's own, so a day may have 23 or 25 hours.
function edgesUntil(by, endMs) {
  // `setMinutes` would take an hour that the clocks repeat for its first time.
  const last = new Date(endMs - 1), hourMs = last - 60e3 * last.getMinutes() - (last % 60e3);
  return Array.from({ length: CHART_BARS[by] + 1 }, (_, edge) => {
    const ahead = edge + 1 - CHART_BARS[by];
    return by === "day" ? new Date(last.getFullYear(), last.getMonth(), last.getDate() + ahead).getTime() : hourMs + 3600e3 * ahead;
  });
}

// The chart goes back only as far as it must to hold the chosen bar. After the # is what only the page needs.
function activityPath() {
  const by = address.values.by === "day" ? "day" : "hour", [start, end] = chosenBar();
  const usual = edgesUntil(by, address.time("until") ?? Date.now()), edges = start < usual[0] ? edgesUntil(by, end) : usual;
  return `api/activity?${query({ ...filterFields(), edges: edges.join() })}#${address.values.bar}`;
}

function drawActivity({ edges, seconds }) {
  const [start, end] = chosenBar(), spanOf = (bar) => `${edges[bar]}_${edges[bar + 1]}`;
  const bars = barsBetween(edges).map((each, bar) => ({ ...each, isChosen: edges[bar] < end && start < edges[bar + 1] }));
  drawChart($("chart"), $("legend"), bars, Object.entries(seconds), (bar) => {
    address.go({ bar: address.values.bar === spanOf(bar) ? "" : spanOf(bar), before: "" });
    $("past").scrollIntoView({ block: "nearest" });
  });
}

function drawLabels(labels) {
  for (const id of ["class", "diary-class"]) offer($(id), labels);
  redraw($("known"), [...new Set([...colours.keys(), ...labels])].map((value) => element("option", { value })));
}

function drawEvents({ events, next }, path) {
  eventList.show(events, path, Boolean(next));
  const [start, end] = chosenBar(), until = address.time("until"), isFiltered = Boolean(location.search);
  Object.assign($("nothing"), { hidden: eventList.items.length > 0, textContent: isFiltered ? "No event fits this filter." : "Nothing has been heard yet." });
  $("past").hidden = !(end || until || pages().length);
  $("span").textContent = end ? `From ${asMoment(start)} to ${asMoment(end)}` : "These are not the latest events.";
  $("newer").disabled = !pages().length;
}

function turnTo(befores) {
  address.go({ before: befores.join() });
  $("history").scrollIntoView({ block: "start" });
}

$("filter").onsubmit = (submit) => submit.preventDefault();
$("now").onclick = () => address.go({ bar: "", until: "", before: "" });
// From the last row that is shown, since the list may be holding still while the answer has moved on.
$("older").onclick = () => {
  const { onset, id } = eventList.items.at(-1), place = `${Date.parse(onset)}_${id}`;
  if (pages().at(-1) !== place) turnTo([...pages(), place]);
};
$("newer").onclick = () => turnTo(pages().slice(0, -1));
