const one = (query) => document.querySelector(query);
const all = (query, within = document) => [...within.querySelectorAll(query)];
const { genes, tiles } = JSON.parse(one("#data").textContent);
const cards = all("#cards article");
const dialog = one("dialog");

// Whole names of genes find the factors that carry them. Anything else is looked for in the cards' words.
function search() {
  const typed = one("#search").value.trim();
  const called = (word) => genes.filter(([name]) => name.toLowerCase() === word.toLowerCase());
  const found = (called(typed).length ? [typed] : typed.split(/[\s,;]+/).filter(Boolean)).map(called);
  const asked = found.every((namesakes) => namesakes.length) ? found.flat() : [];
  const carries = (i) => asked.some(([, carriers]) => carriers.some(([factor]) => factor === i));
  const says = (card) => all(".words", card).some((part) => part.textContent.toLowerCase().includes(typed.toLowerCase()));
  cards.forEach((card, i) => (card.hidden = !(asked.length ? carries(i) : says(card))));
  all(".gene").forEach((each) => each.classList.toggle("hit", asked.some(([name]) => name === each.textContent)));
  const shares = (carriers) => carriers.map(([i, percent]) => `${percent}% in ${cards[i].dataset.name}`).join(", ");
  const lines = asked.map(([name, carriers]) => `${name}: ${shares(carriers) || "not among the fitted genes"}.`);
  const n = cards.filter((card) => !card.hidden).length;
  const byText = n ? `Factors that mention “${typed}”: ${n}.` : `No gene, name or term matches “${typed}”.`;
  one("#found").textContent = lines.join(" ") || (typed && byText);
}

function sort() {
  const by = one("#sort").value;
  const byName = (a, b) => a.dataset.name.localeCompare(b.dataset.name, "en", { numeric: true });
  one("#cards").append(...[...cards].sort(by === "name" ? byName : (a, b) => b.dataset[by] - a.dataset[by]));
}

// The outer picture takes the section's shape, and the inner one cuts off the other sections.
function showSection({ target: { value } }) {
  all(".sections").forEach((menu) => (menu.value = value));
  for (const window of all("svg.window")) {
    const { width, height } = window.firstElementChild;
    const box = tiles[value] ?? [0, 0, width.baseVal.value, height.baseVal.value];
    window.setAttribute("viewBox", box.join(" "));
    window.parentNode.setAttribute("viewBox", `0 0 ${box[2]} ${box[3]}`);
    window.parentNode.style.aspectRatio = `${box[2]} / ${box[3]}`;
  }
}

function enlarge({ currentTarget: map }) {
  one("#enlarged").textContent = map.dataset.name;
  one("dialog .figure").replaceChildren(map.firstElementChild.cloneNode(true), map.nextElementSibling.cloneNode(true));
  dialog.showModal();
}

one("#search").addEventListener("input", search);
one("#sort").addEventListener("change", sort);
all(".sections").forEach((menu) => menu.addEventListener("change", showSection));
all(".map").forEach((map) => map.addEventListener("click", enlarge));
addEventListener("beforeprint", () => (one("details").open = true));
