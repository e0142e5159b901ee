"use strict";
// One device's view: its state now, its health over a week, its model and its settings.

const COUNTS = {
  outbox_depth: "Messages waiting", clips_waiting: "Clips waiting", alerts_waiting: "Alerts waiting",
  outbox_lost: "Events lost", clips_lost: "Clips lost", alerts_lost: "Alerts lost", overruns: "Gaps in the audio",
  lost_audio_s: "Seconds of audio lost", clips_withheld: "Clips withheld for speech", clips_expired: "Clips expired",
};
// Each has its name, its unit, and the value of an empty bar and the least of a full one.
const MEASURES = { level_dbfs: ["Input level", " dBFS", -90, 0], load_percent: ["Load", "%", 0, 100], waiting: ["Messages waiting", "", 0, 100] };

function drawNow(device, silence) {
  const troubles = Object.entries(device.troubles).filter(([kind, said]) => said.length || kind !== device.status);
  redraw($("now"), [
    element("div", { className: "row" }, element("h2", {}, "Now"), statusBadge(device), ...differenceBadges(device), element("small", {}, lastHeard(device))),
    silence && element("p", { className: "lost" }, silence),
    ...troubles.map(([kind, said]) => element("p", {}, badge(kind, toneOf(kind)), " ", said.join(" "))),
    !troubles.length && !isAway(device) && element("p", {}, "Nothing needs attention."),
  ]);
}

// Hours in a row with the same trouble, the latest first.
function spellsOf(week) {
  const spells = [], latest = new Map();
  for (const { start_ms, troubles = [], silent_min } of week) {
    for (const kind of silent_min ? [...troubles, "no report"] : troubles) {
      if (latest.get(kind)?.endMs !== start_ms) spells.unshift(latest.set(kind, { kind, startMs: start_ms, silentMin: 0 }).get(kind));
      latest.get(kind).endMs = start_ms + HOUR_MS;
      if (kind === "no report") latest.get(kind).silentMin += silent_min;
    }
  }
  return spells.sort((a, b) => b.endMs - a.endMs);
}

// `barOf` gives an hour's words, the share of the height that it fills, and its tone.
function strip(name, week, bars, barOf) {
  const stacks = week.map((hour, index) => {
    const [words, share, className = ""] = barOf(hour) ?? ["nothing recorded"], fill = share !== undefined && element("div", { className });
    if (fill) fill.style.height = `${100 * Math.max(0, share)}%`;
    return element("div", { className: "stack", title: `${bars[index].title}: ${words}` }, fill);
  });
  return element("div", { className: "chart" }, element("small", {}, name), element("div", { className: "bars", ariaHidden: true }, ...stacks));
}

function stateBar({ troubles, silent_min }) {
  if (!troubles) return null;
  const words = [...troubles, silent_min && `no report for ${silent_min} min`].filter(Boolean).join(", ");
  const tone = !words ? "good" : silent_min || troubles.some((kind) => toneOf(kind) === "bad") ? "bad" : "warn";
  // The height says the same as the colour.
  return [words || "well", { good: 0.35, warn: 0.65, bad: 1 }[tone], tone];
}

function drawWeek(week) {
  const bars = barsBetween([...week.map(({ start_ms }) => start_ms), Infinity]);
  const measures = Object.entries(MEASURES).map(([field, [name, unit, empty, full]]) => {
    const highest = Math.max(...week.map((hour) => hour[field] ?? -Infinity)), range = Math.max(full, highest) - empty;
    const barOf = ({ [field]: value }) => (value == null ? null : [`up to ${numeral(value)}${unit}`, (value - empty) / range]);
    return highest > -Infinity && strip(`${name}, at most ${numeral(highest)}${unit}`, week, bars, barOf);
  });
  const ticks = bars.flatMap(({ beginsDay, tick }, index) => {
    const mark = element("span", {}, tick);
    mark.style.left = `${(100 * index) / bars.length}%`;
    return beginsDay && index < bars.length - 18 ? [mark] : [];
  });
  const days = element("div", { className: "chart" }, element("div", { className: "ticks" }, ...ticks));
  redraw($("week"), [strip("Troubles, by hour", week, bars, stateBar), ...measures, days]);

  const spells = spellsOf(week).map(({ kind, startMs, endMs, silentMin }) =>
    element("li", {}, element("b", {}, kind), `${silentMin ? ` for ${duration(60 * silentMin)}` : ""} between ${asDateAndHour(startMs)} and ${endMs > Date.now() ? "now" : asDateAndHour(endMs)}`));
  const none = week.some(({ troubles }) => troubles) ? "No trouble was reported." : "No report has been recorded in this week.";
  redraw($("spells"), spells.length ? spells : [element("li", {}, none)]);
}

function facts(title, pairs, none) {
  const rows = pairs.filter(([, value]) => value).flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
  return element("section", {}, element("h2", { className: "heading" }, title), rows.length ? element("dl", {}, ...rows) : element("p", { className: "quiet" }, none));
}

function drawFacts(device) {
  const { health, settings, settings_change, model_change } = device, unreported = "It has not reported this.";
  const change = (report) => ["Last remote change", report && [report.outcome.replace("_", " "), report.detail].filter(Boolean).join(": ")];
  // The detail of applied settings is the name of the model, which reads as a deployment.
  const settingsChange = settings_change?.outcome === "applied" ? { outcome: "applied" } : settings_change;
  const inputs = (health?.inputs ?? (health ? [health] : [])).slice(0, 64)
    .map((each) => [each.input, [...new Set([each.state.replace("_", " "), levelOf(each), each.model])].join(", ")]);
  const counts = Object.entries(COUNTS).map(([field, name]) => [name, health?.[field] && numeral(health[field])]);
  const expiresMs = Date.parse(health?.certificate_expires);
  redraw($("facts"), [
    facts("Software", [
      ["Earmark", health?.version], ["Model", health?.model], ["Model's SHA-256", health?.model_sha256], ["Runs on", health?.accelerator],
      change(model_change), ["Certificate expires", expiresMs && asMoment(expiresMs)],
    ], unreported),
    facts("Settings", [...settings, change(settingsChange)], unreported),
    facts(isAway(device) ? "Inputs when it was last heard" : "Inputs", inputs, unreported),
    facts("Waiting and lost", counts, health ? "It reported nothing waiting or lost." : unreported),
  ]);
}

function drawDevice(device) {
  const silence = silenceWords(device.silent_since_ms);
  link.report(silence ? "No collector" : Object.keys(device.troubles ?? {}).join(", "));
  $("history").hidden = device.device === null;
  if (device.device === null) return redraw($("now"), ["No device has this name. Go back to the fleet to find one by part of its name."]);
  drawNow(device, silence);
  drawWeek(device.week);
  drawFacts(device);
  offer($("input"), device.inputs);
}

function followDevice(device) {
  document.body.classList.add("device");
  $("title").textContent = device;
  $("to-health").textContent = "Health";
  link.title = `${device} · Earmark fleet`;
  return follow(() => `api/device?${query({ device })}`, drawDevice, 3000, { evenHidden: true });
}
