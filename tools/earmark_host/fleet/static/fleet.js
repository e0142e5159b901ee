"use strict";
// The fleet's view: what needs attention, and the list of devices.

function deviceRow(device) {
  const { health, troubles, status } = device;
  const kinds = Object.keys(troubles).filter((kind) => kind !== status);
  const levels = health?.inputs?.slice(0, 16).map((each) => `${each.input}: ${levelOf(each)}`) ?? (health ? [levelOf(health)] : []);
  const said = [isAway(device) && lastHeard(device), ...Object.values(troubles).flat()].filter(Boolean);
  // A row that is held after it has left the answer gets no more news.
  const isOutdated = !deviceList.latest.includes(device);
  const note = isOutdated ? "Update the list to see its state." : said.join(" ") || [health?.model, ...levels].filter(Boolean).join(", ");
  const badges = isOutdated ? [] : [statusBadge(device), ...kinds.map((kind) => badge(kind, toneOf(kind)))];
  return element("li", {}, element("a", { href: linkTo(device.device), title: note },
    element("span", { className: "line" }, element("b", {}, device.device), ...badges), element("small", { className: "line" }, note)));
}

const deviceList = new SteadyList($("devices"), $("new-devices"), { keyOf: ({ device }) => device, rowOf: deviceRow, noun: "device" });

function countButton([name, count], className = "") {
  const isChosen = address.values.state === name;
  const onclick = () => address.go({ state: isChosen ? "all" : name, page: 1 });
  return element("button", { className, ariaPressed: isChosen, onclick }, element("b", {}, numeral(count)), " ", name);
}

function drawFleet({ silent_since_ms, troubles, groups, devices, first, page, total, inputs, malformed }, path) {
  const { all, "need attention": troubled } = Object.fromEntries(groups), silence = silenceWords(silent_since_ms);
  const summary = troubled ? `${numeral(troubled)} of ${counted(all, "device")} ${troubled === 1 ? "needs" : "need"} attention`
    : all ? "No device needs attention" : "No device has reported yet";
  link.report(silence && "No collector");
  Object.assign($("summary"), { textContent: silence || summary, className: silence ? "heading lost" : "heading" });
  $("to-health").textContent = troubled ? `Devices (⚠ ${numeral(troubled)})` : "Devices";
  // Every kind keeps its place, even with a count of 0.
  redraw($("troubles"), troubles.map(([kind, count]) => countButton([kind, count], count ? toneOf(kind) : "quiet")));
  redraw($("groups"), groups.map((group) => countButton(group)));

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
