// Building blocks. Text reaches the page only as text nodes: no markup is ever parsed.

export const byId = (id) => document.getElementById(id);

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

// Leaves alone what has not changed, so that text stays selected and pictures do not flicker.
export function show(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.childNodes.length && old.cloneNode().isEqualNode(child.cloneNode())) {
      show(old, [...child.childNodes]);
    } else old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

const LEGS = { sip: "SIP", iu: "Iu", bicc: "BICC", clearmode: "ISDN" };
export const legName = (kind) => LEGS[kind] ?? kind;
export const modeName = (mode) => (mode === "multimedia" ? "video" : "speech");
export const parties = (call) => `${call.calling || "unknown"} → ${call.called || "no number"}`;

export function duration(seconds) {
  const whole = Math.max(Math.floor(seconds), 0);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

export function stateBadge(call) {
  if (call.phase !== "active") return make("span", "badge warn", call.phase);
  if (call.change !== "steady") return make("span", "badge warn", "changing");
  return make("span", `badge ${call.mode}`, modeName(call.mode));
}

export function loss(...legs) {
  const total = (name) => legs.reduce((sum, leg) => sum + Math.max(leg.counters?.[name] ?? 0, 0), 0);
  const share = (100 * total("lost")) / (total("lost") + total("packets_in"));
  if (Number.isNaN(share)) return make("span", "", "nothing received");
  return make("span", `toned ${share >= 3 ? "bad" : share >= 1 ? "warn" : ""}`, `${share.toFixed(1)} % lost`);
}

let noticeTimer;
export function notify(text) {
  const notice = byId("notice");
  notice.textContent = text;
  notice.hidden = false;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (notice.hidden = true), 8000);
}
