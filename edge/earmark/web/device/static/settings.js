"use strict";
// Classes, thresholds and hours. Only what was touched is sent, and a redraw leaves it as it was typed.

const MOST_LISTED = 40;
let settings, heardLabels = [];

const ownValue = (record, name) => (Object.hasOwn(record ?? {}, name) ? record[name] : undefined);
const isRemote = (label, field = "threshold") => [label, "*"].some((name) => settings.set_remotely.includes(`${name}.${field}`));
const isEdited = (field) => (field.type === "checkbox" ? field.checked !== field.defaultChecked : field.value !== field.defaultValue || field.validity.badInput);
const editedIn = (parent) => [...parent.querySelectorAll("input:not(#every-input), textarea")].filter(isEdited);

// What the model's card says that a few thresholds gave on real recordings.
function pointsTable(label, threshold) {
  const points = (ownValue(settings.operating_points, label) ?? []).toSorted((a, b) => a.threshold - b.threshold);
  const row = (title, key, show) => points.some((point) => point[key] !== null) && element("tr", {}, element("th", { scope: "row" }, title),
    ...points.map((point) => element("td", { className: point.threshold === threshold ? "chosen" : "" }, point[key] === null ? "–" : show(point[key]))));
  return points.length > 0 && element("table", { className: "points", ariaLabel: `Measured for ${label}` },
    row("Threshold", "threshold", String),
    row("Sounds found", "recall", (share) => `${Math.round(100 * share)}%`),
    row("False an hour", "false_per_hour", (rate) => rate.toLocaleString("en", { maximumSignificantDigits: 2 })));
}

function leastLevels(listed, { name: inputName, rules, calibration_db }) {
  const kinds = [["min_level_dbfs", "dBFS", -140, 0], ["min_level_dba", "dB(A)", 0, 200]].slice(0, calibration_db === null ? 1 : 2);
  const rows = listed.map((label) => {
    const title = label === "*" ? "Every class" : label;
    return element("div", { key: label }, element("bdi", { className: "grow" }, title), ...kinds.map(([name, unit, min, max]) => element("input", {
      type: "number", name, min, max, step: "any", placeholder: unit, ariaLabel: `Least level of ${title}, ${unit}`,
      defaultValue: ownValue(rules, label)?.[name] ?? rules["*"]?.[name] ?? "", disabled: isRemote(label, name),
    })));
  });
  const isOpen = [...$("rules").children].find(({ key }) => key === inputName)?.lastChild.open;
  return element("details", { open: isOpen }, element("summary", {}, "Least levels"),
    element("p", { className: "quiet" }, "A sound that is quieter than this is not reported. The list of events shows how loud each one was."), element("div", { className: "rules" }, ...rows));
}

function inputFields(input) {
  const { name: inputName, labels, listened_for, classes, has_remote_classes: disabled, thresholds } = input;
  const hasMany = labels.length > MOST_LISTED, own = { ...settings.own.rules, ...ownValue(settings.own.inputs, inputName)?.rules };
  // Of thousands, those that have been heard, set or picked out.
  const notable = [...Object.keys(own), ...heardLabels.filter((label) => ownValue(thresholds, label)), ...(listened_for.length > MOST_LISTED ? [] : listened_for)];
  const listed = hasMany ? [...new Set(["*", ...notable.sort()])] : labels;
  const rows = listed.map((label) => {
    const isEvery = label === "*", name = isEvery ? "Every class" : label, threshold = ownValue(thresholds, label) ?? ownValue(own, label)?.threshold;
    const box = !hasMany && element("input", { type: "checkbox", name: "listens_for", defaultChecked: listened_for.includes(label), disabled });
    const field = element("input", { type: "number", name: "threshold", min: 0.01, max: 0.99, step: "any", defaultValue: threshold ?? "", disabled: isRemote(label), ariaLabel: `Threshold of ${name}` });
    return element("div", { key: label }, element("label", {}, box, box && " ", !isEvery && swatch(label), name), field, pointsTable(label, threshold));
  });
  const list = hasMany && element("label", {}, "Classes, one on each line. None means all.", element("textarea", { rows: 4, defaultValue: classes.join("\n"), disabled }));
  return element("div", { key: inputName, hidden: inputName !== $("of").value }, list, element("div", { className: "rules" }, ...rows), leastLevels(listed, input));
}

// Every field but those in `typed` then shows the device's value.
function drawSettings(answer = settings, typed = editedIn($("form"))) {
  const { inputs, hours, set_remotely: remote, own, problem, clips } = (settings = answer), names = inputs.map(({ name }) => name);
  for (const { labels } of inputs) if (labels.length <= PALETTE.length) labels.forEach(colourOf);
  for (const id of ["input", "diary-input"]) offer($(id), names);
  for (const id of ["of", "level-input"]) redraw($(id), names.map((name) => element("option", { key: name, value: name }, name)));
  for (const id of ["of-input", "input", "level-input", "diary-input"]) $(id).hidden = inputs.length < 2;
  $("form").hidden = false;
  redraw($("rules"), inputs.map(inputFields));
  $("measured").hidden = !$("rules").querySelector(".points");
  Object.assign($("hours"), { defaultValue: hours.listen.join(", "), disabled: remote.includes("hours") });
  for (const id of ["latitude", "longitude"]) Object.assign($(id), { defaultValue: hours[id] ?? "", disabled: remote.includes("place") });
  // A field that has ever been touched no longer follows its default by itself.
  for (const field of editedIn($("form")).filter((each) => !typed.includes(each))) {
    Object.assign(field, field.type === "checkbox" ? { checked: field.defaultChecked } : { value: field.defaultValue });
  }
  Object.assign($("unused"), { hidden: !problem, textContent: problem });
  $("remote").hidden = !remote.length;
  $("revert").disabled = Object.keys(own).every((name) => name === "calibrations") && !problem;
  $("no-clips").hidden = clips;
  drawUnapplied();
  drawProposals();
  drawAlertChoices();
  drawCalibration();
}

function drawHeard(labels) {
  heardLabels = labels;
  drawSettings();
}

function drawUnapplied() {
  const count = editedIn($("form")).length;
  $("unapplied").textContent = count ? `${counted(count, "change")} not applied yet.` : "";
}

// The changes to one input's fields, as far as they concern the classes in `labels`.
function inputChange(fields, labels) {
  const edited = editedIn(fields), list = edited.find((field) => field.type === "textarea"), known = new Set([...labels, "*"]);
  const byLabel = (name, valueOf) => edited.filter((field) => field.name === name).map((field) => [field.closest("div").key, valueOf(field)]).filter(([label]) => known.has(label));
  const classes = list && pieces(list, "\n").map((typed) => knownSpelling(typed, labels));
  return {
    listens_for: byLabel("listens_for", (box) => box.checked), thresholds: byLabel("threshold", numberIn), classes,
    min_level_dbfs: byLabel("min_level_dbfs", numberIn), min_level_dba: byLabel("min_level_dba", numberIn),
  };
}

const pieces = (field, separator) => field.value.split(separator).map((each) => each.trim()).filter(Boolean);
const numberIn = (field) => (field.value ? field.valueAsNumber : null);

function editedSettings() {
  const all = [...$("rules").children];
  const inputs = settings.inputs.map(({ name, labels }) => {
    // An input's own changes come last, and so win.
    const changes = [...($("every-input").checked ? all : []), all.find((fields) => fields.key === name)].map((fields) => inputChange(fields, labels));
    const joined = ["listens_for", "thresholds", "min_level_dbfs", "min_level_dba"].map((part) => [part, Object.fromEntries(changes.flatMap((each) => each[part]))]);
    return [name, { ...Object.fromEntries(joined), classes: changes.findLast((each) => each.classes)?.classes }];
  });
  const place = ["latitude", "longitude"].map($);
  return { inputs: Object.fromEntries(inputs), hours: isEdited($("hours")) ? pieces($("hours"), ",") : undefined, place: place.some(isEdited) ? place.map(numberIn) : undefined };
}

// `fields` show the device's values again afterwards, unless more was typed into them meanwhile.
function changeSettings(change, done, fields = []) {
  const stateOf = (field) => `${field.value} ${field.checked}`, sent = new Map(fields.map((field) => [field, stateOf(field)]));
  return act(async () => {
    const answer = await send("api/settings", change);
    const typed = editedIn($("form")).filter((field) => sent.get(field) !== stateOf(field));
    if (!typed.length) $("every-input").checked = false;
    drawSettings(answer, typed);
    return { done, undo: () => send("api/settings", { undo: [answer.before, answer.own] }) };
  }, "The change");
}

$("form").onsubmit = (submit) => {
  submit.preventDefault();
  const edited = editedIn($("form")), garbled = edited.find((field) => field.validity.badInput);
  if (garbled) return tell(`${garbled.ariaLabel ?? "The place"} is not a number.`, {}, "bad");
  if (!edited.length) return tell("Nothing has been changed.");
  changeSettings(editedSettings(), "Applied.", edited);
};
$("form").oninput = drawUnapplied;
$("of").oninput = () => drawSettings();
$("revert").onclick = () => changeSettings({ resets: true }, "The config's settings are in force again.", editedIn($("form")));
