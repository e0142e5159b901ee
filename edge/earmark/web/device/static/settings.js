"use strict";
// Classes, thresholds and hours. Only what is changed here is stored, so the rest follows the config.

const MOST_LISTED = 40;
let settings, ruleFields = [], settingsTurn = 0;

const thresholdOf = (label) => (Object.hasOwn(settings.thresholds, label) ? settings.thresholds[label] : undefined);
const isRemote = (label) => [label, "*"].some((name) => settings.set_remotely.includes(`${name}.threshold`));
const hasMany = () => settings.labels.length > MOST_LISTED;
const isEdited = (field) => (field.type === "checkbox" ? field.checked !== field.defaultChecked : field.value !== field.defaultValue);

// With no threshold, the config's counts again.
function withThreshold(own, label, threshold) {
  const rules = new Map(Object.entries(own.rules ?? {}));
  if (threshold) rules.set(label, { threshold });
  else rules.delete(label);
  return { ...own, rules: Object.fromEntries(rules) };
}

async function applySettings(own) {
  settings = await ask("api/settings", own);
  settingsTurn++;
  drawSettings();
}

// The answer may be slow. It must not undo a change made since, nor what a person is typing.
async function loadSettings() {
  const turn = settingsTurn, answer = await ask("api/settings");
  if (turn !== settingsTurn) return;
  settings = answer;
  const isInUse = $("form").contains(document.activeElement) || [...$("form").querySelectorAll("input, textarea")].some(isEdited);
  if (!isInUse) drawSettings();
}

// What the model's card says that a few thresholds gave on real recordings.
function pointsTable(label) {
  const points = Object.hasOwn(settings.operating_points, label) ? settings.operating_points[label].slice().sort((a, b) => a.threshold - b.threshold) : [];
  const row = (title, key, show) => points.some((point) => point[key] !== null) && element("tr", {}, element("th", { scope: "row" }, title),
    ...points.map((point) => element("td", { className: point.threshold === thresholdOf(label) ? "chosen" : "" }, point[key] === null ? "–" : show(point[key]))));
  return points.length > 0 && element("table", { className: "points", ariaLabel: `Measured for ${label}` },
    row("Threshold", "threshold", String),
    row("Sounds found", "recall", (share) => `${Math.round(100 * share)}%`),
    row("False an hour", "false_per_hour", (rate) => rate.toLocaleString("en", { maximumSignificantDigits: 2 })));
}

function ruleRow(label) {
  const isEvery = label === "*", name = isEvery ? "Every class" : label;
  const box = !hasMany() && element("input", { type: "checkbox", defaultChecked: settings.listened_for.includes(label), disabled: settings.set_remotely.includes("classes") });
  const shown = isEvery ? settings.own.rules?.["*"]?.threshold : thresholdOf(label);
  const field = element("input", { type: "number", min: 0.01, max: 0.99, step: "any", defaultValue: shown ?? "", disabled: isRemote(label), ariaLabel: `Threshold of ${name}` });
  ruleFields.push({ label, box, field });
  return element("div", {}, element("label", {}, box, box && " ", !isEvery && swatch(label), name), field, pointsTable(label));
}

function drawSettings() {
  $("form").hidden = false;
  const { labels, hours, set_remotely: remote, inputs_with_own_classes: apart } = settings;
  if (labels.length <= PALETTE.length) labels.forEach(colourOf);
  // Of thousands, those that have been heard or set.
  const heard = [...$("class").options].map(({ value }) => value);
  const listed = hasMany() ? [...new Set(["*", ...Object.keys(settings.own.rules ?? {}), ...heard.filter((label) => thresholdOf(label))])] : labels;
  $("form").reset();
  ruleFields = [];
  $("rules").replaceChildren(...listed.map(ruleRow));
  $("measured").hidden = !$("rules").querySelector(".points");
  $("many").hidden = !hasMany();
  Object.assign($("class-list"), { defaultValue: settings.classes.join("\n"), disabled: remote.includes("classes") });
  Object.assign($("hours"), { defaultValue: hours.listen.join(", "), disabled: remote.includes("hours") });
  for (const id of ["latitude", "longitude"]) Object.assign($(id), { defaultValue: hours[id] ?? "", disabled: remote.includes("place") });
  $("own-classes").textContent = apart.length ? `These inputs keep the classes that the config gives them: ${apart.join(", ")}.` : "";
  $("remote").hidden = !remote.length;
  $("revert").disabled = !Object.keys(settings.own).length && !settings.problem;
  $("no-clips").hidden = settings.clips;
  offer($("input"), settings.inputs);
  $("input").hidden = settings.inputs.length < 2;
}

function editedSettings() {
  let own = { ...settings.own };
  for (const { label, field } of ruleFields) if (isEdited(field)) own = withThreshold(own, label, field.valueAsNumber);
  if (ruleFields.some(({ box }) => box && isEdited(box))) {
    const chosen = ruleFields.filter(({ box }) => box.checked).map(({ label }) => label);
    if (!chosen.length) throw new Error("Choose at least one class. To pause the device, set its hours.");
    own.classes = chosen.length < ruleFields.length ? chosen : [];
  }
  const pieces = (field, separator) => field.value.split(separator).map((each) => each.trim()).filter(Boolean);
  if (isEdited($("class-list"))) own.classes = pieces($("class-list"), "\n");
  if (isEdited($("hours"))) own.hours = { ...own.hours, listen: pieces($("hours"), ",") };
  if (isEdited($("latitude")) || isEdited($("longitude"))) {
    const [latitude, longitude] = ["latitude", "longitude"].map((id) => ($(id).value ? $(id).valueAsNumber : null));
    own.hours = { listen: null, ...own.hours, latitude, longitude };
  }
  return own;
}

function submitSettings(ownOf) {
  $("applied").textContent = "Applying…";
  return act(async () => {
    try {
      await applySettings(ownOf());
      $("applied").textContent = "Applied.";
    } catch (error) {
      $("applied").textContent = "Nothing was changed.";
      throw error;
    }
  });
}

$("form").onsubmit = (submit) => { submit.preventDefault(); submitSettings(editedSettings); };
$("form").oninput = () => ($("applied").textContent = "");
$("revert").onclick = () => submitSettings(() => ({}));
