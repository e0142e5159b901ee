"use strict";
// Shows one view at a time, and asks the device only for what that needs.

const VIEWS = ["listen", "teach", "settings"];
const currentView = () => VIEWS.find((name) => location.hash === `#${name}`) ?? VIEWS[0];
const during = (name, pathOf) => () => currentView() === name && pathOf();
// Everything is asked for at once, but drawn only after the settings, which give the classes' colours.
let noteSettled;
const settled = new Promise((done) => (noteSettled = done));
const later = (draw) => (answer) => settled.then(() => draw(answer));
let newestEnd;

function showFault(text) {
  Object.assign($("fault"), { hidden: !text, textContent: text });
}

// A change that a person asked for.
async function act(change) {
  try {
    await change();
    showFault("");
  } catch (error) {
    showFault(error.message);
  }
  refresh();
}

const loadActivity = follow(during("listen", activityPath), later(drawActivity), 30000);
const parts = [
  follow(during("listen", livePath), later(drawLive), 250),
  follow(during("listen", eventsPath), later((answer) => {
    drawEvents(answer);
    const end = answer.events.find((event) => event.offset)?.id ?? null;
    // A month of events takes a while to sum, so only the hours follow each new one.
    if (newestEnd !== undefined && end !== newestEnd && $("by").value === "hour") loadActivity();
    newestEnd = end;
  }), 1000),
  loadActivity,
  // The thresholds are in the path, so that a change of them draws the proposals again.
  follow(during("teach", () => settings && `api/marks#${JSON.stringify(settings.own.rules ?? {})}`), drawMarks, 10000),
  follow(() => currentView() !== "listen" && "api/health", drawHealth, 3000),
];
const refresh = () => parts.forEach((load) => load());

async function showView() {
  for (const main of document.querySelectorAll("main")) main.hidden = main.dataset.view !== currentView();
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${currentView()}` ? "page" : null;
  const loaded = loadSettings();
  refresh();
  try {
    await loaded;
    showFault(settings.problem);
    noteSettled();
    if (currentView() === "teach") refresh();
  } catch (error) {
    showFault(error.message);
    if (!settings) setTimeout(showView, 2000);
  }
}

addEventListener("hashchange", showView);
addEventListener("visibilitychange", refresh);
showView();
