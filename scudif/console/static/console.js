// The overview: nodes, peers and calls. The fragment, #NODE/CALL, names the call in view.

import { ask, every, hasToken, setToken } from "./api.js";
import { refreshCall, setOverview } from "./call.js";
import { byId, duration, legName, loss, make, notify, parties, show, stateBadge } from "./page.js";

const MAX_RECENT = 10;
let recent = [];
let nodes = [];
let locked = false;
let dialled = null;

async function refresh() {
  if (locked) return;
  let state;
  try {
    state = await ask("state");
  } catch (error) {
    if (error.status === 401) return lock();
    return showLink("bad", error.message);
  }
  nodes = state.nodes;
  showLink("good", "live");
  followDialled(state.calls);
  setOverview(state);
  show(byId("nodes"), nodes.map((node) => nodeView(node, state.time)));
  show(byId("calls"), state.calls.toReversed().map((call) => callView(call, state.time)));
  show(byId("recent"), recent.map(endedView));
  const { length } = state.calls;
  byId("call-count").textContent = length < state.call_count ? `(newest ${length} of ${state.call_count})` : length ? `(${length})` : "";
  byId("no-calls").hidden = length > 0;
  byId("recent-card").hidden = recent.length === 0;
  showLabs(nodes.filter((node) => node.commands?.includes("dial")));
  document.querySelector("main").hidden = false;
}

async function refreshRecent() {
  if (locked) return;
  const lists = nodes.map(async ({ name }) =>
    (await ask(`nodes/${name}/recent`)).calls.map((call) => ({ ...call, node: name })));
  const calls = (await Promise.allSettled(lists)).flatMap((result) => result.value ?? []);
  recent = calls.sort((a, b) => b.time - a.time).slice(0, MAX_RECENT);
}

function showLink(tone, text) {
  Object.assign(byId("link"), { className: `dot ${tone}`, textContent: text });
  document.querySelector("main").classList.toggle("stale", tone !== "good");
}

function lock() {
  if (hasToken()) notify("That is not the token.");
  locked = document.querySelector("main").hidden = byId("dial").hidden = true;
  showLink("warn", "locked");
  byId("login").hidden = false;
  byId("token").focus();
}

function nodeView(node, now) {
  const state = node.standby ? "standby" : node.draining ? "draining" : "up";
  const since = new Date(node.started * 1000);
  const started = now - node.started < 86400 ? since.toLocaleTimeString() : since.toLocaleDateString();
  return make("div", "node",
    make("div", "row",
      make("strong", "", node.name),
      make("span", `badge ${state === "up" ? "good" : "warn"}`, state),
      make("span", "faint push", `since ${started}`)),
    ...Object.entries(node.stacks).map(([kind, stack]) =>
      make("div", "stack",
        make("span", `dot ${stack.ready ? "good" : "bad"}`, legName(kind)),
        make("div", "",
          make("div", "mono", stack.listen.join("  ") || "client"),
          ...peerViews(stack)))));
}

function peerViews(stack) {
  const peers = Object.entries(stack.peers ?? {}).map(([name, up]) => {
    const [tone, text] = up === null ? ["", "is not probed"] : up ? ["good", "is up"] : ["bad", "is down"];
    return make("div", "faint", `peer ${name} `, make("span", `toned ${tone}`, text));
  });
  return peers.length ? peers : [make("div", "faint", stack.ready ? "linked" : "no peer has connected")];
}

function callLink(node, id, ...children) {
  const link = make("a", "", ...children);
  link.href = `#${node}/${id}`;
  link.setAttribute("aria-current", link.hash === location.hash);
  return link;
}

function callView(call, now) {
  const codecs = (leg) => [leg.audio, leg.video].filter(Boolean).join(", ").replaceAll(" in H.223", "");
  const legs = call.legs.map((leg) => legName(leg.kind) + (codecs(leg) && ` (${codecs(leg)})`));
  return callLink(call.node, call.id,
    make("div", "row",
      make("strong", "", parties(call)),
      stateBadge(call),
      make("span", "faint push", duration(now - (call.answered ?? call.started)))),
    make("div", "row faint", legs.join(" → "), make("span", "push", loss(...call.legs))));
}

function endedView(call) {
  return callLink(call.node, call.call,
    make("div", "row", parties(call), make("span", "faint push", new Date(call.time * 1000).toLocaleTimeString())),
    make("div", "faint", `${legName(call.by)}: ${call.reason}`));
}

function showLabs(labs) {
  byId("dial").hidden = labs.length === 0;
  byId("dial-node").hidden = labs.length < 2;
  show(byId("dial-node"), labs.map((lab) => new Option(lab.name)));
}

function followDialled(calls) {
  const found = dialled && [...calls, ...recent].find((call) =>
    call.node === dialled.node && call.calling === dialled.calling && call.started >= dialled.time);
  if (!found) return;
  location.hash = `${found.node}/${found.id ?? found.call}`;
  dialled = null;
}

byId("dial").addEventListener("submit", async (event) => {
  event.preventDefault();
  const node = byId("dial-node").value;
  const command = { number: byId("number").value.replace(/[\s()-]/g, ""), mode: event.submitter.value };
  try {
    dialled = { node, ...(await ask(`nodes/${node}/dial`, command)) };
  } catch (error) {
    notify(error.message);
  }
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  byId("token").value = "";
  byId("login").hidden = byId("notice").hidden = true;
  locked = false;
  refresh();
});

addEventListener("hashchange", refresh);
every(1000, refresh);
every(2000, refreshRecent);
every(500, () => locked || refreshCall());
