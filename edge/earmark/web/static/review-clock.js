"use strict";
// The page's one clock. A dated recording's `origin` is its start on that clock, in seconds.

const DAY_S = 86400;
const isoOf = (seconds) => new Date(Math.round(1000 * seconds)).toISOString();
const dateOf = (day) => isoOf(day * DAY_S).slice(0, 10);
const dayOf = ({ recording, onset }) => (recording.start ? Math.floor((recording.origin + onset) / DAY_S) : null);
const timeIn = (recording, seconds) => (recording.start ? isoOf(recording.origin + seconds).slice(0, 19).replace("T", " ") : clock(seconds));
const hourIn = (recording, seconds) => timeIn(recording, seconds).split(" ").at(-1);

function readStart(start) {
  const [, time, zone, sign, hours, minutes] = start.match(/^(.*?)(Z|([+-])(\d\d):(\d\d)(?::\d\d)?)?$/);
  const offsetS = sign ? Number(`${sign}1`) * (3600 * hours + 60 * minutes) : 0;
  return { wallS: Date.parse(`${time}Z`) / 1000, offsetS, zone: zone && (offsetS ? `UTC${zone}` : "UTC") };
}

// Sets each `origin`, and returns the words that name the clock. Dawn should be at dawn wherever the
// reader is, so the reader's zone serves only to join starts that give a zone to starts that give none.
function putOnOneClock(recordings, givenZone) {
  const starts = recordings.filter(({ start }) => start).map((recording) => ({ recording, ...readStart(recording.start) }));
  const zoned = starts.filter(({ zone }) => zone), shift = (offsetOf) => {
    for (const start of starts) start.recording.origin = start.wallS + (start.zone ? offsetOf(start) - start.offsetS : 0);
  };
  shift(({ offsetS }) => offsetS);
  if (!starts.length) return "Times count from the start of each recording.";
  if (givenZone) return `Times are in ${givenZone}.`;
  if (!zoned.length) return "Times are by the recorder's clock, which names no time zone.";
  if (zoned.length < starts.length) {
    shift(({ wallS, offsetS }) => -60 * new Date(1000 * (wallS - offsetS)).getTimezoneOffset());
    return `${zoneNote()} Recordings that name no zone are taken to be in it.`;
  }
  // A recorder that is not on UTC was set to the place's own time.
  const local = zoned.find(({ offsetS }) => offsetS) ?? zoned[0];
  shift(() => local.offsetS);
  return `Times are in ${local.zone}.`;
}

// Reads a time as the axis shows it, or seconds from the start. With a date it may be in any of `others`.
// Returns the recording and the seconds into it, or nothing.
function findTime(text, recording, others) {
  const [, date, time] = text.trim().match(/^(?:(\d{4}-\d\d-\d\d)[ T]+)?(\d+(?::\d\d?){0,2}(?:\.\d+)?)$/) ?? [];
  if (!time) return null;
  const parts = time.split(":").map(Number), isClock = date || (recording.start && parts.length > 1);
  const seconds = (isClock ? [...parts, 0, 0].slice(0, 3) : parts).reduce((sofar, part) => 60 * sofar + part);
  const within = (each) => {
    if (date) return each.start ? Date.parse(date) / 1000 + seconds - Math.floor(each.origin) : NaN;
    return isClock ? (((seconds - Math.floor(each.origin)) % DAY_S) + DAY_S) % DAY_S : seconds;
  };
  return [recording, ...(date ? others : [])].map((each) => [each, within(each)]).find(([each, at]) => at >= 0 && at <= each.length);
}
