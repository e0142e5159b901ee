// The spectrogram, with a lane of events for each class below it.

const PICTURE_PX = 190, AXIS_PX = 20, LANE_PX = 22, GRIP_PX = 6, SHORTEST_S = 0.005;

const MOST_LANES = 24;

class Timeline {
  constructor(canvas, handlers) {
    Object.assign(this, { canvas, handlers, chosen: null, playhead: null, drag: null });
    canvas.onpointerdown = (pointer) => this.press(pointer);
    canvas.onpointermove = (pointer) => this.move(pointer);
    canvas.onpointerup = (pointer) => this.release(pointer);
    canvas.onpointercancel = () => (this.drag = null);
    canvas.ondblclick = (pointer) => handlers.add(this.timeAt(pointer.offsetX), this.laneAt(pointer.offsetY));
    canvas.onwheel = (wheel) => {
      wheel.preventDefault();
      this.zoom(Math.exp(wheel.deltaY / 400), this.timeAt(wheel.offsetX));
    };
    addEventListener("resize", () => this.draw());
  }

  show(recording) {
    this.recording = recording;
    this.pictures = new Map();
    this.look(0, recording.length);
  }

  look(start, span) {
    this.span = Math.min(Math.max(span, 0.5), this.recording.length);
    this.start = Math.min(Math.max(start, 0), this.recording.length - this.span);
    this.draw();
  }

  zoom(factor, about = this.start + this.span / 2) {
    this.look(about - (about - this.start) * factor, this.span * factor);
  }

  timeAt(x) { return this.start + (x / this.canvas.clientWidth) * this.span; }
  xOf(time) { return ((time - this.start) / this.span) * this.width; }
  laneAt(y) { return this.lanes[Math.floor((y - PICTURE_PX - AXIS_PX) / LANE_PX)]; }

  find(pointer) {
    const label = this.laneAt(pointer.offsetY), x = pointer.offsetX;
    const near = (event) => this.xOf(event.onset) - GRIP_PX <= x && x <= this.xOf(event.offset) + GRIP_PX;
    const event = [this.chosen, ...this.visible].find((each) => each?.recording === this.recording && each.label === label && near(each));
    const edge = event && ["onset", "offset"].find((name) => Math.abs(this.xOf(event[name]) - x) <= GRIP_PX);
    return { event, edge };
  }

  press(pointer) {
    this.canvas.setPointerCapture(pointer.pointerId);
    this.drag = { ...this.find(pointer), x: pointer.offsetX, start: this.start, moved: false };
  }

  move(pointer) {
    const drag = this.drag;
    if (!drag) {
      this.canvas.style.cursor = this.find(pointer).edge ? "ew-resize" : "pointer";
    } else if ((drag.moved ||= Math.abs(pointer.offsetX - drag.x) > 3) && drag.edge) {
      const { event, edge } = drag, time = Number(this.timeAt(pointer.offsetX).toFixed(3));
      const [low, high] = edge === "onset" ? [0, event.offset - SHORTEST_S] : [event.onset + SHORTEST_S, this.recording.length];
      event[edge] = Math.min(Math.max(time, low), high);
      this.draw();
    } else if (drag.moved) {
      this.look(drag.start - ((pointer.offsetX - drag.x) / this.width) * this.span, this.span);
    }
  }

  release(pointer) {
    const { event, edge, moved } = this.drag ?? { moved: true };
    this.drag = null;
    if (moved && edge) this.handlers.changed(event);
    if (!moved) this.handlers.clicked(event, this.timeAt(pointer.offsetX));
  }

  draw() {
    const { canvas, recording } = this, scale = devicePixelRatio, shown = recording.events.filter(isShown);
    // A classifier may name hundreds of classes. The filter or a click on the table brings up any.
    const counts = new Map();
    for (const { label } of shown) counts.set(label, (counts.get(label) ?? 0) + (label === this.chosen?.label ? Infinity : 1));
    const present = new Set([...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a)).slice(0, MOST_LANES));
    this.lanes = labels.filter((label) => present.has(label));
    this.visible = shown.filter((event) => present.has(event.label) && event.offset >= this.start && event.onset <= this.start + this.span);
    const height = PICTURE_PX + AXIS_PX + LANE_PX * Math.max(1, this.lanes.length);
    canvas.style.height = `${height}px`;
    this.width = canvas.clientWidth;
    Object.assign(canvas, { width: this.width * scale, height: height * scale });
    const pen = canvas.getContext("2d");
    pen.scale(scale, scale);
    pen.font = "12px system-ui, sans-serif";
    this.drawPictures(pen);
    this.drawAxis(pen);
    this.drawEvents(pen);
    if (this.playhead !== null) {
      pen.fillStyle = "#ff4d4d";
      pen.fillRect(this.xOf(this.playhead), 0, 1.5, height);
    }
  }

  drawPictures(pen) {
    const { preview, length } = this.recording;
    pen.fillStyle = "#0e111c";
    pen.fillRect(0, 0, this.width, PICTURE_PX);
    const legible = ({ start, stop }) => stop > this.start && start < this.start + this.span && stop - start > this.span / 40;
    for (const { start, stop, picture } of [{ start: 0, stop: length, picture: preview.picture }, ...preview.excerpts].filter(legible)) {
      if (!this.pictures.has(picture)) {
        this.pictures.set(picture, element("img", { src: `data:image/png;base64,${picture}`, onload: () => this.draw() }));
      }
      const image = this.pictures.get(picture), perSecond = image.naturalWidth / (stop - start);
      const from = Math.max(start, this.start), to = Math.min(stop, this.start + this.span);
      if (perSecond) {
        pen.drawImage(image, (from - start) * perSecond, 0, (to - from) * perSecond, image.naturalHeight, this.xOf(from), 0, this.xOf(to) - this.xOf(from), PICTURE_PX);
      }
    }
    pen.fillStyle = "#fff";
    for (const kilohertz of [1, 2, 4, 8, 16, 32, 64, 128]) {
      const share = Math.log1p(kilohertz / 0.7) / Math.log1p(preview.high_hz / 700);
      if (share < 0.95) pen.fillText(`${kilohertz} kHz`, 4, PICTURE_PX * (1 - share) + 4);
    }
  }

  drawAxis(pen) {
    const steps = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200];
    const step = steps.find((each) => (each / this.span) * this.width > 70) ?? this.span / 4;
    pen.fillStyle = "#5a6474";
    for (let tick = Math.ceil(this.start / step); tick * step < this.start + this.span; tick++) {
      pen.fillRect(this.xOf(tick * step), PICTURE_PX, 1, 5);
      pen.fillText(clock(tick * step, step < 1 ? 1 : 0), this.xOf(tick * step) + 3, PICTURE_PX + 14);
    }
  }

  drawEvents(pen) {
    const topOf = (label) => PICTURE_PX + AXIS_PX + LANE_PX * this.lanes.indexOf(label);
    pen.fillStyle = "#f3f5f8";
    for (const label of this.lanes) pen.fillRect(0, topOf(label) + 2, this.width, LANE_PX - 4);
    for (const event of this.visible) {
      const left = this.xOf(event.onset), width = Math.max(2, this.xOf(event.offset) - left - 1);
      pen.fillStyle = colourOf(event.label);
      pen.fillRect(left, topOf(event.label) + 2, width, LANE_PX - 4);
      if (event === this.chosen) {
        pen.strokeStyle = "#1c2330";
        pen.strokeRect(left, topOf(event.label) + 2, width, LANE_PX - 4);
        pen.strokeStyle = "#fff";
        pen.strokeRect(left, 0.5, width, PICTURE_PX - 1);
      }
    }
    for (const label of this.lanes) {
      const text = label.slice(0, 24);
      pen.fillStyle = "#ffffffcc";
      pen.fillRect(0, topOf(label) + 2, pen.measureText(text).width + 8, LANE_PX - 4);
      pen.fillStyle = "#1c2330";
      pen.fillText(text, 4, topOf(label) + 15);
    }
  }
}
