// Joins the filter, the chart, the timeline, the editor and the table.

const PAGE_ROWS = 50;
let page = 0, unsaved = false;

const timeline = new Timeline($("timeline"), {
  clicked: (event, time) => (event ? choose(event, false) : player.play(timeline.recording, time)),
  changed: (event) => edited(event),
  add(time, label) {
    const recording = timeline.recording, onset = Number(time.toFixed(3));
    const event = { recording, label: label ?? timeline.chosen?.label ?? labels[0], onset, score: 1 };
    event.offset = Number(Math.min(recording.length, onset + timeline.span / 20).toFixed(3));
    recording.events.push(event);
    edited(event);
  },
});
const player = new Player(
  (time) => { timeline.playhead = time; timeline.draw(); },
  () => ($("status").textContent = "This part is not in the page, and its recording is not where it was."),
);
const swatch = (label) => element("span", { className: "swatch", style: `background: ${colourOf(label)}` });
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function choose(event, bringIntoView) {
  if (event.recording !== timeline.recording) {
    $("recording").value = recordings.indexOf(event.recording);
    timeline.show(event.recording);
  }
  if (bringIntoView) {
    const span = Math.max(8, 2 * (event.offset - event.onset));
    timeline.look((event.onset + event.offset - span) / 2, span);
    $("timeline").scrollIntoView({ block: "nearest" });
  }
  select(event);
  drawTable();
  player.play(event.recording, Math.max(0, event.onset - 0.2), event.offset + 0.2);
}

function select(event) {
  timeline.chosen = event;
  $("editor").hidden = !event;
  if (event) {
    $("label").value = event.label;
    for (const edge of ["onset", "offset"]) $(edge).value = Number(event[edge].toFixed(3));
    $("offset").setCustomValidity("");
  }
}

function edited(event) {
  unsaved = true;
  select(event);
  drawClasses();
  drawAll();
}

function drawClasses() {
  const counts = new Map();
  for (const { label } of allEvents()) counts.set(label, (counts.get(label) ?? 0) + 1);
  $("classes").replaceChildren(...[...counts].map(([label, count]) => {
    const box = element("input", { type: "checkbox", checked: !filter.hidden.has(label) });
    box.onchange = () => { filter.hidden[box.checked ? "delete" : "add"](label); page = 0; drawAll(); };
    return element("label", {}, box, swatch(label), `${label} (${count})`);
  }));
  $("known").replaceChildren(...labels.map((value) => element("option", { value })));
}

function drawHours(shown) {
  const dated = recordings.filter((recording) => recording.start), byClock = dated.length > 0;
  const longest = recordings.reduce((most, recording) => Math.max(most, recording.length), 0);
  $("activity").hidden = recordings.length < 2 && longest <= 3600;
  const undated = recordings.length - dated.length;
  $("activity").firstChild.textContent = byClock
    ? `Events by hour of the day${undated ? `, without ${counted(undated, "undated recording")}` : ""}`
    : "Events by hour from each recording's start, since none carries a date";
  const hours = Array.from({ length: Math.max(24, byClock ? 0 : Math.ceil(longest / 3600)) }, () => new Map());
  for (const event of shown.filter((each) => each.recording.start || !byClock)) {
    const counts = hours[Math.min(hourOf(event, byClock), hours.length - 1)];
    counts.set(event.label, (counts.get(event.label) ?? 0) + 1);
  }
  const totals = hours.map((counts) => [...counts.values()].reduce((a, b) => a + b, 0)), most = Math.max(...totals);
  $("hours").replaceChildren(...hours.map((counts, hour) => {
    const parts = labels.filter((label) => counts.has(label)).map((label) => element("div", {
      title: `${label}: ${counts.get(label)}`,
      style: `height: ${(100 * counts.get(label)) / most}%; background: ${colourOf(label)}`,
    }));
    return element("div", {}, element("div", { className: "stack" }, ...parts), element("small", {}, hour));
  }));
}

function drawTable(shown = allEvents().filter(isShown)) {
  const pages = Math.max(1, Math.ceil(shown.length / PAGE_ROWS));
  page = Math.min(page, pages - 1);
  $("rows").replaceChildren(...shown.slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS).map((event) => {
    const texts = [event.recording.name, clock(event.onset), clock(event.offset), event.score.toFixed(2)];
    const cells = [element("td", {}, swatch(event.label), event.label), ...texts.map((text) => element("td", {}, text))];
    const row = element("tr", { className: event === timeline.chosen ? "chosen" : "", tabIndex: 0 }, ...cells);
    row.onclick = () => choose(event, true);
    row.onkeydown = ({ key }) => key === "Enter" && choose(event, true);
    return row;
  }));
  $("page").textContent = `Page ${page + 1} of ${pages}`;
  $("earlier").disabled = page === 0;
  $("later").disabled = page === pages - 1;
}

function drawAll() {
  const all = allEvents(), shown = all.filter(isShown);
  const length = clock(recordings.reduce((sum, recording) => sum + recording.length, 0), 0);
  const part = shown.length < all.length ? `${shown.length.toLocaleString("en")} of ` : "";
  $("summary").textContent = `${part}${counted(all.length, "event")} in ${counted(recordings.length, "recording")}, ${length} long${unsaved ? ". Not saved" : ""}`;
  drawHours(shown);
  drawTable(shown);
  timeline.draw();
}

$("editor").onsubmit = (submit) => submit.preventDefault();
$("editor").onchange = () => {
  const [onset, offset] = [$("onset").valueAsNumber, $("offset").valueAsNumber];
  const fits = onset < offset && offset <= timeline.chosen.recording.length + 0.001;
  $("offset").setCustomValidity(fits ? "" : "The offset must follow the onset, within the recording.");
  if ($("editor").reportValidity()) edited(Object.assign(timeline.chosen, { label: $("label").value.trim(), onset, offset }));
};
$("delete").onclick = () => {
  const { events } = timeline.chosen.recording;
  events.splice(events.indexOf(timeline.chosen), 1);
  edited(null);
};
$("save").onclick = () => {
  const href = URL.createObjectURL(new Blob([labelTable()], { type: "text/tab-separated-values" }));
  element("a", { href, download: "labels.tsv" }).click();
  unsaved = false;
  drawAll();
};
$("score").oninput = () => {
  filter.score = $("score").valueAsNumber;
  $("score-shown").textContent = filter.score.toFixed(2);
  page = 0;
  drawAll();
};
$("recording").onchange = () => { player.stop(); select(null); timeline.show(recordings[$("recording").value]); };
$("zoom-in").onclick = () => timeline.zoom(0.5);
$("zoom-out").onclick = () => timeline.zoom(2);
$("zoom-all").onclick = () => timeline.look(0, Infinity);
$("stop").onclick = () => player.stop();
$("earlier").onclick = () => { page--; drawTable(); };
$("later").onclick = () => { page++; drawTable(); };
addEventListener("beforeunload", (leaving) => unsaved && leaving.preventDefault());

recordings.forEach(({ name }, value) => $("recording").append(element("option", { value }, name)));
$("errors").hidden = !report.errors.length;
$("errors").firstChild.textContent = `${counted(report.errors.length, "file")} could not be read`;
for (const text of report.errors) $("errors").lastChild.append(element("li", {}, text));
timeline.show(recordings[0]);
drawClasses();
drawAll();
