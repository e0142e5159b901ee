"use strict";
// The events of the fleet or of one device: their chart, their list and their clips.

const player = new ClipPlayer(() => eventList.draw());
const stems = player.bar.appendChild(element("div", { id: "parts", className: "row" }));
const audioOf = ({ device, id }, part) => `audio?${query({ device, id, part })}`;
const captionOf = ({ label, device, onset }) => `${label} on ${device}, ${asMoment(new Date(onset))}`;

// A row has one button, so that it keeps its size when the stems arrive. The player offers those.
function play(event, part) {
  player.toggle(audioOf(event, part), `${captionOf(event)}${part === "clip" ? "" : ` (${part} only)`}`);
  const buttons = event.audio.map((each) => element("button", { ariaPressed: each === part, onclick: () => play(event, each) }, each));
  stems.hidden = buttons.length < 2;
  redraw(stems, buttons);
}

function whereabouts(event) {
  const { latitude, longitude, bearing_deg, side } = event, hasPlace = latitude !== null && longitude !== null;
  const direction = [side, bearing_deg !== null && `${Math.round(bearing_deg) % 360}°`].filter(Boolean).join(" ");
  const words = [direction && `from ${direction}`, hasPlace && `at ${placeWords(event)}`].filter(Boolean).join(", ");
  return words && element("small", { className: "where line", title: words }, words);
}

function eventRow(event) {
  const { device, input, label, scientific_name, onset, offset, score, clock_synced, audio, timeline } = event;
  // A row that is held after it has left the answer would never hear of its end.
  const isSounding = event.sounding && !link.isStale && eventList.latest.includes(event);
  const length = offset ? duration((new Date(offset) - new Date(onset)) / 1000) : isSounding ? badge("sounding", "good") : "end not known";
  const words = timeline?.segments.map((segment) => segment.text).filter(Boolean).join(" ");
  const playing = audio.find((part) => player.isPlaying(audioOf(event, part)));
  const button = element("button", {
    className: "play", ariaLabel: `${playing ? "Stop" : "Play"} ${captionOf(event)}`, onclick: () => play(event, playing ?? audio[0]),
  }, playing ? "■" : "▶");
  button.style.visibility = audio.length ? "visible" : "hidden";
  const what = element("span", { className: "what line", title: [label, scientific_name, device, input].filter(Boolean).join(", ") },
    element("b", {}, swatch(label), label), !address.values.device && element("a", { href: linkTo(device) }, element("bdi", {}, device)),
    input && element("bdi", { className: "input" }, input), scientific_name && element("i", {}, scientific_name));
  const when = element("small", { className: "line" }, `${asMoment(new Date(onset))}${clock_synced ? "" : " (clock not set)"}, `, length, `, score ${score.toFixed(2)}`);
  const quote = words && element("button", { className: "words line", onclick: () => tell(`${captionOf(event)}: “${words}”`) }, element("q", {}, words));
  return element("li", {}, element("div", { className: "about" }, what, when, whereabouts(event)), quote, Object.assign(button, { key: "play" }));
}

const eventList = new SteadyList($("events"), $("new-events"), { keyOf: ({ device, id }) => `${device}/${id}`, rowOf: eventRow, noun: "event", older: $("older") });
addEventListener("linkchange", () => eventList.draw());

function chartFilter() {
  const { device, find, input, class: label } = address.values;
  return { device, find, input, class: label, since: address.time("since"), until: address.time("until") };
}

// A chosen bar or point narrows the list, and leaves the chart as it is.
function listFilter() {
  const filter = { ...chartFilter(), area: address.values.area }, hour = address.time("hour");
  return hour ? { ...filter, since: Math.max(filter.since ?? 0, hour), until: Math.min(filter.until ?? Infinity, hour + HOUR_MS) } : filter;
}

function totalWords(total, byArrival) {
  const { since, until } = listFilter(), events = `${counted(total, "event")}${address.values.area && " at the chosen point"}`;
  if (since >= until) return "Since must be before Until.";
  if (address.time("hour")) return `${events}, ${asDay(since)}, ${asHour(since)} to ${asHour(until)}`;
  return total > 1 && !address.values.before ? `${events}, ${byArrival ? "by arrival" : "newest first"}` : events;
}

function drawEvents({ events, total, by_arrival, has_older, newer, found, most_found }, path) {
  const { find, before } = address.values;
  $("whose").textContent = found === null ? "Events" : found > most_found ? "Events of all devices" : `Events of ${counted(found, "device")} with “${find.trim()}”`;
  $("whose").title = found > most_found ? `A search narrows the events once it finds at most ${most_found} devices.` : "";
  $("total").textContent = totalWords(total, by_arrival);
  eventList.show(events, path, has_older);
  $("event-pages").hidden = !has_older && !before;
  $("newest").hidden = !before;
  Object.assign($("newer"), { disabled: !before, onclick: () => turnPage({ before: newer }, $("total")) });
  offer($("input"), events.map(({ input }) => input).filter(Boolean));
}

// After the last row that is shown, which is not the answer's last while the list holds still.
$("older").onclick = () => turnPage({ before: eventList.items.at(-1).place }, $("total"));
$("newest").onclick = () => address.go({ before: "" });
$("clear").onclick = () => address.go({ ...NO_FILTERS, find: "", at: "" });

let activity;
function drawActivity(answer = activity) {
  if (!(activity = answer)) return;
  const { start_ms, hours, seconds } = activity, edges = Array.from({ length: hours + 1 }, (_, hour) => start_ms + HOUR_MS * hour);
  const { since, until } = chartFilter(), chosen = address.time("hour");
  const bars = barsBetween(edges).map((bar, index) => ({ ...bar, isChosen: edges[index] === chosen }));
  const pick = (bar) => address.go({ hour: bars[bar].isChosen ? "" : new Date(edges[bar]).toISOString(), before: "" });
  drawChart($("chart"), $("legend"), bars, Object.entries(seconds), pick);
  $("charted").textContent = `Time active by hour, from ${asDateAndHour(Math.max(start_ms, since ?? 0))} to ${until ? asDateAndHour(until) : "now"}`;
}
new ResizeObserver(() => drawActivity()).observe($("chart"));

function drawControls() {
  $("download").href = `api/events.csv?${query(listFilter())}`;
  $("download-geojson").href = `api/events.geojson?${query(listFilter())}`;
  $("anywhere").hidden = !address.values.area;
  $("clear").disabled = !["find", ...Object.keys(NO_FILTERS)].some((name) => address.values[name]);
  $("hours").disabled = Boolean(address.time("since"));
  drawActivity();
}

function followEvents() {
  const coloured = follow(() => "api/classes", (answer) => {
    answer.colour_order.forEach(colourOf);
    offer($("class"), answer.labels);
    offerMap(answer);
  }, 10000)();
  // The first to name a class gives it its colour, so the others draw after the classes.
  const later = (draw) => (...answer) => coloured.then(() => draw(...answer));
  return [
    drawControls,
    loadMap,
    follow(() => `api/activity?${query({ ...chartFilter(), hours: address.values.hours })}`, later((answer) => drawActivity(answer)), 5000),
    follow(() => `api/events?${query({ ...listFilter(), before: address.values.before })}`, later(drawEvents), 1500),
  ];
}
