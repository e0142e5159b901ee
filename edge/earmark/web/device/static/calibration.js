"use strict";
// Calibrates an input against a meter that hears the same steady sound.

const STEADY_MS = 5000, STEADY_DB = 1, QUIETEST_DB = -100, READINGS_DBA = [30, 130];
let measured = null;  // while measuring: the latest levels, each with its time

const calibratedInput = () => settings.inputs.find(({ name }) => name === $("level-input").value);
// After the # is what makes an answer that has not changed count too.
const weightedPath = () => measured && `api/weighted-level?${query({ input: $("level-input").value })}#${performance.now()}`;

// What keeps the present sound from being used, in a word and as advice.
function unfitness() {
  const levels = measured.map(({ level }) => level), spread = Math.max(...levels) - Math.min(...levels);
  if (!levels.length || performance.now() - measured.at(-1).atMs > PATIENCE_MS) return ["Waiting", "No level has come yet. The input must be listening."];
  if (measured.some(({ is_clipping }) => is_clipping)) return ["Too loud", "The microphone is clipping. Turn the sound or the gain down."];
  if (levels.at(-1) < QUIETEST_DB) return ["Too quiet", "Check the microphone, and turn the sound up."];
  if (measured.at(-1).atMs - measured[0].atMs < STEADY_MS) return ["Measuring", "Keep the sound steady for a few seconds."];
  return spread > STEADY_DB && ["Not steady", `The level is moving by more than ${STEADY_DB} dB.`];
}

function drawWeighted({ level_db: level, is_clipping }) {
  if (!measured) return;
  const atMs = performance.now(), goesOn = level !== null && atMs - measured.at(-1)?.atMs <= PATIENCE_MS;
  const earlier = goesOn ? measured.slice(Math.max(0, measured.findLastIndex((each) => atMs - each.atMs >= STEADY_MS))) : [];
  measured = level === null ? [] : [...earlier, { level, is_clipping, atMs }];
  drawCalibration();
}

function drawCalibration() {
  const { name, calibration_db } = calibratedInput() ?? settings.inputs[0], isOwn = ownValue(settings.own.calibrations, name) !== undefined;
  $("calibration").textContent = calibration_db === null ? "This input is not calibrated, so its levels are in dBFS."
    : `This input was calibrated ${isOwn ? "on this page" : `in the config, with calibration_db = ${calibration_db}`}.`;
  $("uncalibrate").hidden = $("for-config").hidden = !isOwn;
  redraw($("config-line"), [`calibration_db = ${calibration_db}`]);
  $("measure").textContent = measured ? "Stop measuring" : "Start measuring";
  $("measuring").hidden = !measured;
  if (!measured) return;
  const [word, advice] = unfitness() || ["Steady", "Type what the meter shows."], level = measured.at(-1)?.level;
  redraw($("steadiness"), [badge(word, word === "Steady" ? "good" : "warn"), " ", advice]);
  $("weighted").textContent = level === undefined ? "" : `Earmark hears ${calibration_db === null ? `${decibels(level)} dBFS, A-weighted` : `${decibels(level + calibration_db)} dB(A)`}.`;
}

function setMeasuring(isOn) {
  measured = isOn ? [] : null;
  drawCalibration();
  refresh();
}

const calibrate = (calibration_db, done) => changeSettings({ inputs: { [calibratedInput().name]: { calibration_db } } }, done);

$("measure").onclick = () => setMeasuring(!measured);
$("level-input").oninput = () => setMeasuring(false);
$("uncalibrate").onclick = () => calibrate(null, "The page's calibration was removed.");
$("measuring").onsubmit = (submit) => {
  submit.preventDefault();
  const reading = $("reading").valueAsNumber, [least, most] = READINGS_DBA, unfit = unfitness();
  if (!(reading >= least && reading <= most)) return tell(`Type the meter's reading, from ${least} to ${most} dB(A).`, {}, "bad");
  if (unfit) return tell(`Nothing was saved. ${unfit[1]}`, {}, "bad");
  const calibration = Number(decibels(reading - measured.at(-1).level));
  if (calibration < 40) return tell("Nothing was saved. No microphone is that sensitive, so check the reading.", {}, "bad");
  calibrate(calibration, "Calibrated. Earmark should now agree with the meter.");
};
