const one = (query) => document.querySelector(query);
const all = (query, within = document) => [...within.querySelectorAll(query)];
const { genes, tiles } = JSON.parse(one("#data").textContent);
const cards = all("#cards article");
const dialog = one("dialog");

// A whole gene's name finds the factors that carry it. Anything else is looked for in the cards' words.
function search() {
  const typed = one("#search").value.trim();
  const wanted = typed.toLowerCase();
  const namesakes = genes.filter(([name]) => name.toLowerCase() === wanted);
  const [gene, carriers] = namesakes.find(([, own]) => own.length) ?? namesakes[0] ?? [];
  const has = (card) => all(".words", card).some((part) => part.textContent.toLowerCase().includes(wanted));
  cards.forEach((card, i) => (card.hidden = gene ? !carriers.some(([factor]) => factor === i) : !has(card)));
  all(".gene").forEach((each) => each.classList.toggle("hit", each.textContent === gene));
  const shares = carriers?.map(([factor, percent]) => `${percent}% in ${cards[factor].dataset.name}`).join(", ");
  const rest = `No gene is called “${typed}”. Factors with that text: ${cards.filter((card) => !card.hidden).length}.`;
  one("#found").textContent = gene ? `${gene}: ${shares || "measured, but not among the fitted genes"}.` : typed && rest;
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
