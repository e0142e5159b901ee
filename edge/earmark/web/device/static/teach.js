"use strict";
// What follows from the marks: the lesson, the proposed thresholds and the download.

const RESTORED_AT_ONCE = 150;  // so that a request stays within the server's limit
let proposed = [];

function forgetMarks(label) {
  return act(async () => {
    const marks = Object.entries((await send("api/marks/forget", { label })).forgotten);
    async function undo() {
      for (let at = 0; at < marks.length; at += RESTORED_AT_ONCE) await send("api/marks", Object.fromEntries(marks.slice(at, at + RESTORED_AT_ONCE)));
    }
    return { done: `Forgot ${counted(marks.length, "mark")} of ${label}.`, undo };
  }, "The change");
}

// A threshold is proposed only for the inputs whose events were marked.
function proposalRow({ label, threshold, right, wrong, events, inputs: marked }) {
  const inputs = settings.inputs.filter(({ name, thresholds }) => (!name || marked.includes(name)) && ownValue(thresholds, label));
  const now = [...new Set(inputs.map(({ thresholds }) => thresholds[label]))], isNew = threshold !== null && now.some((each) => each !== threshold);
  const where = settings.inputs.length > 1 && inputs.length ? ` for ${inputs.map(({ name }) => name).join(", ")}` : "";
  const change = { inputs: Object.fromEntries(inputs.map(({ name }) => [name, { thresholds: Object.fromEntries([[label, threshold]]) }])) };
  const use = element("button", { className: "primary once", disabled: isRemote(label), title: isRemote(label) ? "The operator has set this" : "" }, `Use ${threshold}`);
  use.onclick = () => changeSettings(change, `The threshold of ${label} is now ${threshold}${where}.`);
  const kept = `${right[0]} of ${right[1]} right, ${wrong[0]} of ${wrong[1]} wrong, and ${numeral(events[0])} of all ${counted(events[1], "event")}`;
  const about = element("div", { className: "about" }, element("b", {}, swatch(label), label), now.length ? ` is at ${now.join(" and ")}${where}.` : " is not listened for.",
    element("small", {}, threshold === null ? `No other threshold would do better on its ${counted(right[1] + wrong[1], "mark")}.` : `${threshold} would have kept ${kept}.`));
  const forget = element("button", { key: "forget", className: "once", onclick: () => forgetMarks(label) }, "Forget marks");
  return element("li", { key: label, className: "row" }, about, isNew && use, forget);
}

const drawProposals = () => redraw($("proposals"), proposed.map(proposalRow));

function drawMarks({ proposals, count, with_clips, teaching, teaching_without_clips, waiting, lost, of_other_classes, can_learn, is_teaching }) {
  Object.assign($("teaching"), { checked: is_teaching, disabled: !can_learn });
  const marks = (number, one, many) => (number ? ` ${counted(number, "mark")} ${number === 1 ? one : many}` : "");
  const unused = marks(waiting, "is being worked out again from its clip.", "are being worked out again from their clips.")
    + marks(of_other_classes, "is of a class that cannot be held back.", "are of classes that cannot be held back.");
  const lostNote = marks(lost, "could not be carried over to this model, because it has no usable clip.", "could not be carried over to this model, because they have no usable clip.");
  Object.assign($("lost"), { hidden: !lost, textContent: `${lostNote.trim()} Mark such sounds again when they come.` });
  const atRisk = marks(teaching_without_clips, "has no clip, so it will not teach a later model.", "have no clip, so they will not teach a later model.");
  const why = settings.clips ? "A clip with speech in it is not kept, and neither is an old one that was not marked in time." : "Start Earmark with --clips to keep the sound of what you mark.";
  Object.assign($("at-risk"), { hidden: !can_learn || !atRisk, textContent: `${atRisk.trim()} ${why}` });
  $("lesson").textContent = !can_learn
    ? "The models in use cannot learn this way. general can, and so can a model that is trained from it."
    : is_teaching ? `It has learned from ${counted(teaching, "mark")}.${unused}` : "Nothing is held back. Your marks are kept.";
  $("unmarked").hidden = proposals.length > 0;
  proposed = proposals;
  drawProposals();
  $("clip-count").textContent = `${numeral(with_clips)} of ${counted(count, "mark")} ${with_clips === 1 ? "has" : "have"} a clip to train on.`;
  $("download").hidden = !count;
}

// The box shows only what the device has said.
$("teaching").onclick = (click) => {
  const is_on = $("teaching").checked, set = async (value) => drawMarks(await send("api/marks/teaching", { is_on: value }));
  click.preventDefault();
  act(async () => {
    await set(is_on);
    return { done: is_on ? "Such events are held back." : "Nothing is held back.", undo: () => set(!is_on) };
  }, "The change");
};
