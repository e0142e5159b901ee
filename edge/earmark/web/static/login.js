"use strict";
// A frame that gets no cookies signs in with the key that connection.js has kept.
// The key is forgotten until it has worked, so an old one leads back here only once.

try {
  const name = `frame key ${location.pathname}`, key = localStorage.getItem(name), page = new URL(location);
  localStorage.removeItem(name);
  page.searchParams.set("frame-key", key);
  if (key) location.replace(page);
} catch { /* A browser that gives frames no storage asks for the token each time. */ }
