"use strict";
// A frame that gets no cookies goes back to the address with its key, which connection.js has kept.
// The address is forgotten until it has worked, so an old key leads back here only once.

try {
  const name = `frame ${location.pathname}`, keyed = localStorage.getItem(name);
  localStorage.removeItem(name);
  if (keyed) location.replace(keyed + location.search + location.hash);
} catch { /* A browser that gives frames no storage asks for the token each time. */ }
