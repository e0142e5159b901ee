"use strict";
// The map of the filtered events. Choosing a point narrows the list to its events.

const shortNumeral = new Intl.NumberFormat("en", { notation: "compact" }).format;
let fittedTo, shownAt = "";

const isChosenPoint = ({ area }) => area.split(",").some((own) => address.values.area.split(",").some((each) => each && (own.startsWith(each) || each.startsWith(own))));

// Its ring shows the share of each class.
function pointButton(point) {
  const { events, classes, area } = point, rest = events - sum(classes.map(([, count]) => count));
  const shares = [...classes.map(([label, count]) => `${label} ${numeral(count)}`), ...(rest ? [`others ${numeral(rest)}`] : [])];
  const words = `${counted(events, "event")} near ${placeWords(point)}: ${shares.join(", ")}`;
  const button = element("button", { className: "point", title: words, ariaLabel: words, ariaPressed: isChosenPoint(point), onclick: () => address.go({ area, before: "" }) },
    events > 1 && element("span", {}, shortNumeral(events)));
  let turned = 0;
  const stops = classes.map(([label, count]) => `${colourOf(label)} 0 ${(turned += count / events)}turn`);
  button.style.backgroundImage = `conic-gradient(${[...stops, `${GREY} 0`]})`;
  button.style.setProperty("--size", `${events > 1 ? Math.min(46, Math.round(29 + 4 * Math.log10(events))) : 24}px`);
  return button;
}

// A view that the reader chose goes into the address, but is no step for Back.
function keepView() {
  shownAt = [latitudeAt(eventMap.y).toFixed(6), longitudeAt(eventMap.x).toFixed(6), eventMap.zoom.toFixed(2)].join();
  history.replaceState(null, "", address.urlOf({ at: shownAt }));
  address.read(address.edited);
  loadMap();
}

const eventMap = new MapView($("map"), { markerOf: pointButton, onMove: keepView, onResize: () => loadMap() });
const mapFilter = () => ({ ...listFilter(), area: "" });

// Until the reader moves it, the map is fitted to the events once for each filter.
function mapRequest() {
  if (!$("places").open || !$("map").clientWidth) return "";
  const { at } = address.values, [latitude, longitude, zoom] = at.split(",").map(Number), filter = String(query(mapFilter()));
  const isSet = [latitude, longitude, zoom].every(Number.isFinite);
  if (shownAt !== (shownAt = at)) {
    fittedTo = undefined;
    if (isSet) eventMap.look({ x: xOf(longitude), y: yOf(latitude), zoom });
  }
  if (!isSet && fittedTo !== filter) return `api/extent?${filter}`;
  return `api/map?${query({ ...mapFilter(), ...eventMap.box, zoom: eventMap.zoom.toFixed(2) })}`;
}

function drawMap({ extent, points = [], since_ms = null }, path) {
  if (extent) {
    if (!eventMap.settling) eventMap.fit(extent);
    fittedTo = path.split("?")[1];
    return void setTimeout(loadMap);
  }
  eventMap.show(points.map((point) => ({ ...point, key: point.area.split(",")[0] })));
  const { shown } = eventMap, totals = new Map();
  for (const [label, count] of shown.flatMap(({ classes }) => classes)) totals.set(label, count + (totals.get(label) ?? 0));
  const labels = [...totals.keys()].sort((a, b) => totals.get(b) - totals.get(a)).slice(0, MOST_NAMED);
  redraw($("map-legend"), labels.map((label) => element("span", {}, swatch(label), element("bdi", {}, label))));
  const inView = `${counted(sum(shown.map(({ events }) => events)), "event")} in view${address.values.area && ". The chosen ones are listed below."}`;
  $("mapped").className = since_ms === null ? "" : "lost";
  $("mapped").textContent = extent === null ? "None of these events has a place."
    : since_ms === null ? inView : `Only events since ${asMoment(since_ms)} are shown. Zoom in for the rest.`;
}

// The buttons zoom towards the chosen point, if it is in view.
function zoomMap(steps) {
  const chosen = eventMap.shown.find(isChosenPoint);
  eventMap.zoomBy(steps, chosen && eventMap.offsetOfPlace(chosen));
}

const loadMap = follow(mapRequest, drawMap, 5000);

function offerMap({ has_places, tiles }) {
  $("places").hidden = $("download-geojson").hidden = !has_places;
  eventMap.useTiles(tiles);
}

$("zoom-in").onclick = () => zoomMap(1);
$("zoom-out").onclick = () => zoomMap(-1);
$("fit").onclick = () => {
  fittedTo = undefined;
  address.go({ at: "" });
};
$("anywhere").onclick = () => {
  address.go({ area: "", before: "" });
  $("map").focus({ preventScroll: true });
};
$("places").ontoggle = () => loadMap();
