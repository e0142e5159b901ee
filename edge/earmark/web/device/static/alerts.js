"use strict";
// The Alerts tab: how this browser gets attention, and the test of the device's notices.

function whyNoNotifications() {
  if (!isSecureContext) return "Browsers allow notifications only at an https:// address or on the device itself, and this is plain http://. The page still flashes. For your phone, have the device send notices.";
  if (!window.Notification || !navigator.serviceWorker) return "This browser has no notifications for a page like this one. For your phone, have the device send notices.";
  if (Notification.permission !== "denied") return "";
  return self === top ? "This browser has blocked notifications from this page. Allow them in its settings for this site." : "Browsers allow no notifications from a page inside another one. Open this page in a tab of its own.";
}

function drawAlertChoices() {
  const why = whyNoNotifications(), labels = settings?.urgent_labels;
  Object.assign($("notify"), { disabled: Boolean(why), checked: !why && notifies.value && Notification.permission === "granted" });
  $("notify-note").textContent = why;
  Object.assign($("vibrate"), { disabled: !navigator.vibrate, checked: Boolean(navigator.vibrate) && vibrates.value });
  $("vibrate-note").textContent = navigator.vibrate ? "A phone vibrates only while this page is on its screen, and once you have tapped the page since it loaded." : "This browser cannot vibrate.";
  if (!labels) return;
  $("urgent").className = labels.length ? "" : "notice";
  $("urgent").textContent = labels.length ? `This page flashes on these sounds: ${labels.map(spoken).join(", ")}.`
    : 'No sound is urgent, so this page never flashes. In the config, give [[alerts]] some classes and urgency = "urgent".';
}

function drawTests({ is_running, outcomes, addresses }) {
  $("send-test").disabled = is_running || !addresses;
  $("no-address").hidden = addresses > 0;
  redraw($("tests"), is_running ? [element("p", {}, "Sending…")] : outcomes.map(({ name, failure }) =>
    element("p", {}, failure ? badge("failed", "bad") : badge("sent", "good"), " ", element("b", {}, name), failure && " ", failure)));
}

$("vibrate").onchange = () => {
  vibrates.value = $("vibrate").checked;
  if (vibrates.value) navigator.vibrate(BUZZ_MS[0]);
};
$("notify").onchange = async () => {
  notifies.value = $("notify").checked && (await Notification.requestPermission()) === "granted";
  drawAlertChoices();
  notifyOrTell("Earmark", "Urgent sounds will appear like this.", "watch");
};
$("try-flash").onclick = () => raiseAlarm([{ label: "This is a test", input: null, ago_s: 0 }]);
$("send-test").onclick = () => send("api/test-notices", {}).then(drawTests, (error) => tell(`No test was sent. ${error.message}`, {}, "bad"));
