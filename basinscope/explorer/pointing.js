// The mouse and the finger: tooltips, clicks that are no half of a double click, and what a curve passes under.

const NEAR = 6; // pixels from a curve

const pointer = { x: 0, y: 0 };
for (const type of ["pointermove", "pointerdown"]) {
  addEventListener(type, ({ clientX, clientY }) => Object.assign(pointer, { x: clientX, y: clientY }), true);
}
for (const type of ["pointerdown", "scroll"]) addEventListener(type, () => ($("tooltip").hidden = true), true);

// `content` makes the tooltip's nodes from Plotly's event. A finger cannot hover, so a tap shows it too.
function withPointer(id, content) {
  const tip = $("tooltip");
  let under = null;
  const show = (hit) => {
    under = hit;
    tip.replaceChildren(...content(hit));
    tip.hidden = false;
    tip.style.left = `${Math.max(0, Math.min(pointer.x + 16, innerWidth - tip.offsetWidth - 24))}px`;
    tip.style.top = `${Math.max(0, Math.min(pointer.y + 16, innerHeight - tip.offsetHeight - 8))}px`;
  };
  const hide = () => {
    under = null;
    tip.hidden = true;
  };
  $(id).on("plotly_hover", show);
  $(id).on("plotly_click", show);
  $(id).on("plotly_unhover", hide);
  $(id).on("plotly_doubleclick", () => {
    hide();
    setTimeout(resetAxes, 0, $(id)); // once Plotly is done with the click
  });
  // Plotly tells only of a new cell, and a curve may pass through this one.
  $(id).addEventListener("pointermove", () => under && !tip.hidden && show(under));
}

// A click counts once it is too late for a second one.
function onSingleClick(id, act) {
  let waiting;
  let isDouble = false; // Plotly tells of the second click as well, after the double click
  const forget = (double) => {
    clearTimeout(waiting);
    isDouble = double;
  };
  $(id).addEventListener("pointerdown", () => forget(false), true);
  $(id).on("plotly_doubleclick", () => forget(true));
  $(id).on("plotly_click", (click) => {
    clearTimeout(waiting);
    if (!isDouble) waiting = setTimeout(act, DOUBLE_CLICK, click);
  });
}

// Whether the pointer is on a line of a plot. A null parts its pieces, and a piece may be one point.
function isUnderPointer(id, { x, y }) {
  const frame = $(id).querySelector(".nsewdrag").getBoundingClientRect();
  const share = (value, { type, range: [low, high] }) => ((type === "log" ? Math.log10(value) : value) - low) / (high - low);
  const { xaxis, yaxis } = $(id).layout;
  const offset = (i) => [
    frame.left + frame.width * share(x[i], xaxis) - pointer.x,
    frame.bottom - frame.height * share(y[i], yaxis) - pointer.y,
  ];
  return x.some((value, i) => {
    if (value === null) return false;
    const [ax, ay] = offset(i);
    const [bx, by] = (x[i + 1] ?? null) === null ? [ax, ay] : offset(i + 1);
    const squared = (bx - ax) ** 2 + (by - ay) ** 2;
    const along = squared ? Math.min(1, Math.max(0, -(ax * (bx - ax) + ay * (by - ay)) / squared)) : 0;
    return Math.hypot(ax + along * (bx - ax), ay + along * (by - ay)) <= NEAR;
  });
}
