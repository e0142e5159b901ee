"use strict";
// A diary of one class, to be printed for a complaint.

const MOST_DIARY_DAYS = 92, MOST_GAPS = 200;
const night = remembered("localStorage", "night", ["23:00", "07:00"]);
const asWeekday = localTime({ weekday: "short", year: "numeric", month: "short", day: "numeric" });
const SECONDS = { hour: "2-digit", minute: "2-digit", second: "2-digit" };
const asSecond = localTime(SECONDS), asZonedSecond = localTime({ ...SECONDS, timeZoneName: "short" });
let diaryTurn = 0;

function exactly(ms) {
  if (ms < 10e3) return `${Number((ms / 1000).toFixed(1))} s`;
  const seconds = Math.round(ms / 1000), parts = [[Math.floor(seconds / 3600), "h"], [Math.floor(seconds / 60) % 60, "min"], [seconds % 60, "s"]];
  return parts.filter(([count]) => count).map((part) => part.join("\u00a0")).join(" ");
}

// The days and nights from one midnight to another. A night belongs to the day that it follows.
function diaryPeriods(from, days, [begins, ends]) {
  const periods = [], until = timeOn(from, days);
  let start = timeOn(from, 0);
  for (let later = -1; later < days; later++) {
    for (const [isNight, edge] of [[false, timeOn(from, later + (begins < ends), begins)], [true, timeOn(from, later + 1, ends)]]) {
      const stop = Math.min(edge, until);
      if (stop > start) periods.push({ isNight, start, stop });
      start = Math.max(start, stop);
    }
  }
  return periods;
}

function totalsTables(periods, diary, hasDba) {
  const known = diary.listening_known_since_ms ?? Infinity;
  // A row of zeros would claim that it was quiet, at a time of which nothing is known.
  const rows = periods.map((period, index) => ({ ...period, ...diary.totals[index] })).filter((row) => row.count || row.sounding_ms || (row.stop > known && row.start < diary.made_ms));
  if (!rows.length) return [];
  const cells = (own) => {
    const levels = own.map(({ max_dba }) => max_dba).filter((level) => level !== null), total = (key) => sum(own.map((row) => row[key]));
    const listenedMs = total("listened_ms"), listened = listenedMs < 60e3 ? exactly(listenedMs) : exactly(60e3 * Math.round(listenedMs / 60e3));
    const atLeast = own.some(({ start }) => start < diary.complete_since_ms) ? "at least " : "";
    return [atLeast + numeral(total("count")), atLeast + exactly(total("sounding_ms")), ...(hasDba ? [levels.length ? Math.round(Math.max(...levels)) : "–"] : []),
      own.every(({ stop }) => stop <= known) ? "not known" : own.some(({ start }) => start < known) ? `at least ${listened}` : listened];
  };
  const titles = ["Sounds", "Lasting", ...(hasDba ? ["Max, dB(A)"] : []), "Time monitored"];
  const overallRows = [["By day", rows.filter((row) => !row.isNight)], ["By night", rows.filter((row) => row.isNight)], ["In all", rows]];
  const nameOfPeriod = ({ isNight, start, stop }) => `${isNight ? "Night" : "Day"}, ${asHour(start)}–${asHour(stop)}`;
  return [
    element("h3", {}, "Totals"), tableOf(["When", ...titles], overallRows.filter(([, own]) => own.length).map(([name, own]) => [name, ...cells(own)])),
    element("h3", {}, "Each day and night"), tableOf(["Beginning on", "When", ...titles], rows.map((row) => [asWeekday(row.start), nameOfPeriod(row), ...cells([row])])),
  ];
}

function entriesTable({ entries }, timeOf) {
  const hasInputs = entries.some(({ inputs }) => inputs.length), isJoined = entries.some(({ count }) => count > 1);
  return tableOf(["Date", "From", "To", ...(isJoined ? ["Sounds"] : []), "Lasting", "Level", ...(hasInputs ? ["Heard by"] : []), "Notes"], entries.map((entry) => {
    const { onset_ms, offset_ms, sounding_ms, count } = entry, isSameDay = asDate(onset_ms) === asDate(offset_ms);
    const notes = [entry.is_confirmed && (count > 1 ? "some confirmed" : "confirmed"), entry.has_unset_clock && "clock not set", entry.is_open && "still sounding", entry.is_cut_off && "end not known"];
    return [asWeekday(onset_ms), timeOf(onset_ms), isSameDay ? timeOf(offset_ms) : `${asDay(offset_ms)}, ${timeOf(offset_ms)}`, ...(isJoined ? [count] : []),
      sounding_ms || !entry.is_cut_off ? exactly(sounding_ms) : "–", levelWords(entry) || "–", ...(hasInputs ? [entry.inputs.join(", ")] : []), notes.filter(Boolean).join(", ")];
  }));
}

function diaryNotes(diary, since, until) {
  const { entries, listening_known_since_ms: known } = diary, count = sum(diary.totals.map((total) => total.count));
  const unset = entries.filter((entry) => entry.has_unset_clock).length;
  return [
    `A person confirmed ${numeral(diary.confirmed)} of the ${counted(count, "sound")}. The diary leaves out ${counted(diary.marked_wrong, "event")} marked wrong${diary.held_back ? `, and ${numeral(diary.held_back)} held back as sounding like one that was` : ""}.`,
    diary.complete_since_ms && `The history no longer reaches the start of this diary. Before ${asMoment(diary.complete_since_ms)} it may hold only events that a person marked.`,
    (known === null || known > since) && `The device has no record of when it listened${known === null ? "" : ` before ${asMoment(known)}`}.`,
    !diary.was_listened_for && "The device was listening for other classes, so it could not have reported this one. Only events that a person renamed can appear.",
    unset > 0 && `The device's clock had not been set for ${numeral(unset)} of the entries, so their times may be wrong. They say "clock not set".`,
    diary.undated > 0 && `A clock that had not been set dated ${counted(diary.undated, "more event")} of this class outside these days.`,
    entries.some((entry) => entry.leq_dba !== null) && "A level in dB(A) is the A-weighted average (Leq) of an entry's loudest event, and max is the highest with fast weighting. They include every other sound at that time, and rest on the user's own calibration.",
    entries.some((entry) => entry.leq_dba === null && entry.level_dbfs !== null) && "A level in dBFS is from an input that was not calibrated. It can be compared only with others from that input.",
    "Events that overlap count as one sound. A sound that crosses from day to night or back is counted where it begins, and its time is split.",
    entries.some((entry) => entry.onset_ms < since || entry.offset_ms > until) && "A sound that began before these days or ended after them is listed whole, but the totals have only its time within them.",
  ].filter(Boolean);
}

function drawDiary(diary, periods, { class: label, input }) {
  const since = periods[0].start, until = periods.at(-1).stop, gaps = diary.not_listening;
  // When the clocks go back, an hour comes twice.
  const timeOf = new Set([since, until].map((ms) => new Date(ms).getTimezoneOffset())).size > 1 ? asZonedSecond : asSecond;
  const moment = (ms) => `${asWeekday(ms)}, ${timeOf(ms)}`, length = ([start, stop]) => stop - start;
  const listed = gaps.toSorted((a, b) => length(b) - length(a)).slice(0, MOST_GAPS).sort(([a], [b]) => a - b);
  $("diary-sheet").replaceChildren(...[
    element("h2", {}, "Noise diary: ", element("bdi", {}, spoken(label))),
    element("p", {}, `From ${asWeekday(since)} to ${asWeekday(until - 1)}, as heard by `, element("bdi", {}, placeOf({ input })),
      `. Night is from ${night.value[0]} to ${night.value[1]}. Times are those of ${Intl.DateTimeFormat().resolvedOptions().timeZone}. It was made on ${asMoment(diary.made_ms)}.`),
    element("p", {}, element("strong", {}, "Earmark made this diary automatically. It can miss a sound or mistake one, and it is not a certified instrument.")),
    element("ul", {}, ...diaryNotes(diary, since, until).map((note) => element("li", {}, note))),
    ...totalsTables(periods, diary, diary.entries.some(({ max_dba }) => max_dba !== null)),
    element("h3", {}, "The sounds"),
    diary.entries.length ? entriesTable(diary, timeOf) : element("p", {}, "The history has none in these days."),
    gaps.length > 0 && element("h3", {}, "When the device was not listening for this sound"),
    gaps.length > MOST_GAPS && element("p", {}, `These are the longest ${MOST_GAPS} of ${numeral(gaps.length)} times.`),
    gaps.length > 0 && tableOf(["From", "To", "Lasting"], listed.map((gap) => [...gap.map(moment), exactly(length(gap))])),
  ].filter(Boolean).map((part) => (part.tagName === "TABLE" ? element("div", { className: "wide", tabIndex: 0 }, part) : part)));
}

// No diary is shown that the form no longer describes.
function showDiary(isShown) {
  $("diary-sheet").hidden = $("print").disabled = !isShown;
  return ++diaryTurn;
}

$("diary-form").oninput = () => showDiary(false);
$("diary-form").onsubmit = async (submit) => {
  submit.preventDefault();
  const [from, to, begins, ends] = ["diary-from", "diary-to", "night-begins", "night-ends"].map((id) => $(id).value);
  const days = 1 + (Date.parse(to) - Date.parse(from)) / 86400e3, turn = showDiary(false);
  if (!(days >= 1 && days <= MOST_DIARY_DAYS)) return tell(`Choose from 1 to ${MOST_DIARY_DAYS} days, the first day first.`, {}, "bad");
  if (begins === ends) return tell("Night must end at another time than it begins.", {}, "bad");
  const periods = diaryPeriods(from, days, (night.value = [begins, ends])), edges = [periods[0].start, ...periods.map(({ stop }) => stop)].join();
  const wanted = { class: $("diary-class").value, input: $("diary-input").value, joined_s: $("diary-join").value };
  tell("Making the diary…");
  try {
    const diary = await ask(`api/diary?${query({ ...wanted, edges })}`);
    tell();
    if (turn !== diaryTurn) return;
    drawDiary(diary, periods, wanted);
    showDiary(true);
  } catch (error) {
    tell(error.message, {}, "bad");
  }
};
$("print").onclick = () => {
  // A frame that may not open dialogs is refused without a word.
  if (self !== top) tell("If no dialog opens, this frame may not print. Open the page in a tab of its own.", { "Open it": () => open(location.href) });
  print();
};
addEventListener("beforeprint", () => tell());
$("diary-to").value = isoDay(new Date());
$("diary-from").value = isoDay(new Date(timeOn($("diary-to").value, -13, "12:00")));
[$("night-begins").value, $("night-ends").value] = night.value;
