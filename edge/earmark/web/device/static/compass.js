"use strict";
// Where each open event's sound is, as an arrow and in words.

const SIDES = { front: [0, "in front"], right: [90, "on the right"], back: [180, "behind"], left: [270, "on the left"] };

const degrees = (bearing) => `${Math.round(bearing) % 360}°`;
const whereIs = ({ side, bearing_deg }) => side && [SIDES[side][1], bearing_deg != null && degrees(bearing_deg)].filter(Boolean).join(", ");

class Compass {
  constructor() {
    this.arrows = element("div");
    // The words say all that the dial shows.
    const dial = element("div", { className: "dial", ariaHidden: "true" }, element("small", {}, "front"), this.arrows);
    this.words = element("div", { role: "status", ariaLabel: "Where the sound is" });
    this.note = element("small");
    this.box = element("div", { className: "compass", hidden: true }, dial, element("div", {}, this.words, this.note));
  }

  draw(compass) {
    this.box.hidden = !compass;
    if (!compass) return;
    const { sounds, note } = compass, placed = sounds.filter(({ side }) => side);
    redraw(this.arrows, placed.map(() => element("i", { className: "arrow" })));
    placed.forEach(({ label, side, bearing_deg }, index) => {
      const arrow = this.arrows.children[index];
      painted(arrow, colourOf(label));
      arrow.style.rotate = `${bearing_deg ?? SIDES[side][0]}deg`;
    });
    // A screen reader announces a change of side, but not each degree.
    const lines = sounds.map(({ label, side, bearing_deg }) => element("div", {}, element("b", {}, element("bdi", {}, label)),
      side ? ` ${SIDES[side][1]}` : ": direction not known", bearing_deg !== null && element("span", { ariaHidden: "true" }, `, ${degrees(bearing_deg)}`)));
    redraw(this.words, lines.length ? lines : [element("div", { className: "quiet" }, "Nothing is sounding.")]);
    this.note.textContent = note;
  }
}
