"use strict";
// What follows from the marks: the lesson, the proposed thresholds and the download.

function proposalRow({ label, threshold, right, wrong, events }) {
  const now = thresholdOf(label), isNew = threshold !== null && threshold !== now;
  const kept = `${right[0]} of ${right[1]} right, ${wrong[0]} of ${wrong[1]} wrong; ${events[0].toLocaleString("en")} of all ${counted(events[1], "event")}`;
  const use = element("button", { className: "primary", disabled: isRemote(label), title: isRemote(label) ? "The operator has set this" : "" }, `Use ${threshold}`);
  use.onclick = () => act(() => applySettings(withThreshold(settings.own, label, threshold)));
  const forget = element("button", {}, "Forget marks");
  forget.onclick = () => {
    forget.textContent = `Forget ${counted(right[1] + wrong[1], "mark")} for good?`;
    forget.className = "bad";
    // The second half of a double click is no answer to the question.
    forget.onclick = (click) => click.detail < 2 && act(() => ask("api/marks/forget", { label }));
  };
  const cells = [[swatch(label), label], [now?.toFixed(2) ?? "off"], [threshold?.toFixed(2) ?? "no change"], [kept], [isNew && now !== undefined && use, " ", forget]];
  return element("tr", {}, ...cells.map((parts) => element("td", {}, ...parts)));
}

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
  $("proposals").hidden = !proposals.length;
  $("proposals").tBodies[0].replaceChildren(...proposals.map(proposalRow));
  $("clip-count").textContent = `${with_clips.toLocaleString("en")} of ${counted(count, "mark")} ${with_clips === 1 ? "has" : "have"} a clip to train on.`;
  $("download").hidden = !count;
}

$("teaching").onchange = () => act(() => ask("api/marks/teaching", { is_on: $("teaching").checked }));
