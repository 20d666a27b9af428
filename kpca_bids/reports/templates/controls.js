"use strict";

const showOnly = (items, index) => items.forEach((item, i) => { item.hidden = i !== index; });

function wireSwitch(viewer) {
  const buttons = [...viewer.querySelectorAll("button")];
  function show(layer) {
    viewer.dataset.shown = layer;
    buttons.forEach((button) => button.setAttribute("aria-pressed", button.value === layer));
  }
  viewer.addEventListener("click", ({ target }) => {
    if (buttons.includes(target)) show(target.value);
    else if (target.closest(".before, .after")) show(viewer.dataset.shown === "after" ? "before" : "after");
  });
}

function wireSlider(slider) {
  const viewer = slider.closest(".viewer"), choice = viewer.querySelector("select");
  function update() {
    const stacks = [...viewer.querySelectorAll(".stack")];
    showOnly(stacks, choice.selectedIndex);
    showOnly([...stacks[choice.selectedIndex].querySelectorAll(".panels")], slider.valueAsNumber);
  }
  viewer.addEventListener("input", update);
  update();
}

function wireFilter(field) {
  const rows = [...document.querySelectorAll("#runs tbody tr")];
  field.addEventListener("input", () => {
    const wanted = field.value.trim().toLowerCase();
    rows.forEach((row) => { row.hidden = !row.textContent.toLowerCase().includes(wanted); });
  });
}

function wireSorting(heading, column, headings) {
  const body = heading.closest("table").tBodies[0], words = new Intl.Collator("en", { numeric: true });
  heading.addEventListener("click", () => {
    const order = heading.ariaSort ? (heading.ariaSort === "ascending" ? "descending" : "ascending") : heading.dataset.first;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.ariaSort = order;
    const keyed = [...body.rows].map((row) => {
      const cell = row.cells[column], text = cell.dataset.rank ?? cell.textContent.trim();
      return { row, text, number: Number(text.replaceAll(",", "").replace("−", "-")) };
    });
    const sign = order === "ascending" ? 1 : -1, missing = (key) => key.text === "–";
    keyed.sort((a, b) => missing(a) - missing(b) || sign * (a.number - b.number || words.compare(a.text, b.text)));
    body.replaceChildren();
    keyed.forEach(({ row }) => body.append(row));
  });
}

document.querySelectorAll(".viewer").forEach(wireSwitch);
document.querySelectorAll("input[type=range]").forEach(wireSlider);
document.querySelectorAll("input[type=search]").forEach(wireFilter);
document.querySelectorAll("#runs thead th").forEach(wireSorting);
