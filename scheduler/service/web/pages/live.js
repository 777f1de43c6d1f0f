// Keeps the part of a page that is marked data-live up to date, and shows times in the reader's zone.
const PAUSE = 2000;
const PATIENCE = 10000;

function localTimes(root) {
  const format = { year: "numeric", month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hour12: false };
  for (const time of root.querySelectorAll("time")) time.textContent = new Date(time.dateTime).toLocaleString([], format);
}

// What makes two nodes the same thing: a row is known by its job or worker, and a field by its name and value.
function keyOf(node) {
  const field = node.nodeName === "INPUT" ? `${node.name}=${node.getAttribute("value")}` : "";
  return `${node.nodeName} ${node.id ?? ""} ${node.dataset?.key ?? ""} ${field}`;
}

// Changes the shown nodes in place. Those that stay keep their focus, their scrolling, their ticks and any selection.
function update(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  if (shown.nodeType !== Node.ELEMENT_NODE) {
    shown.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) if (!fresh.hasAttribute(name) && name !== "open") shown.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);

  const wanted = [...fresh.childNodes];
  const present = new Map();
  for (const node of shown.childNodes) {
    if (!present.has(keyOf(node))) present.set(keyOf(node), []);
    present.get(keyOf(node)).push(node);
  }
  const kept = wanted.map((node) => present.get(keyOf(node))?.shift());
  for (const node of [...present.values()].flat()) node.remove();
  let next = shown.firstChild;
  for (const [at, node] of wanted.entries()) {
    if (kept[at]) update(kept[at], node);
    const placed = kept[at] ?? node;
    // Moving a node would take its focus, so the texts and gaps in its way are moved instead.
    while (placed.nodeType === Node.ELEMENT_NODE && next?.nodeType === Node.TEXT_NODE && placed === kept[at]) {
      const gap = next;
      next = next.nextSibling;
      gap.remove();
    }
    if (placed === next) next = next.nextSibling;
    else shown.insertBefore(placed, next);
  }
}

let lastAnswer = new Date();

function showContact(isLost) {
  const notice = document.getElementById("lost");
  const since = lastAnswer.toLocaleTimeString([], { hour12: false });
  notice.textContent = isLost ? `The server does not answer. This page is as it was at ${since}, and keeps trying.` : "";
  notice.hidden = !isLost;
  document.body.classList.toggle("offline", isLost);
}

async function refresh() {
  const live = document.querySelector("[data-live]");
  if (!live) return;
  try {
    if (!document.hidden) {
      const response = await fetch(location.href, { headers: { accept: "text/html" }, signal: AbortSignal.timeout(PATIENCE) });
      if (response.redirected) return location.assign(response.url); // to the login, which leads back here
      if (response.status === 404) return location.reload(); // the job was deleted
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      const fresh = page.querySelector("[data-live], #job, #export");
      localTimes(fresh);
      update(live, fresh);
      lastAnswer = new Date();
      showContact(false);
    }
  } catch {
    showContact(true); // the server may be restarting, or a proxy has answered for it
  }
  setTimeout(refresh, PAUSE);
}

// A server that refuses a large upload early breaks the connection, and the browser would show no reason.
document.querySelector("[data-upload-bytes]")?.addEventListener("change", ({ currentTarget: form }) => {
  const inputs = [...form.querySelectorAll("[type=file]")];
  const bytes = inputs.flatMap((input) => [...input.files]).reduce((sum, file) => sum + file.size, 0);
  inputs[0].setCustomValidity(bytes > form.dataset.uploadBytes ? "These files are over the upload limit." : "");
});

localTimes(document);
setTimeout(refresh, PAUSE);
