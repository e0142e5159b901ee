"use strict";
// What the fleet's view and a device's view share. Whatever a device sent goes in as text, never as markup.

const HOUR_MS = 3600e3;
const NO_FILTERS = { class: "", input: "", since: "", until: "", hour: "", area: "", before: "" };
// `hour` is the chosen bar of the chart, and `area` the chosen point of the map. `at` is the map's middle
// and zoom, and `before` and `page` are the places in the two lists.
const address = new Address(
  { device: "", find: "", state: "all", page: "1", tab: "health", hours: "24", at: "", ...NO_FILTERS },
  () => dispatchEvent(new Event("viewchange")),
  ["page", "before", "hour"],
);
const linkTo = (device) => address.urlOf({ device, find: "", state: "all", page: 1, tab: "health", before: "", area: "", at: "" });

const GOOD = ["listening", "online"], PLAIN = ["resting", "starting", "stopped"], MILD = ["paused", "certificate expiring", "backlog", "clock not set", "unknown"];
const toneOf = (state) => (GOOD.includes(state) ? "good" : PLAIN.includes(state) ? "" : MILD.includes(state) ? "warn" : "bad");
const asDateAndHour = (ms) => `${asDate(ms)}, ${asHour(ms)}`;
const isAway = ({ status }) => status === "offline" || status === "unknown";
const lastHeard = ({ last_seen }) => (last_seen ? `Last heard ${asMoment(new Date(last_seen))}.` : "It has not been heard from.");
const levelOf = ({ state, input_level_dbfs: dbfs }) => (dbfs == null ? state.replace("_", " ") : `${Math.round(dbfs)} dBFS`);

const shortHashes = (hashes) => hashes.split(",").map((each) => each.trim().slice(0, 8)).join(", ");
const differenceBadges = ({ differs }) => differs.map((what) => badge(`other ${what}`, "differs"));

// A device with a trouble is never green, whatever else it does well.
function statusBadge({ status, troubles }) {
  const tone = toneOf(status);
  return badge(status, tone === "good" && Object.keys(troubles).length ? "" : tone);
}

function silenceWords(sinceMs) {
  if (sinceMs === null) return "";
  return `No collector has listened ${sinceMs ? `since ${asMoment(sinceMs)}` : "yet"}. Check that it and the broker run.`;
}

// For a button that turns a page, which is at the foot of its list.
function turnPage(changes, top) {
  address.go(changes);
  top.scrollIntoView({ block: "nearest" });
}
