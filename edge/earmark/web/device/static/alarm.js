"use strict";
// Gets the attention of someone who cannot hear: for an urgent sound, and when the page could not tell of one.

const LOST_AFTER_MS = 8000, DEAF_AFTER_MS = 10000, BUZZ_MS = [600, 300, 600, 300, 600], BUZZ_EVERY_MS = 4000;

// A browser may refuse its storage, above all in a frame. The value then lasts as long as the page.
function remembered(storage, name, usual) {
  const key = `earmark ${location.pathname} ${name}`;
  let value = usual;
  try { value = JSON.parse(window[storage].getItem(key)) ?? usual; } catch {}
  return {
    get value() { return value; },
    set value(given) {
      value = given;
      try { window[storage].setItem(key, JSON.stringify(given)); } catch {}
    },
  };
}

const vibrates = remembered("localStorage", "vibrate", false), notifies = remembered("localStorage", "notify", false);
const undismissed = remembered("sessionStorage", "sounds", []);  // so that a reload dismisses nothing
const lastNews = remembered("sessionStorage", "news", "");  // and misses nothing
const watchBanner = dock.appendChild(element("div", { id: "watch", role: "alert" }));
let unansweredMs = 0, deafSinceMs = null, warning = "", buzzing;
let loss = "", showsLoss = false;  // why the page cannot watch, and whether that is still to be dismissed

const spoken = (label) => label.replaceAll("_", " ").replace(/^./, (letter) => letter.toUpperCase());
const placeOf = ({ input }) => [input, $("device").textContent].filter(Boolean).join(", ");
const urgentWords = () => [...new Set(undismissed.value.map(({ label }) => spoken(label)))].join(", ");
// A page that has not yet had the settings must assume that it is relied on.
const isReliedOn = () => settings?.urgent_labels.length !== 0;

async function notify(title, body, tag) {
  if (!notifies.value || window.Notification?.permission !== "granted") return;
  const registration = await navigator.serviceWorker.register("static/notifier.js"), starting = registration.installing ?? registration.waiting;
  if (!registration.active) await new Promise((done) => starting.addEventListener("statechange", () => registration.active && done()));
  await registration.showNotification(title, { body, tag, renotify: true, requireInteraction: true, vibrate: vibrates.value ? BUZZ_MS : undefined });
}

const notifyOrTell = (...parts) => notify(...parts).catch((error) => tell(`The browser showed no notification. ${error.message}`, {}, "bad"));

function drawAlarm() {
  const sounds = undismissed.value, isShown = sounds.length > 0 || showsLoss;
  $("alarm").hidden = $("flash").hidden = !isShown;
  $("flash").className = sounds.length ? "sound" : "";
  redraw($("alarm-words"), [
    sounds.length > 0 && element("strong", { key: "sounds" }, urgentWords()),
    ...sounds.map((sound) => element("p", {}, element("bdi", {}, spoken(sound.label)), ": ", element("bdi", {}, placeOf(sound)), `, ${asMoment(sound.atMs)}`)),
    showsLoss && element("strong", { key: "lost" }, loss),
  ]);
  const buzz = () => vibrates.value && navigator.userActivation?.hasBeenActive !== false && navigator.vibrate?.(isShown ? BUZZ_MS : 0);
  clearInterval(buzzing);
  buzzing = isShown ? setInterval(buzz, BUZZ_EVERY_MS) : undefined;
  buzz();
  link.report(urgentWords() || healthWords);
}

function raiseAlarm(sounds) {
  for (const { label, input, ago_s } of sounds) {
    const sound = { label, input, atMs: Date.now() - 1000 * ago_s };
    undismissed.value = [sound, ...undismissed.value.filter((each) => each.label !== label || each.input !== input)];
    notifyOrTell(spoken(label), `${placeOf(sound)}, ${asMoment(sound.atMs)}`, `${label} ${input}`);
  }
  drawAlarm();
}

function warn(words, tone) {
  if (warning === (warning = words)) return;
  Object.assign(watchBanner, { textContent: words, className: tone });
  if (words && tone === "bad" && isReliedOn()) notifyOrTell("Earmark cannot warn you", words, "watch");
}

function noteLoss(title, words) {
  if (loss === title) return;
  [loss, showsLoss] = [title, isReliedOn()];
  warn(`${words} This page cannot warn you of any sound.`, "bad");
  drawAlarm();
}

function noteUnanswered(forMs) {
  if ((unansweredMs += forMs) >= LOST_AFTER_MS) noteLoss("Earmark does not answer", `The device has not answered since ${asHour(Date.now() - unansweredMs)}.`);
}

// The login form would take the page's place without a flash or a notification.
function noteSignedOut() {
  unansweredMs = 0;
  noteLoss("Signed out", "You are signed out.");
  if (!watchBanner.children.length) watchBanner.append(" ", element("button", { onclick: () => location.reload() }, "Sign in"));
}

function noteNews({ next, sounds, deaf, paused }) {
  const wasLost = showsLoss;
  [unansweredMs, loss, showsLoss, lastNews.value] = [0, "", false, next];
  if (sounds.length || wasLost) raiseAlarm(sounds);
  deafSinceMs = deaf.length ? deafSinceMs ?? performance.now() : null;
  const isDeaf = deafSinceMs !== null && performance.now() - deafSinceMs >= DEAF_AFTER_MS && isReliedOn();
  if (paused) warn("Listening is paused. No sound is reported.", "warn");
  else warn(isDeaf ? `Earmark hears nothing from ${deaf.join(", ")}.` : "", isDeaf ? "bad" : "");
}

function dismiss() {
  [undismissed.value, showsLoss] = [[], false];
  drawAlarm();
}

function startWatching() {
  const watcher = new Worker("static/watcher.js");
  watcher.onmessage = ({ data }) => (data.news ? noteNews(data.news) : data.isSignedOut ? noteSignedOut() : noteUnanswered(data.unansweredMs));
  watcher.postMessage({ after: lastNews.value, headers: keyHeader });
  // Its script did not arrive, so the device is away.
  watcher.onerror = () => {
    watcher.terminate();
    noteUnanswered(PATIENCE_MS);
    setTimeout(startWatching, PATIENCE_MS);
  };
}

link.onSignedOut = noteSignedOut;
$("dismiss").onclick = dismiss;
addEventListener("keydown", ({ key, target }) => key === "Escape" && !target.closest?.("form") && !$("alarm").hidden && dismiss());
dock.append($("alarm"));
// Browsers that put background tabs to sleep spare one that holds a lock.
navigator.locks?.request("earmark", { mode: "shared" }, () => new Promise(() => {})).catch(() => {});
