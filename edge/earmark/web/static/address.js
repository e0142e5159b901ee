"use strict";
// Keeps a view's filters in the address, so that it can be reloaded, bookmarked and sent, and Back works.

const LATEST_MS = Date.UTC(2200, 0);

class Address {
  // `defaults` are texts by name, and stay out of the address. A control whose id is a name shows and sets it.
  // A change of any control also resets the names in `resets`, such as the place in a list.
  constructor(defaults, onChange, resets = []) {
    Object.assign(this, { defaults, onChange });
    this.controls = Object.keys(defaults).map($).filter((each) => each?.matches("input, select"));
    for (const control of this.controls) {
      // Without a limit a year takes six digits, and swallows the hour that is typed after it.
      if (control.type === "datetime-local") control.max = "9999-12-31T23:59";
      control.addEventListener("input", () => {
        // A time goes in as UTC, so that it means the same to a colleague elsewhere.
        const value = control.type === "datetime-local" && control.value ? new Date(control.value).toISOString() : control.value;
        // All that is typed into one field is one step for Back.
        const goesOn = this.edited === control && control.matches("input");
        this.go({ ...Object.fromEntries(resets.map((name) => [name, defaults[name]])), [control.id]: value }, goesOn, control);
      });
    }
    addEventListener("popstate", () => { this.read(); onChange(); });
    this.read();
  }

  // Unix milliseconds, or nothing. The servers know no time before 1970, and take 0 for none.
  time(name) { return Math.min(Math.max(Date.parse(this.values[name]), 1), LATEST_MS) || undefined; }

  // For a link to the view with these changes.
  urlOf(changes) {
    const given = Object.entries({ ...this.values, ...changes }).filter(([name, value]) => String(value) !== this.defaults[name]);
    return Object.assign(new URL(location), { search: new URLSearchParams(given) }).href;
  }

  go(changes, replaces = false, edited = null) {
    const url = this.urlOf(changes);
    if (url !== location.href) history[replaces ? "replaceState" : "pushState"](null, "", url);
    this.read(edited);
    this.onChange();
  }

  read(edited = null) {
    const given = new URLSearchParams(location.search);
    this.edited = edited;
    this.values = Object.fromEntries(Object.entries(this.defaults).map(([name, usual]) => [name, given.get(name) ?? usual]));
    for (const control of this.controls.filter((each) => each !== edited)) {
      // A menu that is empty by default may get its options later. Any other has all that there are.
      const usual = this.defaults[control.id], isOffered = ({ value }) => value === this.values[control.id];
      if (usual && control.matches("select") && ![...control.options].some(isOffered)) this.values[control.id] = usual;
      const value = this.values[control.id], ms = this.time(control.id);
      if (control.matches("select")) offer(control, [value]);
      control.value = control.type !== "datetime-local" ? value : ms ? new Date(ms - 60e3 * new Date(ms).getTimezoneOffset()).toISOString().slice(0, 16) : "";
    }
  }
}
