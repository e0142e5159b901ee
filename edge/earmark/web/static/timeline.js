"use strict";
// The spectrogram, with a lane of events for each class below it. Its height never changes.

const AXIS_PX = 20, LANES_PX = 88, LANE_LIMITS_PX = [11, 22], GRIP_PX = 6, SHORTEST_S = 0.005;
const TICK_STEPS_S = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400];

class Timeline {
  constructor(canvas, handlers) {
    Object.assign(this, { canvas, handlers, chosen: null, playhead: null, drag: null, frame: 0 });
    canvas.onpointerdown = (pointer) => this.press(pointer);
    canvas.onpointermove = (pointer) => this.move(pointer);
    canvas.onpointerup = (pointer) => this.release(pointer);
    canvas.onpointercancel = () => {
      if (this.drag?.edge) Object.assign(this.drag.event, this.drag.before);
      this.drag = null;
    };
    canvas.ondblclick = (pointer) => this.find(pointer).event || handlers.add(this.timeAt(pointer.offsetX), this.laneAt(pointer.offsetY));
    canvas.onwheel = (wheel) => {
      wheel.preventDefault();
      this.zoom(Math.exp(wheel.deltaY / 400), this.timeAt(wheel.offsetX));
    };
    addEventListener("resize", () => this.draw());
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.draw();
  }

  show(recording, start = 0, span = Infinity) {
    this.recording = recording;
    this.look(start, span);
  }

  look(start, span) {
    this.span = Math.min(Math.max(span, 0.1), this.recording.length);
    this.start = Math.min(Math.max(start, 0), this.recording.length - this.span);
    this.draw();
  }

  zoom(factor, about = this.start + this.span / 2) {
    this.look(about - (about - this.start) * factor, this.span * factor);
  }

  timeAt(x) { return this.start + (x / this.width) * this.span; }
  xOf(time) { return ((time - this.start) / this.span) * this.width; }
  laneAt(y) { return this.lanes[Math.floor((y - this.picturePx - AXIS_PX) / this.lanePx)]; }
  topOf(label) { return this.picturePx + AXIS_PX + this.lanePx * this.lanes.indexOf(label); }

  find(pointer) {
    const label = this.laneAt(pointer.offsetY), x = pointer.offsetX;
    const near = (event) => this.xOf(event.onset) - GRIP_PX <= x && x <= this.xOf(event.offset) + GRIP_PX;
    const event = [this.chosen, ...this.visible].find((each) => each?.recording === this.recording && each.label === label && near(each));
    // Where an event is only a sliver, a drag is far likelier meant to move the view.
    const isWide = event && this.xOf(event.offset) - this.xOf(event.onset) > GRIP_PX;
    return { event, edge: isWide && ["onset", "offset"].find((name) => Math.abs(this.xOf(event[name]) - x) <= GRIP_PX) };
  }

  press(pointer) {
    this.canvas.setPointerCapture(pointer.pointerId);
    const found = this.find(pointer);
    this.drag = { ...found, before: found.event && stateOf(found.event), x: pointer.offsetX, start: this.start, moved: false };
  }

  move(pointer) {
    const drag = this.drag;
    if (!drag) {
      this.canvas.style.cursor = this.find(pointer).edge ? "ew-resize" : "pointer";
    } else if ((drag.moved ||= Math.abs(pointer.offsetX - drag.x) > 3) && drag.edge) {
      const { event, edge } = drag, time = Number(this.timeAt(pointer.offsetX).toFixed(3));
      const [low, high] = edge === "onset" ? [0, event.offset - SHORTEST_S] : [event.onset + SHORTEST_S, this.recording.length];
      event[edge] = Number(Math.min(Math.max(time, low), high).toFixed(3));
      this.draw();
    } else if (drag.moved) {
      this.look(drag.start - ((pointer.offsetX - drag.x) / this.width) * this.span, this.span);
    }
  }

  release(pointer) {
    const { event, edge, moved, before } = this.drag ?? { moved: true };
    this.drag = null;
    if (moved && edge) this.handlers.changed(event, before);
    if (!moved) this.handlers.clicked(event, this.timeAt(pointer.offsetX));
  }

  draw() {
    if (!this.recording) return;
    const stop = this.start + this.span;
    const inView = this.recording.events.filter((event) => event.offset >= this.start && event.onset <= stop && (this.handlers.isShown(event) || event === this.chosen));
    // A classifier may name hundreds of classes. The filter or a click on the list brings up any.
    const counts = new Map();
    for (const event of inView) counts.set(event.label, (counts.get(event.label) ?? 0) + (event === this.chosen ? 1e9 : 1));
    this.lanes = [...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a)).slice(0, LANES_PX / LANE_LIMITS_PX[0]).sort();
    this.lanePx = Math.min(LANE_LIMITS_PX[1], LANES_PX / this.lanes.length);
    this.visible = inView.filter((event) => this.lanes.includes(event.label));
    this.picturePx = Math.round(Math.min(Math.max(0.27 * innerHeight, 140), 380));
    const height = this.picturePx + AXIS_PX + LANES_PX, pen = penFor(this.canvas, height);
    this.width = this.canvas.clientWidth;
    this.drawPictures(pen);
    this.drawAxis(pen);
    this.drawEvents(pen);
    if (this.playhead !== null) {
      pen.fillStyle = "#ff4d4d";
      pen.fillRect(this.xOf(this.playhead), 0, 1.5, height);
    }
  }

  drawPictures(pen) {
    pen.fillStyle = themed("picture");
    pen.fillRect(0, 0, this.width, this.picturePx);
    const view = { recording: this.recording, start: this.start, stop: this.start + this.span, columns: Math.round(this.canvas.width) };
    for (const { start, stop, image } of source.pictures(view, () => this.draw())) {
      const perSecond = image.width / (stop - start), from = Math.max(start, view.start), to = Math.min(stop, view.stop);
      if (perSecond && from < to) {
        pen.drawImage(image, (from - start) * perSecond, 0, (to - from) * perSecond, image.height, this.xOf(from), 0, this.xOf(to) - this.xOf(from), this.picturePx);
      }
    }
    drawFrequencies(pen, this.picturePx, source.highHz(this.recording));
  }

  // By the recorder's clock if it had one.
  drawAxis(pen) {
    const step = TICK_STEPS_S.find((each) => (each / this.span) * this.width > 85) ?? this.span / 4;
    const origin = this.recording.origin ?? 0, decimals = step < 1 ? 1 : 0;
    pen.fillStyle = themed("quiet");
    for (let tick = Math.ceil((origin + this.start) / step); tick * step < origin + this.start + this.span; tick++) {
      const x = this.xOf(tick * step - origin);
      pen.fillRect(x, this.picturePx, 1, 5);
      pen.fillText(this.recording.start ? isoOf(tick * step).slice(11, 19 + 2 * decimals) : clock(tick * step, decimals), x + 3, this.picturePx + 14);
    }
  }

  drawEvents(pen) {
    const tall = this.lanePx - 2, [ground, ink] = [themed("page"), themed("text")];
    pen.fillStyle = ground;
    for (const label of this.lanes) pen.fillRect(0, this.topOf(label), this.width, tall);
    // Thousands of events may share a pixel, and the playhead draws them all in every frame.
    const lastLeft = new Map();
    for (const event of this.visible) {
      const left = this.xOf(event.onset), width = Math.max(2, this.xOf(event.offset) - left - 1), top = this.topOf(event.label);
      if (width === 2 && event !== this.chosen && lastLeft.get(top) === Math.round(left)) continue;
      lastLeft.set(top, Math.round(left));
      pen.globalAlpha = event.review === "rejected" ? 0.25 : 1;
      pen.fillStyle = colourOf(event.label);
      pen.fillRect(left, top, width, tall);
      pen.globalAlpha = 1;
      if (event === this.chosen) {
        pen.strokeStyle = ink;
        pen.strokeRect(left, top, width, tall);
        pen.strokeStyle = "#fff";
        pen.strokeRect(left, 0.5, width, this.picturePx - 1);
      }
    }
    pen.font = `${Math.min(12, tall + 1)}px system-ui, sans-serif`;
    pen.textBaseline = "middle";
    for (const label of this.lanes) {
      const text = label.slice(0, 24), top = this.topOf(label);
      Object.assign(pen, { fillStyle: ground, globalAlpha: 0.8 }).fillRect(0, top, pen.measureText(text).width + 8, tall);
      Object.assign(pen, { fillStyle: ink, globalAlpha: 1 }).fillText(text, 4, top + tall / 2 + 1);
    }
  }
}

// Seconds on the recorder's own clock, whatever the reader's time zone, and back.
const originOf = (start) => Date.parse(`${start.replace(/(Z|[+-]\d\d:\d\d(:\d\d)?)$/, "")}Z`) / 1000;
const isoOf = (seconds) => new Date(Math.round(1000 * seconds)).toISOString();
