// One call: its legs and pictures, its modes, its ladder, and the buttons that steer it.

import { ask, download } from "./api.js";
import { byId, duration, legName, loss, make, modeName, notify, parties, show, stateBadge } from "./page.js";

const MAX_MESSAGES = 500;
let overview = { calls: [], causes: {} };
let view = null;

export const setOverview = (state) => (overview = state);
const causeName = (cause) => overview.causes[cause] ?? `#${cause}`;

function choose() {
  const [, node, id] = location.hash.match(/^#([\w.:-]+)\/([0-9a-f]+)$/) ?? [];
  view = id ? { id, node, path: `nodes/${node}/calls/${id}`, seen: 0, pictures: [] } : null;
  byId("call").hidden = true;
  byId("no-call").hidden = false;
  byId("ladder").replaceChildren();
}

export async function refreshCall() {
  const mine = view;
  if (!mine) return;
  // Another node may have taken the call over.
  const owner = overview.calls.find((call) => call.id === mine.id)?.node;
  if (owner && owner !== mine.node) return location.replace(`#${owner}/${mine.id}`);
  if (mine.gone) return;
  try {
    const history = await ask(`${mine.path}?after=${mine.seen}`);
    const video = history.summary?.mode === "multimedia";
    mine.pictures = video ? (await ask(`${mine.path}/pictures`)).pictures : [];
    if (mine === view) draw(history);
  } catch (error) {
    if (mine !== view || error.status !== 409) return; // the overview tells of a lost link
    if (!mine.history?.ended) notify(error.message);
    mine.gone = error.message.startsWith("there is no call");
  }
}

function draw(history) {
  const { summary, ended } = (view.history = history);
  const call = summary ?? ended;
  const kinds = summary ? summary.legs.map((leg) => leg.kind) : ended.legs;
  const end = ended?.time ?? history.time;
  byId("no-call").hidden = true;
  const opening = byId("call").hidden;
  byId("call").hidden = false;
  if (opening) byId("heading").scrollIntoView({ block: "center" });
  show(byId("heading"), [
    make("div", "row",
      make("strong", "", parties(call)),
      ended ? make("span", "badge", "ended") : stateBadge(call),
      ended && make("span", "faint", `by ${legName(ended.by)}: ${ended.reason}`),
      make("span", "faint mono push", `${view.id} on ${view.node}`)),
  ]);
  drawButtons();
  const measured = overview.calls.find((each) => each.id === view.id)?.legs ?? [];
  show(byId("legs"), (summary?.legs ?? []).map((leg, side) => legView({ ...measured[side], ...leg }, side)));
  show(byId("timeline"), spans(history.timeline, call.started, end));
  show(byId("changes"), history.timeline.map((step) => stepView(step, call.started)));
  const names = [`${legName(kinds[0])} caller`, "gateway", kinds[1] ? `${legName(kinds[1])} callee` : ""];
  show(byId("parties"), names.map((name) => make("span", "", name)));
  extendLadder(history.messages, call.started);
  view.seen = history.message_count;
}

function drawButtons() {
  const { summary, capturing, signalling_packets: signalling, media_packets: media } = view.history;
  const other = summary?.mode === "multimedia" ? "speech" : "multimedia";
  const agreed = summary?.legs.every((leg) => leg.modes.includes(other));
  Object.assign(byId("switch"), {
    value: other,
    textContent: `Change to ${modeName(other)}`,
    title: agreed ? "" : "This was not agreed at set-up",
    disabled: view.busy || !agreed || summary.phase !== "active" || summary.change !== "steady",
  });
  byId("capture").textContent = capturing ? "Stop capturing media" : "Capture media";
  for (const id of ["switch", "capture", "hangup"]) byId(id).hidden = !summary;
  byId("captured").textContent = `The capture has ${signalling} signalling and ${media} media packets.`;
}

function legView(leg, side) {
  let picture = leg.mode === "multimedia" ? "waiting for a picture" : "no video";
  if (view.pictures[side]) {
    picture = make("img");
    picture.alt = `What the ${legName(leg.kind)} party sends`;
    picture.src = `data:image/jpeg;base64,${view.pictures[side]}`;
  }
  const facts = {
    audio: leg.audio,
    video: leg.video,
    packets: leg.counters && `${leg.counters.packets_in} in, ${leg.counters.packets_out} out`,
    loss: loss(leg),
    "Call-ID": leg.reference,
  };
  const rows = Object.entries(facts).filter(([, value]) => value);
  return make("div", "leg",
    make("figure", "", picture),
    make("div", "",
      make("strong", "", `${legName(leg.kind)} ${side ? "callee" : "caller"}`),
      make("dl", "", ...rows.flatMap(([name, value]) => [make("dt", "", name), make("dd", "", value)]))));
}

function spans(timeline, start, end) {
  const marks = [{ time: start, mode: "" }];
  for (const step of timeline) if (step.done !== false && step.mode !== marks.at(-1).mode) marks.push(step);
  return marks.map(({ time, mode }, index) => {
    const seconds = Math.max((marks[index + 1]?.time ?? end) - time, 0.001);
    const share = seconds / Math.max(end - start, 0.001);
    const text = `${mode ? modeName(mode) : "set-up"} ${duration(seconds)}`;
    const span = make("span", mode, share > 0.11 && text);
    span.title = text;
    span.style.flexGrow = Math.round(share * 1000);
    return span;
  });
}

function stepView(step, start) {
  const when = make("span", "faint", `${duration(step.time - start)} `);
  const mode = modeName(step.mode);
  if (step.event === "answered") return make("span", `dot ${step.mode}`, when, `answered in ${mode}`);
  const what = `${mode} by ${legName(step.by)}`;
  if (!step.done) return make("span", "dot bad", when, `${what} refused, ${causeName(step.cause)}`);
  return make("span", `dot ${step.mode}`, when, `${what}, ${Math.round(step.seconds * 1000)} ms`);
}

function extendLadder(messages, start) {
  const ladder = byId("ladder");
  const atEnd = ladder.scrollTop + ladder.clientHeight >= ladder.scrollHeight - 8;
  for (const { time, side, sent, protocol, text } of messages) {
    const arrow = make("div", `arrow ${sent === Boolean(side) ? "right" : "left"}`, make("small", "", protocol), text);
    arrow.dataset.protocol = protocol;
    const lanes = [0, 1].map((lane) => make("div", "lane", lane === side && arrow));
    ladder.append(make("div", "message", make("time", "", Math.max(time - start, 0).toFixed(3)), ...lanes));
  }
  while (ladder.children.length > MAX_MESSAGES) ladder.firstChild.remove();
  if (atEnd) ladder.scrollTop = ladder.scrollHeight;
}

function onClick(id, action) {
  byId(id).addEventListener("click", async () => {
    await action(view).catch((error) => notify(error.message));
  });
}

onClick("switch", async (call) => {
  const mode = byId("switch").value;
  call.busy = byId("switch").disabled = true;
  const result = await ask(`${call.path}/switch`, { mode }).finally(() => (call.busy = false));
  if (!result.done) notify(`The change to ${modeName(mode)} was refused: ${causeName(result.cause)}`);
});
onClick("capture", (call) => ask(`${call.path}/capture`, { on: !call.history.capturing }));
onClick("download", (call) => download(`${call.path}/capture`, `call-${call.id}.pcapng`));
onClick("hangup", (call) => ask(`${call.path}/hangup`, {}));

addEventListener("hashchange", choose);
choose();
