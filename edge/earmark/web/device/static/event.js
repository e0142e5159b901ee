"use strict";
// One event's row: its clip, what it was, and the buttons that mark it.

const deletedClips = new Set();
const player = new ClipPlayer(() => eventList.draw());
let renamed = null;  // the id of the event whose name is being typed

const nameOf = (event) => `${event.label} of ${asMoment(new Date(event.onset))}${event.input ? ` from ${event.input}` : ""}`;

function clipButton(event) {
  const absent = (words) => element("div", { className: "clip" }, words), url = `clips/${event.id}.wav`;
  if (!event.clip) return settings.clips && absent(event.offset ? "no clip" : "");
  if (deletedClips.has(event.id)) return absent("clip deleted");
  // A picture also fails while the device is away, and must then be asked for again.
  const path = `clips/${event.id}.png`, src = mediaAddress(path);
  const noteStatus = ({ status }) => status === 404 && deletedClips.add(event.id) && eventList.draw();
  const onerror = () => fetch(path, { method: "HEAD", headers: keyHeader }).then(noteStatus, () => {});
  if (src === undefined && !link.isStale) loadMedia(path).then(() => eventList.draw(), noteStatus);
  const picture = !link.isStale && src && element("img", { src, alt: "", loading: "lazy", onerror });
  const play = () => player.toggle(mediaAddress(url), nameOf(event)), fail = ({ message }) => tell(`The clip cannot be played. ${message}`, {}, "bad");
  return element("button", { className: "clip once", ariaLabel: `Play ${event.label}`, onclick: () => loadMedia(url).then(play, fail) },
    element("span", {}, player.isPlaying(mediaAddress(url)) ? "■" : "▶"), picture);
}

function setMark(event, mark, true_label = "") {
  const save = async (change) => {
    const saved = await send(`api/events/${event.id}/mark`, change);
    if (saved.id) eventList.update(saved);
    return saved;
  };
  return act(async () => {
    const saved = await save({ mark, true_label });
    const done = saved.true_label ? `Renamed ${nameOf(event)} to ${saved.true_label}.` : saved.mark ? `Marked ${nameOf(event)} ${saved.mark}.` : `Removed the mark of ${nameOf(event)}.`;
    const isKept = saved.mark === "wrong" && settings.always_reported.includes(event.label);
    return {
      done: isKept ? `${done} ${event.label} is always reported, so no mark can hold it back.` : done,
      undo: () => save({ mark: event.mark ?? null, true_label: event.true_label ?? "" }),
    };
  }, "The mark");
}

function startRenaming(id, row) {
  renamed = id;
  eventList.draw();
  row.querySelector(id ? "input" : '[name="Rename"]').focus();
}

function markButtons(event) {
  const button = (name, isSet, tone, onclick) => element("button", { name, className: `once ${isSet ? tone : ""}`, ariaPressed: isSet, disabled: !event.offset, onclick }, name);
  const verdict = (name, mark, tone) => {
    const isSet = event.mark === mark && !event.true_label;
    return button(name, isSet, tone, () => setMark(event, isSet ? null : mark));
  };
  const rename = ({ currentTarget }) => startRenaming(renamed === event.id ? null : event.id, currentTarget.closest("li"));
  return element("div", { className: "marks" }, verdict("Right", "right", "good"), verdict("Wrong", "wrong", "bad"), button("Rename", Boolean(event.true_label), "", rename));
}

function renameForm(event) {
  const field = element("input", { maxLength: 200, autocomplete: "off", required: true, pattern: ".*\\S.*", title: "Type what it really was.", defaultValue: event.true_label ?? "" });
  field.setAttribute("list", "known");
  return element("form", {
    className: "row",
    onkeydown({ key, currentTarget }) { if (key === "Escape") startRenaming(null, currentTarget.closest("li")); },
    onsubmit(submit) {
      submit.preventDefault();
      setMark(event, "wrong", submit.currentTarget.querySelector("input").value);
      startRenaming(null, submit.currentTarget.closest("li"));
    },
  }, element("label", {}, "It was ", field), element("button", { className: "primary" }, "Save"));
}

function levelWords({ level_dbfs, leq_dba, max_dba }) {
  if (leq_dba != null) return `${Math.round(leq_dba)} dB(A)${max_dba == null ? "" : `, max ${Math.round(max_dba)}`}`;
  return level_dbfs == null ? "" : `${Math.round(level_dbfs)} dBFS`;
}

function eventRow(event) {
  const { label, true_label, scientific_name, input, onset, offset, score, held_back } = event, name = true_label ?? label;
  const facts = [offset && duration((Date.parse(offset) - Date.parse(onset)) / 1000), levelWords(event), `score ${score.toFixed(2)}`].filter(Boolean).join(" · ");
  const place = event.latitude !== undefined && `at ${event.latitude.toFixed(5)}, ${event.longitude.toFixed(5)}`;
  const where = [whereIs(event), place].filter(Boolean).join(" · ");
  // A row that is held after it has left the answer would never hear of its end.
  const isFollowed = !link.isStale && eventList.latest.includes(event);
  const what = element("span", { title: name }, element("b", {}, swatch(name), name), true_label && element("s", { className: "quiet" }, label),
    !offset && (isFollowed ? badge("sounding", "good") : badge("end not known")), held_back && badge("held back", "warn"),
    event.mark === "wrong" && settings.always_reported.includes(label) && badge("always reported", "always"),
    !true_label && scientific_name && element("i", {}, scientific_name));
  const about = element("div", { className: "about" }, what, element("small", {}, asMoment(new Date(onset))),
    element("small", { title: [facts, input].filter(Boolean).join(" · ") }, facts, input && " · ", input && element("bdi", {}, input)),
    // The end may be the first to have a bearing, and the row must keep its height.
    (where || liveInputs.some(({ compass }) => !compass.box.hidden)) && element("small", { className: "where", title: where }, where || "direction not known"));
  return element("li", {}, clipButton(event), about, markButtons(event), renamed === event.id && renameForm(event));
}
