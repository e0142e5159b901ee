"use strict";
// Shows one view at a time, and asks the device only for what that needs.

const VIEWS = ["listen", "alerts", "levels", "diary", "teach", "settings"], SLOW = { patienceMs: 15000 }, SETTINGS_LAST_MS = 60000;
const currentView = () => VIEWS.find((name) => location.hash === `#${name}`) ?? VIEWS[0];
const during = (name, pathOf) => () => currentView() === name && pathOf();
// Everything is asked for at once, but drawn only after the settings, which give the classes' colours.
let noteSettled;
const settled = new Promise((done) => (noteSettled = done));
const later = (draw) => (...answer) => settled.then(() => draw(...answer));
let newestEnd, settingsDueMs = 0;

// With thousands of classes the settings take hundreds of kilobytes, and Listen needs little of them.
function settingsPath() {
  if (settings && ["listen", "alerts", "diary"].includes(currentView()) && performance.now() < settingsDueMs) return null;
  settingsDueMs = performance.now() + SETTINGS_LAST_MS;
  return "api/settings";
}

const loadSettings = follow(settingsPath, (answer) => { drawSettings(answer); noteSettled(); }, 5000);
const loadActivity = follow(during("listen", activityPath), later(drawActivity), 30000, SLOW);
const loadLabels = follow(() => ["listen", "diary", "settings"].includes(currentView()) && "api/labels", later((labels) => (currentView() === "settings" ? drawHeard : drawLabels)(labels)), 10000, SLOW);
const loadLevels = follow(during("levels", levelsPath), drawLevels, 30000, SLOW);
settled.then(loadLevels);
const followers = [
  loadSettings,
  follow(during("listen", livePath), later(drawLive), 250),
  follow(during("listen", eventsPath), later((answer, path) => {
    drawEvents(answer, path);
    const end = answer.events.find((event) => event.offset)?.id ?? null;
    if (newestEnd !== undefined && end !== newestEnd) {
      loadLabels();
      // A month of events takes a while to sum, so only the hours follow each new one.
      if (address.values.by === "hour") loadActivity();
    }
    newestEnd = end;
  }), 1000),
  loadActivity,
  follow(during("teach", () => "api/marks"), later(drawMarks), 10000, SLOW),
  loadLabels,
  loadLevels,
  follow(during("levels", weightedPath), drawWeighted, 500),
  follow(during("alerts", () => "api/test-notices"), drawTests, 1000),
  // A tab in the background still says in its title that something is wrong.
  follow(() => "api/health", drawHealth, 3000, { evenHidden: true }),
];
const refresh = () => followers.forEach((load) => load());

// Sends a change, and shows all that follows from it.
const send = (path, body) => ask(path, body).finally(refresh);

function showView() {
  for (const main of document.querySelectorAll("main")) main.hidden = main.dataset.view !== currentView();
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#${currentView()}` ? "page" : null;
  refresh();
}

addEventListener("hashchange", () => { showView(); scrollTo(0, 0); });
addEventListener("linkchange", () => {
  settingsDueMs = 0;  // it may have been started again with others
  liveInputs.forEach((input) => input.drawState());
  eventList.draw();
});
$("zone").textContent = zoneNote();
showView();
drawAlarm();
startWatching();
