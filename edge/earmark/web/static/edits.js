"use strict";
// Changes to events, and undoing them. An event whose `review` is null was added and taken away.

const MOST_UNDONE = 1000;
const undoable = [];

const stateOf = ({ label, onset, offset, review }) => ({ label, onset, offset, review });

function eventFrom(recording, row, place) {
  const [label, onset, offset, score, review = "unchecked", detected] = row ?? ["", 0, 0, 1, null];
  return { recording, place, label, onset, offset, score, review, detected: review === "added" || !review ? null : detected ?? [label, onset, offset] };
}

// What a change really comes to, which the server works out in the same way.
function settled(event, { label, onset, offset, review }) {
  if (!event.detected) return { label, onset, offset, review: review && review !== "rejected" ? "added" : null };
  const [was, from, until] = event.detected;
  if (review === "rejected") return { label: was, onset: from, offset: until, review };
  const isChanged = label !== was || onset !== from || offset !== until;
  return { label, onset, offset, review: isChanged ? "corrected" : review === "unchecked" ? review : "confirmed" };
}

// `before` is for an event that a drag has moved already.
function change(event, wanted, before = stateOf(event)) {
  const after = settled(event, { ...stateOf(event), review: "confirmed", ...wanted });
  Object.assign(event, after);
  if (JSON.stringify(after) === JSON.stringify(before)) return;
  undoable.push([event, before]);
  undoable.splice(0, undoable.length - MOST_UNDONE);
  source.save(event);
}

function addEvent(recording, label, onset, offset) {
  const event = eventFrom(recording, null, recording.events.length);
  recording.events.push(Object.assign(event, { label, onset, offset }));
  change(event, {});
  return event;
}

function undoChange() {
  const [event, before] = undoable.pop();
  source.save(Object.assign(event, before));
  return event;
}
