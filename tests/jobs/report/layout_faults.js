// Measures a page as it is laid out, in CSS pixels. Returns what is wrong with it, by kind.
({ leastFont, leastContrast, greatestHeight }) => {
  const faults = {};
  const fault = (kind, detail) => (faults[kind] ??= []).push(detail);
  const { scrollWidth, clientWidth, scrollHeight } = document.documentElement;
  if (scrollWidth > clientWidth) fault("scrolls sideways", `${scrollWidth} in ${clientWidth}`);
  if (scrollHeight > greatestHeight) fault("too tall", scrollHeight);

  const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const holds = (a, b) => a.left <= b.left && b.right <= a.right && a.top <= b.top && b.bottom <= a.bottom;
  for (const chart of document.querySelectorAll(".chart")) {
    const frame = chart.getBoundingClientRect();
    const labels = [...chart.querySelectorAll("text")].map((text) => [text.textContent, text.getBoundingClientRect()]);
    for (const axis of [".amounts", ".times"]) {
      if (chart.querySelectorAll(`${axis} text`).length < 2) fault("unlabelled axis", axis);
    }
    labels.forEach(([text, box], k) => {
      if (!holds(frame, box)) fault("clipped label", text);
      for (const [other, its] of labels.slice(0, k)) if (overlap(box, its)) fault("overlapping labels", [other, text]);
    });
  }

  // WCAG 2's relative luminance, and its contrast ratio.
  const luminance = (colour) => {
    const linear = (part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4);
    const [red, green, blue] = colour.match(/[\d.]+/g).map((part) => linear(part / 255));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
  };
  const backdrop = (element) => {
    const colour = getComputedStyle(element).backgroundColor;
    return colour === "rgba(0, 0, 0, 0)" ? backdrop(element.parentElement) : colour;
  };
  const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    const [text, element] = [texts.currentNode.data.trim(), texts.currentNode.parentElement];
    if (!text || !element.checkVisibility()) continue;
    const [style, isDrawn] = [getComputedStyle(element), element instanceof SVGElement];
    if (parseFloat(style.fontSize) * (isDrawn ? element.getScreenCTM().a : 1) < leastFont) fault("small text", text);
    const [ink, paper] = [isDrawn ? style.fill : style.color, backdrop(element)].map((own) => luminance(own) + 0.05);
    if (Math.max(ink / paper, paper / ink) < leastContrast) fault("faint text", text);
  }
  return faults;
}
