"use strict";
// The fleet's view: what needs attention, and the list of devices.

function deviceRow(device) {
  const { health, troubles, status } = device;
  const kinds = Object.keys(troubles).filter((kind) => kind !== status);
  const levels = health?.inputs?.slice(0, 16).map((each) => `${each.input}: ${levelOf(each)}`) ?? (health ? [levelOf(health)] : []);
  const said = [isAway(device) && lastHeard(device), ...Object.values(troubles).flat()].filter(Boolean);
  const model = health && `${health.model} ${shortHashes(health.model_sha256 ?? "")}`.trim();
  // A row that is held after it has left the answer gets no more news.
  const isOutdated = !deviceList.latest.includes(device);
  const note = isOutdated ? "Update the list to see its state." : said.join(" ") || [model, ...levels].filter(Boolean).join(", ");
  const badges = isOutdated ? [] : [statusBadge(device), ...kinds.map((kind) => badge(kind, toneOf(kind))), ...differenceBadges(device)];
  return element("li", {}, element("a", { href: linkTo(device.device), title: note },
    element("span", { className: "line" }, element("b", {}, device.device), ...badges),
    element("small", { className: "line" }, note), element("bdi", { className: "version line quiet" }, health?.version)));
}

const deviceList = new SteadyList($("devices"), $("new-devices"), { keyOf: ({ device }) => device, rowOf: deviceRow, noun: "device" });

function countButton([name, count, words = name], className = "") {
  const isChosen = address.values.state === name;
  const onclick = () => address.go({ state: isChosen ? "all" : name, page: 1 });
  return element("button", { className, ariaPressed: isChosen, onclick }, element("b", {}, numeral(count)), " ", words);
}

const softwareWords = ({ value, name }) => (name === null ? value : `${name} ${shortHashes(value)}`);

function drawSoftware(software) {
  const reported = Object.entries(software).filter(([, { values }]) => values.length);
  const parts = reported.map(([what, { values, differing }]) => (differing ? `${numeral(differing)} other ${what}` : `${what} ${softwareWords(values[0])}`));
  redraw($("software-summary"), ["Software: ", element("span", { className: reported.some(([, { differing }]) => differing) ? "differs" : "quiet" }, parts.join(", ") || "not reported")]);
  redraw($("software-counts"), reported.map(([what, { values, differing }]) => element("div", { className: "row" },
    countButton([`other ${what}`, differing]), ...values.map((each) => countButton([`${what} ${each.value}`, each.devices, `with ${softwareWords(each)}`])))));
}

function drawFleet({ silent_since_ms, troubles, groups, software, devices, first, page, total, inputs, malformed }, path) {
  const { all, "need attention": troubled } = Object.fromEntries(groups), silence = silenceWords(silent_since_ms);
  const summary = troubled ? `${numeral(troubled)} of ${counted(all, "device")} ${troubled === 1 ? "needs" : "need"} attention`
    : all ? "No device needs attention" : "No device has reported yet";
  link.report(silence && "No collector");
  Object.assign($("summary"), { textContent: silence || summary, className: silence ? "heading lost" : "heading" });
  $("to-health").textContent = troubled ? `Devices (⚠ ${numeral(troubled)})` : "Devices";
  // Every kind keeps its place, even with a count of 0.
  redraw($("troubles"), troubles.map(([kind, count]) => countButton([kind, count], count ? toneOf(kind) : "quiet")));
  redraw($("groups"), groups.map((group) => countButton(group)));
  drawSoftware(software);

  deviceList.show(devices, path);
  const last = first + devices.length, { state } = address.values;
  const range = total > devices.length ? `${numeral(first + 1)} to ${numeral(last)} of ` : "";
  $("device-count").textContent = `${range}${counted(total, "device")}${state === "all" ? "" : `: ${state}`}`;
  $("device-pages").hidden = !range;
  Object.assign($("previous"), { disabled: !first, onclick: () => turnPage({ page: page - 1 }, $("device-count")) });
  Object.assign($("next"), { disabled: last >= total, onclick: () => turnPage({ page: page + 1 }, $("device-count")) });
  $("malformed").textContent = malformed ? `Malformed messages that were not stored: ${numeral(malformed)}` : "";
  offer($("input"), inputs);
}

function followFleet() {
  $("to-health").textContent = "Devices";
  // Its links carry the filters of the events.
  addEventListener("viewchange", () => deviceList.draw());
  const pathOf = ({ find, state, page }) => `api/devices?${query({ find, state, page })}`;
  return follow(() => pathOf(address.values), drawFleet, 3000, { evenHidden: true });
}
