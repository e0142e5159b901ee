"use strict";
// Starts the view that the address names. A phone shows one of its two halves at a time.

function drawFrame() {
  const { tab } = address.values;
  document.body.classList.toggle("events", tab === "events");
  for (const name of ["health", "events"]) Object.assign($(`to-${name}`), { ariaPressed: tab === name, onclick: () => address.go({ tab: name }) });
  $("home").href = linkTo("");
}

const parts = [drawFrame, address.values.device ? followDevice(address.values.device) : followFleet(), ...followEvents()];
const refresh = () => parts.forEach((load) => load());
addEventListener("viewchange", refresh);
$("zone").textContent = zoneNote();
$("own-zone").textContent = `(${Intl.DateTimeFormat().resolvedOptions().timeZone})`;
refresh();
