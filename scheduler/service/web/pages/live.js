// Keeps the part of a page that is marked data-live up to date, and shows times in the reader's zone.
function localTimes(root) {
  const format = { year: "numeric", month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hour12: false };
  for (const time of root.querySelectorAll("time")) time.textContent = new Date(time.dateTime).toLocaleString([], format);
}

const isInUse = (live) => !getSelection().isCollapsed || live.querySelector("input:checked");

async function refresh() {
  const live = document.querySelector("[data-live]");
  if (!live) return;
  try {
    if (!document.hidden && !isInUse(live)) {
      const response = await fetch(location.href, { headers: { accept: "text/html" } });
      if (response.redirected) return location.assign(response.url);
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      if (response.status === 404) return location.reload(); // the job was deleted
      const fresh = page.querySelector("[data-live], #job, #export");
      localTimes(fresh);
      if (!fresh.isEqualNode(live) && !isInUse(live)) live.replaceWith(fresh);
      document.body.classList.remove("offline");
    }
  } catch {
    document.body.classList.add("offline"); // the server may be restarting
  }
  setTimeout(refresh, 2000);
}

// A server that refuses a large upload early breaks the connection, and the browser would show no reason.
document.querySelector("[data-upload-bytes]")?.addEventListener("change", ({ currentTarget: form }) => {
  const inputs = [...form.querySelectorAll("[type=file]")];
  const bytes = inputs.flatMap((input) => [...input.files]).reduce((sum, file) => sum + file.size, 0);
  inputs[0].setCustomValidity(bytes > form.dataset.uploadBytes ? "These files are over the upload limit." : "");
});

localTimes(document);
setTimeout(refresh, 2000);
