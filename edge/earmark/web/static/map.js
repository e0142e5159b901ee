"use strict";
// A Web Mercator map with a graticule, a scale, and tiles if it is given some.
// A place on it is `x` and `y`: how far east and south it is, each from 0 to 1.

const TILE_PX = 256, MAX_ZOOM = 19, FIT_ZOOM = 15, FIT_MARGIN_PX = 36, EQUATOR_M = 40075017, LAST_LATITUDE = 85.051129;
const GRATICULE_STEPS = [...[1e-4, 1e-3, 0.01, 0.1, 1].flatMap((unit) => [unit, 2 * unit, 5 * unit]), 10, 15, 30, 60, 90];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEY_PAN_PX = 80, DRAG_PX = 5, SETTLE_MS = 150, SCALE_PX = 110, LINE_GAP_PX = 90;

const within = (value, lowest, highest) => Math.min(Math.max(value, lowest), highest);
// The same meridian, within half a turn of 0.
const wrapped = (turns) => turns - Math.round(turns);
const xOf = (longitude) => longitude / 360 + 0.5;
const yOf = (latitude) => 0.5 - Math.asinh(Math.tan((within(latitude, -LAST_LATITUDE, LAST_LATITUDE) * Math.PI) / 180)) / (2 * Math.PI);
const longitudeAt = (x) => 360 * wrapped(x - 0.5);
const latitudeAt = (y) => (Math.atan(Math.sinh(2 * Math.PI * (0.5 - y))) * 180) / Math.PI;

function degreeWords(degrees, [positive, negative], decimals) {
  const size = Math.abs(degrees).toFixed(decimals);
  return `${size}°${Number(size) % 180 ? ` ${degrees > 0 ? positive : negative}` : ""}`;
}

const placeWords = ({ latitude, longitude }, decimals = 4) => `${degreeWords(latitude, "NS", decimals)}, ${degreeWords(longitude, "EW", decimals)}`;

class MapView {
  // `markerOf` makes a point's button. `onMove` is called once the reader has moved the map, and `onResize` when its size changes.
  constructor(frame, { markerOf, onMove, onResize }) {
    Object.assign(this, { frame, markerOf, onMove, x: 0.5, y: 0.5, zoom: 1, points: [], shown: [], pointers: new Map() });
    this.tileLayer = element("div", { className: "tiles" });
    this.canvas = element("canvas", { ariaHidden: true });
    this.markerLayer = element("div", { className: "markers" });
    this.scale = element("span", { className: "map-scale" });
    this.credit = element("span", { className: "credit", hidden: true });
    frame.append(this.tileLayer, this.canvas, this.markerLayer, this.scale, this.credit);
    frame.addEventListener("keydown", (press) => this.press(press));
    frame.addEventListener("pointerdown", (touch) => this.grab(touch));
    addEventListener("pointermove", (touch) => this.drag(touch));
    for (const name of ["pointerup", "pointercancel"]) addEventListener(name, ({ pointerId }) => this.pointers.delete(pointerId));
    // A drag that began on a point does not choose it. A click from the keyboard has no `detail`.
    frame.addEventListener("click", (click) => click.detail && this.isDragged && click.stopPropagation(), true);
    frame.addEventListener("dblclick", (click) => this.zoomBy(1, this.offsetOf(click)));
    frame.addEventListener("wheel", (turn) => {
      // Otherwise the map would catch a reader who is only scrolling past it.
      if (!turn.ctrlKey && !frame.matches(":focus-within")) return;
      turn.preventDefault();
      this.zoomBy(within(-turn.deltaY / (turn.deltaMode ? 3 : 100), -1, 1), this.offsetOf(turn));
    }, { passive: false });
    new ResizeObserver(() => { this.look(this); onResize(); }).observe(frame);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.draw());
  }

  get worldPx() { return TILE_PX * 2 ** this.zoom; }
  get size() { return [this.frame.clientWidth, this.frame.clientHeight]; }

  // As in GeoJSON, `west` is greater than `east` across the date line.
  get box() {
    const [halfX, halfY] = this.size.map((px) => px / 2 / this.worldPx), isWhole = halfX >= 0.5;
    const [west, east] = isWhole ? [-180, 180] : [longitudeAt(this.x - halfX), longitudeAt(this.x + halfX)];
    return { west, east, south: latitudeAt(this.y + halfY), north: latitudeAt(this.y - halfY) };
  }

  // In pixels from the middle, as are the other offsets.
  offsetOf({ clientX, clientY }) {
    const { left, top, width, height } = this.frame.getBoundingClientRect();
    return [clientX - left - width / 2, clientY - top - height / 2];
  }

  offsetOfPlace({ latitude, longitude }) {
    return [wrapped(xOf(longitude) - this.x) * this.worldPx, (yOf(latitude) - this.y) * this.worldPx];
  }

  shows(place) { return this.offsetOfPlace(place).every((px, axis) => Math.abs(px) <= this.size[axis] / 2); }

  look({ x, y, zoom }) {
    Object.assign(this, { x: 0.5 + wrapped(x - 0.5), y: within(y, 0, 1), zoom: within(zoom, 0, MAX_ZOOM) });
    this.draw();
  }

  fit({ west, south, east, north }) {
    const spans = [(east - west) / 360 + (west > east), yOf(south) - yOf(north)];
    const zooms = spans.map((span, axis) => Math.log2((this.size[axis] - 2 * FIT_MARGIN_PX) / TILE_PX / span));
    this.look({ x: xOf(west) + spans[0] / 2, y: yOf(north) + spans[1] / 2, zoom: Math.min(...zooms, FIT_ZOOM) });
  }

  move(view) {
    this.look(view);
    clearTimeout(this.settling);
    this.settling = setTimeout(() => { this.settling = null; this.onMove(); }, SETTLE_MS);
  }

  panBy([right, down]) { this.move({ x: this.x + right / this.worldPx, y: this.y + down / this.worldPx, zoom: this.zoom }); }

  // What lies at the offset stays there.
  zoomBy(steps, [right, down] = [0, 0]) {
    const zoom = within(this.zoom + steps, 0, MAX_ZOOM), shift = (1 - 2 ** (this.zoom - zoom)) / this.worldPx;
    this.move({ x: this.x + right * shift, y: this.y + down * shift, zoom });
  }

  grab(touch) {
    if (touch.button) return;
    if (!this.pointers.size) this.isDragged = false;
    this.pointers.set(touch.pointerId, this.offsetOf(touch));
  }

  drag(touch) {
    const from = this.pointers.get(touch.pointerId);
    if (!from) return;
    const to = this.offsetOf(touch), apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    if (!(this.isDragged ||= apart(from, to) > DRAG_PX)) return;
    const other = [...this.pointers.values()].find((each) => each !== from);
    this.pointers.set(touch.pointerId, to);
    if (other) this.zoomBy(Math.log2((apart(to, other) || 1) / (apart(from, other) || 1)), other);
    else this.panBy([from[0] - to[0], from[1] - to[1]]);
  }

  // The points are one stop for Tab, and the arrow keys go from one to the next.
  press(press) {
    const arrow = ARROWS[press.key], steps = { "+": 1, "=": 1, "-": -1 }[press.key];
    if (press.ctrlKey || press.metaKey || press.altKey || !(arrow || steps)) return;
    press.preventDefault();
    const buttons = [...this.markerLayer.children], from = this.shown[buttons.indexOf(press.target)];
    const offset = from && this.offsetOfPlace(from);
    if (steps) return this.zoomBy(steps, offset);
    if (!from) return this.panBy(arrow.map((sign) => sign * KEY_PAN_PX));
    const costs = this.shown.map((point) => {
      const [right, down] = this.offsetOfPlace(point).map((px, axis) => px - offset[axis]), ahead = right * arrow[0] + down * arrow[1];
      return ahead > 0 ? ahead + 2 * Math.abs(right * arrow[1] + down * arrow[0]) : Infinity;
    });
    if (Math.min(...costs) < Infinity) buttons[costs.indexOf(Math.min(...costs))].focus();
    this.drawMarkers();
  }

  // Each point has a `key`, a `latitude` and a `longitude`.
  show(points) {
    this.points = points;
    this.drawMarkers();
  }

  draw() {
    if (!this.size[0]) return;
    this.drawTiles();
    this.drawGraticule();
    this.drawMarkers();
    const metresPerPx = (EQUATOR_M * Math.cos((latitudeAt(this.y) * Math.PI) / 180)) / this.worldPx;
    const unit = 10 ** Math.floor(Math.log10(SCALE_PX * metresPerPx));
    const metres = [5, 2, 1].map((count) => count * unit).find((each) => each <= SCALE_PX * metresPerPx) ?? unit;
    this.scale.textContent = metres < 1000 ? `${numeral(metres)} m` : `${numeral(metres / 1000)} km`;
    this.scale.style.width = `${metres / metresPerPx}px`;
  }

  drawMarkers() {
    const hadFocus = this.markerLayer.contains(document.activeElement), focused = document.activeElement.key;
    this.shown = this.points.filter((point) => this.shows(point)).sort((a, b) => (a.key < b.key ? -1 : 1));
    const stop = Math.max(0, this.shown.findIndex(({ key }) => key === focused));
    redraw(this.markerLayer, this.shown.map((point, index) => {
      const marker = Object.assign(this.markerOf(point), { key: point.key, tabIndex: index === stop ? 0 : -1 });
      const [left, top] = this.offsetOfPlace(point).map((px) => `calc(50% + ${Math.round(px)}px)`);
      Object.assign(marker.style, { left, top });
      return marker;
    }));
    if (hadFocus && !this.markerLayer.contains(document.activeElement)) this.frame.focus({ preventScroll: true });
  }

  drawGraticule() {
    const [width, height] = this.size, pen = penFor(this.canvas, height), { worldPx } = this, { south, north } = this.box;
    const stepFor = (pxPerDegree) => GRATICULE_STEPS.find((step) => step * pxPerDegree >= LINE_GAP_PX) ?? 90;
    const multiples = (step, from, to) => Array.from({ length: Math.floor(to / step) - Math.ceil(from / step) + 1 }, (_, n) => (Math.ceil(from / step) + n) * step);
    const decimalsOf = (step) => Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
    const rowOf = (y) => Math.round(height / 2 + (y - this.y) * worldPx), labels = [];
    const top = Math.max(0, rowOf(0)), bottom = Math.min(height, rowOf(1)), middle = longitudeAt(this.x), half = (180 * width) / worldPx;
    pen.fillStyle = themed("edge");
    pen.globalAlpha = 0.6;
    const across = stepFor(worldPx / 360), down = stepFor(worldPx / 200 / Math.cos((latitudeAt(this.y) * Math.PI) / 180));
    for (const longitude of multiples(across, middle - half, middle + half)) {
      const left = Math.round(width / 2 + ((longitude - middle) / 360) * worldPx);
      pen.fillRect(left, top, 1, bottom - top);
      labels.push([degreeWords(longitudeAt(xOf(longitude)), "EW", decimalsOf(across)), left + 4, 14]);
    }
    for (const latitude of multiples(down, Math.max(south, -LAST_LATITUDE), Math.min(north, LAST_LATITUDE))) {
      const row = rowOf(yOf(latitude));
      pen.fillRect(0, row, width, 1);
      // The meridians' labels and the scale have the corners.
      if (row > 34 && row < height - 28) labels.push([degreeWords(latitude, "NS", decimalsOf(down)), 4, row - 4]);
    }
    Object.assign(pen, { globalAlpha: 1, fillStyle: themed("quiet"), strokeStyle: themed("page"), lineWidth: 3, lineJoin: "round" });
    for (const label of labels) {
      pen.strokeText(...label);
      pen.fillText(...label);
    }
  }

  // `tiles` has a `template`, its `origin` and an `attribution`, or is null.
  useTiles(tiles) {
    this.tiles = tiles;
    this.draw();
  }

  drawTiles() {
    const { tiles, worldPx } = this, [width, height] = this.size, z = Math.round(this.zoom), side = 2 ** z, images = [];
    const [left, top] = [this.x * worldPx - width / 2, this.y * worldPx - height / 2], tilePx = worldPx / side;
    const there = new Map([...this.tileLayer.children].map((image) => [image.key, image]));
    for (let row = Math.max(0, Math.floor(top / tilePx)); tiles && row < side && row * tilePx < top + height; row++) {
      for (let column = Math.floor(left / tilePx); column * tilePx < left + width; column++) {
        const x = ((column % side) + side) % side, url = tiles.template.replace(/\{([zxy])\}/g, (_, name) => ({ z, x, y: row })[name]);
        const key = `${column} ${url}`, image = there.get(key) ?? this.tileImage(key, url), size = `${Math.ceil(tilePx)}px`;
        Object.assign(image.style, { left: `${Math.floor(column * tilePx - left)}px`, top: `${Math.floor(row * tilePx - top)}px`, width: size, height: size });
        images.push(image);
      }
    }
    this.tileLayer.replaceChildren(...images);
    this.drawCredit();
  }

  tileImage(key, src) {
    // Public tile servers demand a referrer, and this one has no path. A browser sends the page's
    // cookie to every port of the page's host, unless the request is anonymous.
    const crossOrigin = new URL(this.tiles.origin).hostname === location.hostname ? "anonymous" : null;
    const onerror = ({ currentTarget }) => { currentTarget.hidden = true; this.drawCredit(); };
    return element("img", { key, alt: "", draggable: false, referrerPolicy: "strict-origin", crossOrigin, onerror, src });
  }

  drawCredit() {
    const hasFailed = this.tileLayer.querySelector("[hidden]");
    Object.assign(this.credit, { hidden: !this.tiles, textContent: `${hasFailed ? "Some tiles did not load. " : ""}${this.tiles?.attribution ?? ""}` });
  }
}
