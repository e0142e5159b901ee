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
    forget.onclick = () => act(() => ask("api/marks/forget", { label }));
  };
  const cells = [[swatch(label), label], [now?.toFixed(2) ?? "off"], [threshold?.toFixed(2) ?? "no change"], [kept], [isNew && now !== undefined && use, " ", forget]];
  return element("tr", {}, ...cells.map((parts) => element("td", {}, ...parts)));
}

function drawMarks({ proposals, count, with_clips, teaching, can_learn, is_teaching }) {
  Object.assign($("teaching"), { checked: is_teaching, disabled: !can_learn });
  const unused = count - teaching ? ` The other ${(count - teaching).toLocaleString("en")} are of events that another model found.` : "";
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
