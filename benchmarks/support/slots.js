// Runs in the page. A slot is an <img>, or an element with a picture as its background.
window.slots = (() => {
  const SMALLEST = 48; // CSS pixels; less is an icon, and stays as it is
  const FILE = /url\(".*?"\)/;
  const TILES = 6;
  let found = [];
  let marked = null;

  const isImage = (element) => element instanceof HTMLImageElement;

  function css(element, properties) {
    for (const [name, value] of Object.entries(properties)) {
      element.style.setProperty(name, value, "important");
    }
  }

  async function show(element, url) {
    const image = isImage(element) ? element : new Image();
    image.removeAttribute("srcset");
    image.loading = "eager";
    image.src = url;
    await image.decode();
    if (isImage(element)) {
      css(element, { "object-fit": "cover", "object-position": "center" });
      return;
    }
    const layers = getComputedStyle(element).backgroundImage;
    css(element, {
      "background-image": FILE.test(layers) ? layers.replace(FILE, `url("${url}")`) : `url("${url}")`,
      "background-size": "cover",
      "background-position": "center",
      "background-attachment": "scroll",
      "background-origin": "border-box",
    });
  }

  // Where the element draws its picture: left, top, right and bottom, in the screen's pixels.
  function frameOf(element) {
    const style = getComputedStyle(element);
    const inset = (side) =>
      isImage(element) ? parseFloat(style[`padding${side}`]) + parseFloat(style[`border${side}Width`]) : 0;
    const { left, top, right, bottom } = element.getBoundingClientRect();
    const edges = [left + inset("Left"), top + inset("Top"), right - inset("Right"), bottom - inset("Bottom")];
    return edges.map((edge) => Math.round(edge) * devicePixelRatio); // as Chromium snaps them
  }

  function isSlot(element) {
    const { width, height } = element.getBoundingClientRect();
    const hasPicture = isImage(element) || FILE.test(getComputedStyle(element).backgroundImage);
    return Math.min(width, height) >= SMALLEST && hasPicture && element.checkVisibility();
  }

  // Puts a grid of new pictures in the slot's place, and returns one of them.
  async function replaceByGrid(slot, count, gridStyle, tileStyle, { photos, chance }) {
    const grid = document.createElement("div");
    css(grid, { display: "grid", width: `${slot.width}px`, "max-width": "100%", ...gridStyle });
    const tiles = photos.slice(0, count).map(() => grid.appendChild(new Image()));
    tiles.forEach((tile) => css(tile, { width: "100%", margin: "0", ...tileStyle }));
    await Promise.all(tiles.map((tile, number) => show(tile, photos[number])));
    slot.replaceWith(grid);
    found.push(...tiles);
    return tiles[Math.floor(chance * count)];
  }

  // What each kind of page does to its slot. It returns the element that gets the marked picture.
  const ARRANGEMENTS = {
    "side by side": (slot, draw) => {
      const frame = {
        "grid-template-columns": "1fr 1fr",
        gap: `${draw.gap}px`,
        "border-radius": "16px",
        overflow: "hidden",
      };
      return replaceByGrid(slot, 2, frame, { "aspect-ratio": "7 / 8" }, draw);
    },
    "small tiles": (slot, draw) => {
      const columns = `repeat(auto-fill, ${draw.tile / devicePixelRatio}px)`;
      const grid = { "grid-template-columns": columns, gap: `${2 * draw.gap}px` };
      return replaceByGrid(slot, TILES, grid, { "aspect-ratio": "1", "border-radius": `${draw.gap}px` }, draw);
    },
    "on a photograph": async (slot, draw) => {
      for (let parent = slot.parentElement; parent; parent = parent.parentElement) {
        css(parent, { background: "none" });
      }
      await show(document.documentElement, draw.photos[0]);
      css(document.documentElement, { "background-attachment": "fixed" });
      return slot;
    },
  };

  function coverCorner(element, chance) {
    const { left, top, width, height } = element.getBoundingClientRect();
    const corner = Math.floor(4 * chance);
    const card = document.body.appendChild(document.createElement("div"));
    card.textContent = "New this week: see what our members have made";
    css(card, {
      position: "fixed",
      left: `${left + width * (corner % 2 ? 0.65 : -0.15)}px`,
      top: `${top + height * (corner < 2 ? 0.72 : -0.1)}px`,
      width: `${0.5 * width}px`,
      height: `${0.38 * height}px`,
      padding: "12px",
      overflow: "hidden",
      color: "#222",
      background: "white",
      "box-sizing": "border-box",
      "border-radius": "8px",
      "box-shadow": "0 4px 16px rgb(0 0 0 / 25%)",
      "z-index": "9999",
    });
  }

  function scrollTo(element, { kind, chance, hidden }) {
    const { height } = element.getBoundingClientRect();
    const room = innerHeight - height;
    const partlyAway = chance < 0.5 ? -hidden * height : room + hidden * height;
    const top = kind === "scrolled away" ? partlyAway : room * (0.3 + 0.6 * chance);
    css(element, { "scroll-margin-top": `${top}px` });
    element.scrollIntoView({ block: "start", behavior: "instant" });
  }

  return {
    // Gives every slot a photograph, at the size that the template gave it.
    async fill(photos) {
      found = [...document.body.querySelectorAll("*")].filter(isSlot);
      for (const slot of found.filter(isImage)) {
        const { width, height } = getComputedStyle(slot);
        css(slot, { width, height });
      }
      await Promise.all(found.map((slot, number) => show(slot, photos[number % photos.length])));
      return found.map((slot) => ({ frame: frameOf(slot), is_image: isImage(slot) }));
    },

    async arrange(draw) {
      const slot = found[draw.slot];
      marked = (await ARRANGEMENTS[draw.kind]?.(slot, draw)) ?? slot;
      await show(marked, draw.picture);
      if (marked === slot && isImage(slot) && draw.kind !== "cover") {
        css(slot, { height: "auto" });
      }
      scrollTo(marked, draw);
      if (draw.kind === "card over a corner") {
        coverCorner(marked, draw.chance);
      }
    },

    replace: (url) => show(marked, url),

    // The marked picture's comes first.
    frames: () => [marked, ...found.filter((slot) => slot !== marked)].map(frameOf),
  };
})();
