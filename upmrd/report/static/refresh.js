// Swaps in a fresh page each minute. Unlike a reload, this keeps the reader's place and zoom,
// and outlives a restart of the daemon.
"use strict";

async function freshPage() {
  try {
    const reply = await fetch(location.href, { cache: "no-store", signal: AbortSignal.timeout(30000) });
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    if (reply.status === 401 || page.querySelector(".sign-in")) location.reload();
    return page.getElementById("figures") && page;
  } catch {
    return null;
  }
}

async function refresh() {
  const page = await freshPage();
  document.getElementById("stale").hidden = Boolean(page);
  document.title = page ? page.title : "Not answering · upmrd";
  if (!page) return;
  const tables = () => [...document.querySelectorAll(".scroll")];
  const places = tables().map((table) => [table.scrollLeft, table.scrollTop]);
  const top = scrollY;
  const opened = [...document.querySelectorAll("details[open] > summary")].map((one) => one.textContent);
  for (const one of page.querySelectorAll("summary")) {
    if (opened.includes(one.textContent)) one.parentElement.open = true;
  }
  upmrd.clear();
  document.querySelector("main").replaceWith(page.querySelector("main"));
  tables().forEach((table, number) => table.scrollTo(...(places[number] ?? [0, 0])));
  scrollTo(scrollX, top);
  await upmrd.draw();
}

setInterval(refresh, 60000);
