"use strict";
// Pictures, clips and downloads. A browser sends no frame key for them, so a frame that has one fetches copies.

const MOST_COPIES = 100;
const copies = new Map();  // by path: the copy's address, or null while it is on its way

async function fetchCopy(path) {
  const response = await fetch(path, { headers: keyHeader });
  if (!response.ok) throw await faultOf(response);
  return URL.createObjectURL(await response.blob());
}

// Gives the address at which the browser can load a file, or nothing until `loadMedia` has fetched it.
const mediaAddress = (path) => (frameKey ? copies.get(path) : path);

async function loadMedia(path) {
  if (mediaAddress(path)) return;
  copies.set(path, null);
  try {
    copies.set(path, await fetchCopy(path));
  } catch (error) {
    copies.delete(path);
    throw error;
  }
  for (const [oldest, copy] of [...copies].slice(0, -MOST_COPIES)) {
    URL.revokeObjectURL(copy);
    copies.delete(oldest);
  }
}

addEventListener("click", async (click) => {
  const wanted = frameKey && click.target.closest("a[download]");
  if (!wanted) return;
  click.preventDefault();
  tell("Downloading…");
  try {
    const href = await fetchCopy(wanted.href);
    element("a", { href, download: wanted.pathname.split("/").at(-1) }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60e3);
    tell();
  } catch (error) {
    tell(`Nothing was downloaded. ${error.message}`, {}, "bad");
  }
});
