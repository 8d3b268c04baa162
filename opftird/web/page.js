"use strict";
const STALE_S = 180, RELOAD_S = 30;
const written = document.querySelector("main").dataset.written, title = document.title;
const ageOf = (time) => (Date.now() - Date.parse(time)) / 1000;

function ago(seconds) {
  const size = Math.abs(seconds);
  if (size < 60) return "just now";
  const [length, unit] = size < 7200 ? [60, "min"] : size < 172800 ? [3600, "hours"] : [86400, "days"];
  return `${Math.floor(size / length)} ${unit} ${seconds < 0 ? "ahead of this device's clock" : "ago"}`;
}

function tick() {
  // Written so that a time that cannot be read counts as stale.
  const stale = !(Math.abs(ageOf(written)) <= STALE_S);
  document.getElementById("stale").hidden = !stale;
  document.body.classList.toggle("stale", stale);
  document.title = stale ? `STALE · ${title.split(" · ").pop()}` : title;
  for (const time of document.querySelectorAll("time")) time.dataset.ago = ago(ageOf(time.dateTime));
}

async function renew() {
  // A blind reload would put the browser's error page in our place for good, the first time that the link drops.
  const there = () => fetch(location.href, { cache: "no-store" }).then((answer) => answer.ok, () => false);
  if (!document.hidden && (location.protocol === "file:" || (await there()))) location.reload();
}

tick();
setInterval(tick, 1000);
setInterval(renew, RELOAD_S * 1000);
document.addEventListener("visibilitychange", () => { tick(); renew(); });
