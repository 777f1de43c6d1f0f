// Lets the form's fields be filled from the files under the server's data roots.
const [picker, heading, search, list, note] = ["", "-folder", "-search", "-entries", "-note"].map((part) =>
  document.getElementById(`picker${part}`),
);
const ticked = new Set();
let field, folder = "", latest = 0;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function opener(name, path) {
  const onclick = () => {
    [folder, search.value] = [path, ""];
    show();
  };
  return element("button", { type: "button", className: "link", onclick }, name);
}

function row({ name, path, bytes }) {
  const takesSeveral = field.tagName === "TEXTAREA";
  const box = element("input", { type: takesSeveral ? "checkbox" : "radio", name: "picked", checked: ticked.has(path), ariaLabel: name });
  box.onchange = () => {
    if (!takesSeveral) ticked.clear();
    box.checked ? ticked.add(path) : ticked.delete(path);
  };
  if (bytes === null) return element("li", {}, box, opener(`${name}/`, path));
  const size = element("span", { className: "soft" }, `${Math.ceil(bytes / 1024).toLocaleString()} KiB`);
  return element("li", {}, element("label", {}, box, name), size);
}

async function show() {
  const asked = ++latest;
  try {
    const response = await fetch(`api/files?${new URLSearchParams({ folder, search: search.value })}`);
    if (response.status === 401) return location.reload(); // the login has expired, and leads back here
    const answer = await response.json();
    if (asked !== latest) return;
    if (!response.ok) throw new Error(answer.detail);
    heading.textContent = folder || "Data roots";
    const up = answer.parent === null ? [] : [element("li", {}, opener("↑ Up", answer.parent))];
    list.replaceChildren(...up, ...answer.entries.map(row));
    note.textContent = answer.more ? "There are more. Type a part of the name." : answer.entries.length ? "" : "Nothing is here.";
  } catch (error) {
    note.textContent = error.message;
  }
}

for (const button of document.querySelectorAll("[data-pick]")) {
  button.onclick = () => {
    field = button.form.elements[button.dataset.pick];
    ticked.clear();
    list.replaceChildren();
    picker.showModal();
    show();
  };
}
search.oninput = show;
picker.querySelector("[value=use]").onclick = () => {
  if (!ticked.size) return;
  const before = field.tagName === "TEXTAREA" ? field.value.split("\n").filter(Boolean) : [];
  field.value = [...new Set([...before, ...ticked])].join("\n");
};
