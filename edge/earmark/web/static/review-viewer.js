"use strict";
// What is seen and heard of a recording. The selected event is always in view, so the keys never act
// on one that cannot be seen.

const MARGIN_S = 0.2, EVENT_VIEW_S = 8, GONE_TO_VIEW_S = 30;
const HINT = "Click to listen, scroll to zoom, and drag the picture or an event.";
let heard = "", soundFault = "";  // what is played, in words, and why it could not be

const timeline = new Timeline($("timeline"), {
  clicked(event, time, isInLanes) {
    if (event) return choose(event, { plays: true, keepsView: true });
    if (isInLanes) unselect();
    playFrom(time);
  },
  changed(event, before) {
    change(event, {}, before);
    edited(event);
  },
  add: (time, label) => add(time, label),
  moved() {
    if (timeline.chosen && !isInView(timeline.chosen)) unselect();
  },
  noted: (note) => Object.assign($("picture-note"), { hidden: !note, textContent: note }),
});

const player = new Player(
  (time) => {
    // The view turns with the playhead, unless a person has taken it elsewhere. Turning would
    // also clear the selection, and the rest of a label that is being typed would run as keys.
    const isHeld = timeline.drag || $("fields").contains(document.activeElement);
    const hasLeft = time !== null && timeline.shows(timeline.playhead) && time > timeline.start + timeline.span && !isHeld;
    timeline.playhead = time;
    if (hasLeft) timeline.look(time, timeline.span);
    else timeline.draw();
    drawSound();
  },
  () => {
    if (heard) soundFault = source.noSound;
    drawSound();
  },
);

// An event past the end is shown with the end.
const isInView = (event) => event.recording === timeline.recording && timeline.shows(Math.min(event.onset, event.recording.length - 1e-6), event.offset);

function drawSound() {
  const { chosen, playhead, recording } = timeline;
  const slowly = player.slowed > 1 ? `, ${player.slowed} times slower` : "";
  let words = HINT;
  if (player.isPlaying) words = `Playing ${heard}${slowly}`;
  else if (playhead !== null) words = `Paused at ${hourIn(recording, playhead)}`;
  else if (chosen && isPastEnd(chosen)) words = `This event is past the recording's end at ${toMs(recording.length)} s.`;
  words = soundFault || words;
  if ($("status").title !== words) Object.assign($("status"), { textContent: words, title: words, className: soundFault ? "lost" : "quiet" });
  $("play").firstChild.data = player.isPlaying ? "Stop" : "Play";
}

function playFrom(time, until, words = `from ${hourIn(timeline.recording, time)}`) {
  [heard, soundFault, timeline.playhead] = [words, "", null];
  player.play(timeline.recording, time, until);
}

function playEvent(event) {
  if (isPastEnd(event)) return;
  // Only what is in view is played, which also keeps the view from turning away from the event.
  const from = Math.max(timeline.start, event.onset - MARGIN_S), until = Math.min(timeline.start + timeline.span, event.offset + MARGIN_S);
  playFrom(from, until, `${event.label} at ${hourIn(event.recording, event.onset)}`);
}

function togglePlay() {
  const { chosen, playhead, start } = timeline;
  if (player.isPlaying) player.pause();
  else if (timeline.shows(playhead)) playFrom(playhead, player.until, heard || undefined);
  else if (chosen) playEvent(chosen);
  else playFrom(start);
  drawSound();
}

function silence() {
  [heard, soundFault, player.until] = ["", "", undefined];
  player.stop();
}

// The menu has the recordings of the wanted sites.
function offerRecordings() {
  const wanted = recordings.filter((recording) => recording.isWanted), numbers = (wanted.length ? wanted : recordings).map(({ number }) => number);
  drawIfChanged($("recording"), numbers, () => {
    const options = new DocumentFragment();
    for (const number of numbers) options.append(new Option(recordings[number].name, number));
    $("recording").replaceChildren(options);
  });
  $("recording").value = timeline.recording?.number;
}

function showRecording(recording, start, span) {
  if (recording !== timeline.recording) silence();
  $("recording").value = recording.number;
  timeline.show(recording, start, span);
}

function showEvent({ recording, onset, offset }) {
  const span = Math.max(EVENT_VIEW_S, 1.5 * (offset - onset));
  showRecording(recording, (onset + offset - span) / 2, span);
}

// About the selected event or the playhead, so that zooming in does not lose them.
function zoom(factor) {
  const { chosen, playhead, start, span } = timeline;
  const middle = chosen && (Math.max(chosen.onset, start) + Math.min(chosen.offset, start + span)) / 2;
  timeline.zoom(factor, middle ?? (timeline.shows(playhead) ? playhead : start + span / 2));
}

// A person has gone to another place, from which Next goes on.
function goTo(recording, start, span) {
  unselect();
  lastChosen = null;
  silence();
  showRecording(recording, start, span);
}

function goToTyped() {
  const { recording: shown } = timeline, text = $("go").value;
  if (!text.trim()) return;
  const nearest = recordings.filter((each) => each.isWanted).sort((a, b) => (b.site === shown.site) - (a.site === shown.site));
  const [recording, time] = findTime(text, shown, nearest) ?? [];
  if (!recording) return tell(`Give a time from ${hourIn(shown, 0)} to ${hourIn(shown, shown.length)}, or the seconds from the recording's start.`, {}, "bad");
  tell();
  const span = Math.min(timeline.span, GONE_TO_VIEW_S);
  goTo(recording, time - span / 4, span);
  player.onMove(time);
  $("go").value = "";
}

function connectViewer() {
  $("top").onchange = () => timeline.draw();
  $("recording").onchange = () => goTo(recordings[$("recording").value]);
  $("go").onchange = goToTyped;
  addEventListener("linkchange", () => {
    if (!link.isStale) soundFault = "";
    drawSound();
    timeline.draw();
  });
}
