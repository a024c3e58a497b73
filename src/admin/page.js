// @ts-check
"use strict";

/**
 * @typedef {"up" | "degraded" | "down" | "refusing" | "unknown"} Health
 * @typedef {{requests: number, server_errors: number}} Counts
 * @typedef {{url: string, state: Health, cause: ?string, since: ?string}} Root
 * @typedef {{for_seconds: number, reads: number, last_read: ?string, bytes: number}} Stale
 * @typedef {{health: Health, roots: Root[], outgoing: Counts}} Server
 * @typedef {Server & {name: string, mutual_aid: string, patterns: number, incoming: Counts, stale: ?Stale}} Partner
 * @typedef {{kind: string, name: string, expires: string}} Certificate
 * @typedef {object} Status
 * @property {string} version
 * @property {string} now
 * @property {string} started
 * @property {boolean} ready
 * @property {{name: string, psi: string, xcap_root: string, traffic: Counts}} provider
 * @property {Partner[]} partners
 * @property {?Server} upstream
 * @property {{step: string, verdict: "ok" | "warning" | "failed", found: string, fix: ?string}[]} upstream_habits
 * @property {Root[]} issuers
 * @property {Record<string, number>} dropped_log_lines
 * @property {?{kind: string, up: boolean, error: ?string, down_since: ?string, groups: ?number, stale: ?Stale, stranded: string[]}} store
 * @property {{temporary_groups: {id: string, owner: string, constituents: string[]}[],
 *   marks: {group: string, temporary_group: string, requestor: ?string}[],
 *   preconfigured_regroups?: {id: string, preconfigured_group: string, constituents: string[], users: string[]}[],
 *   owed_removals: {group: string, temporary_group: string, since: string, state: string}[]}} regroups
 * @property {{last_attempt: ?string, errors: string[], rejected_since: ?string, needs_restart: string[], needs_restart_since: ?string, warnings: string[]}} reload
 * @property {?{gms_uri: string, kms: ?Root, expires: string, warning: ?string, seal_error: ?string}} keys
 * @property {Certificate[]} certificates
 * @property {?{answers: Answers[]}} calls
 * @property {?{answers: Answers[], bindings: ?number}} authorisation
 * @property {?{documents: ?number}} cms
 * @property {number} connections
 * @property {?number} subscriptions
 * @property {Record<string, number>} subscriptions_ended
 * @typedef {{method: string, status: number, count: number}} Answers
 * @typedef {Node | string} Content A string becomes a text node, so it can never be markup.
 */

const REFRESH_MS = 2000;
const NOTICE_DAYS = 30;
const STALE_NOTICE_MS = 60000;

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(tag: string, classes: string, ...content: Content[]) => HTMLElement} */
function element(tag, classes, ...content) {
  const made = document.createElement(tag);
  made.className = classes;
  made.append(...content);
  return made;
}

/** @type {(count: number, noun: string) => string} */
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @type {(time: string) => string} */
const shortTime = (time) => `${time.slice(0, 19).replace("T", " ")} UTC`;

/** @type {(time: ?string | undefined) => string} */
const since = (time) => (time ? ` since ${shortTime(time)}` : "");

/** @type {(status: Status, certificate: Certificate) => number} */
const daysLeft = (status, certificate) => Math.floor((Date.parse(certificate.expires) - Date.parse(status.now)) / 864e5);

/** @type {(days: number) => string} */
const remaining = (days) => (days < 0 ? "has expired" : `expires in ${counted(days, "day")}`);

/** @type {(status: Status, name: string, kinds: [string, string][]) => Content} */
function expiries(status, name, kinds) {
  const parts = kinds.flatMap(([kind, label]) =>
    status.certificates.filter((found) => found.kind === kind && found.name === name).map((found) => {
      const days = daysLeft(status, found);
      return element("div", days < 0 ? "stated down" : days < NOTICE_DAYS ? "stated degraded" : "", label + remaining(days));
    }));
  return parts.length ? element("div", "", ...parts) : "none seen";
}

/** @type {(name: string, health: Health, word: string, facts: [string, Content][]) => HTMLElement} */
function card(name, health, word, facts) {
  const rows = facts.flatMap(([label, value]) => [element("dt", "", label), element("dd", "", value)]);
  return element("div", `card ${health}`, element("h3", "", name, element("span", "badge", word)), element("dl", "", ...rows));
}

/** @type {(state: Health) => string} */
const stateWord = (state) => (state === "unknown" ? "not called yet" : state === "refusing" ? "refusing us" : state);

/** @type {(root: Root) => string} */
const stateSince = (root) => stateWord(root.state) + since(root.since);

/** @type {(roots: Root[]) => HTMLElement} */
const rootList = (roots) =>
  element("div", "", ...roots.map((root) => element("div", root.cause ? "stated down" : "", root.url, element("div", "quiet", stateSince(root)))));

/** @type {(stale: ?Stale | undefined) => [string, Content][]} */
const staleFacts = (stale) =>
  stale ? [["Stale reads", `${stale.reads.toLocaleString("en")} served, up to ${stale.for_seconds} s old; ${Math.ceil(stale.bytes / 1024)} KiB kept`]] : [];

/** @type {(status: Status, name: string, kind: string, server: Server, more: [string, Content][]) => HTMLElement} */
function serverCard(status, name, kind, server, more) {
  return card(name, server.health, stateWord(server.health), [
    ["Root", rootList(server.roots)],
    ["Certificate", expiries(status, name, [[kind, ""], [`${kind}_ca`, "its CA "]])],
    ...more,
  ]);
}

/** @type {(now: Counts, before: Counts | undefined, seconds: number) => string} */
function traffic(now, before, seconds) {
  const rate = before && seconds > 0 ? Math.round((now.requests - before.requests) / seconds) : 0;
  return counted(now.requests, "request") + (rate > 0 ? `, ${rate}/s` : "");
}

/** @type {(ended: Record<string, number>) => [string, Content][]} */
function endedFacts(ended) {
  const counts = Object.entries(ended).filter(([, count]) => count > 0);
  return counts.length ? [["Ended", `subscriptions: ${counts.map(([reason, count]) => `${count} ${reason}`).join(", ")}`]] : [];
}

/** @type {(answers: Answers[], method: string, success: number) => string} */
function outcomes(answers, method, success) {
  const all = answers.filter((answer) => answer.method === method);
  const sum = (/** @type {Answers[]} */ some) => some.reduce((total, { count }) => total + count, 0);
  return `${counted(sum(all), "request")}, ${sum(all.filter(({ status }) => status !== success))} refused`;
}

/** @type {(status: Status) => [string, Content][]} */
function roleFacts({ calls, authorisation, cms }) {
  /** @type {[string, Content][]} */
  const facts = [];
  const known = (/** @type {?number} */ count, /** @type {string} */ noun) => (count === null ? `${noun}s unknown` : counted(count, noun));
  if (calls) facts.push(["Calls", outcomes(calls.answers, "INVITE", 302)]);
  if (authorisation) facts.push(["Phones", `${known(authorisation.bindings, "binding")}; ${outcomes(authorisation.answers, "PUBLISH", 200)}`]);
  if (cms) facts.push(["CMS", known(cms.documents, "document")]);
  return facts;
}

/** @type {(keys: Status["keys"]) => [string, Content][]} */
function keyFacts(keys) {
  if (!keys) return [];
  const term = element("div", keys.warning ? "stated degraded" : "", `of ${keys.gms_uri}, until ${shortTime(keys.expires)}`);
  return keys.kms ? [["Keys", term], ["KMS", rootList([keys.kms])]] : [["Keys", term]];
}

/** @type {(status: Status, before: Status) => void} */
function drawMap(status, before) {
  const seconds = (Date.parse(status.now) - Date.parse(before.now)) / 1000;
  const { provider, store, upstream } = status;
  const storeText = store && (store.up ? `${store.kind}, ${counted(store.groups ?? 0, "group")}` : `${store.kind}, unavailable`);
  byId("home").replaceChildren(
    card(provider.name, status.ready && store?.up !== false ? "up" : "degraded", status.ready ? "serving" : "draining", [
      ["Root", provider.xcap_root],
      ["Identity", provider.psi],
      ["Certificate", expiries(status, provider.name, [["own", ""], ["client", "as a client, "]])],
      ["Store", storeText ?? "none"],
      ...staleFacts(store?.stale),
      ...status.issuers.map((issuer) => /** @type {[string, Content]} */ (["Issuer", rootList([issuer])])),
      ...keyFacts(status.keys),
      ["Traffic", `${traffic(provider.traffic, before.provider.traffic, seconds)}, ${provider.traffic.server_errors} failed`],
      ["Clients", counted(status.connections, "connection") + (status.subscriptions === null ? "" : `, ${counted(status.subscriptions, "subscription")}`)],
      ...endedFacts(status.subscriptions_ended),
      ...roleFacts(status),
    ]),
    ...(upstream ? [serverCard(status, "upstream", "upstream", upstream, [["Traffic", traffic(upstream.outgoing, before.upstream?.outgoing, seconds)]])] : []),
  );
  const links = status.partners.map((partner) => {
    const earlier = before.partners.find((other) => other.name === partner.name);
    const wire = element("div", "wire", `${traffic(partner.outgoing, earlier?.outgoing, seconds)} →`, element("hr", ""), `← ${traffic(partner.incoming, earlier?.incoming, seconds)}`);
    const terms = `${counted(partner.patterns, "pattern")}, ${partner.mutual_aid}, ${counted(partner.outgoing.server_errors, "failed request")}`;
    return element("div", `link ${partner.health}`, wire, serverCard(status, partner.name, "partner", partner, [["Link", terms], ...staleFacts(partner.stale)]));
  });
  byId("partners").replaceChildren(...(links.length ? links : [element("div", "card quiet", "No partners. Add a file to the routes folder.")]));
}

/** @type {(status: Status) => [Health, string][]} */
function troubles(status) {
  /** @type {[Health, string][]} */
  const found = [];
  if (status.store?.error) found.push(["down", `The store is unavailable${since(status.store.down_since)}: ${status.store.error}`]);
  for (const server of [...status.partners, ...(status.upstream ? [{ ...status.upstream, name: "upstream" }] : [])]) {
    for (const root of server.roots.filter((root) => root.cause)) {
      found.push([server.health === "degraded" ? "degraded" : "down", `${server.name} at ${root.url} is ${stateSince(root)}: ${root.cause}`]);
    }
  }
  for (const { found: what, fix } of status.upstream_habits.filter(({ verdict }) => verdict === "failed")) {
    found.push(["down", `The fronted GMS: ${what}. To fix: ${fix}.`]);
  }
  for (const issuer of status.issuers.filter((issuer) => issuer.cause)) {
    found.push(["down", `The token issuer at ${issuer.url} is ${stateSince(issuer)}: ${issuer.cause}`]);
  }
  const keys = status.keys;
  if (keys?.kms?.cause) found.push(["degraded", `The KMS at ${keys.kms.url} is ${stateSince(keys.kms)}: ${keys.kms.cause}`]);
  if (keys?.warning) found.push([Date.parse(keys.expires) <= Date.parse(status.now) ? "down" : "degraded", `Keys: ${keys.warning}.`]);
  if (keys?.seal_error) found.push(["down", `Keys: ${keys.seal_error}.`]);
  for (const { name, stale } of [...status.partners, { name: "the store", stale: status.store?.stale }]) {
    if (stale?.last_read && Date.parse(status.now) - Date.parse(stale.last_read) < STALE_NOTICE_MS) {
      found.push(["degraded", `Readers got stale answers for ${name}, last at ${shortTime(stale.last_read)}.`]);
    }
  }
  for (const [log, count] of Object.entries(status.dropped_log_lines).filter(([, count]) => count)) {
    found.push(["degraded", `The ${log} log has lost ${counted(count, "line")}${since(status.started)}.`]);
  }
  if (status.reload.errors.length) found.push(["down", `The last edit of the configuration was rejected. An older one has been in force in its place${since(status.reload.rejected_since)}.`]);
  for (const setting of status.reload.needs_restart) found.push(["degraded", `${setting} has changed, and has needed a restart${since(status.reload.needs_restart_since)}.`]);
  for (const certificate of status.certificates.filter((certificate) => daysLeft(status, certificate) < NOTICE_DAYS)) {
    found.push(["degraded", `The certificate of ${certificate.name} (${certificate.kind}) ${remaining(daysLeft(status, certificate))}, at ${shortTime(certificate.expires)}.`]);
  }
  const stranded = status.store?.stranded ?? [];
  if (stranded.length) {
    found.push(["degraded", `${counted(stranded.length, "group")} stranded in the store, as the routes in force${since(status.reload.errors.length ? null : status.reload.last_attempt ?? status.started)} do not give us the ID: ${stranded.slice(0, 20).join(", ")}.`]);
  }
  const owed = status.regroups.owed_removals.map((removal) => removal.since).sort();
  if (owed.length) found.push(["degraded", `${counted(owed.length, "regroup mark")} waiting to be removed${since(owed[0])}. See "Owed removals" below.`]);
  return found;
}

/** @type {(id: string, heading: string[], rows: string[][], otherwise: string) => void} */
function drawTable(id, heading, rows, otherwise) {
  /** @type {(tag: string, cells: string[]) => HTMLElement} */
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  // A narrow page shows each cell under its own label.
  heading.forEach((label, index) => byId(id).style.setProperty(`--label-${index + 1}`, JSON.stringify(label)));
  byId(id).replaceChildren(rows.length ? element("table", "", row("th", heading), ...rows.map((cells) => row("td", cells))) : element("p", "quiet", otherwise));
}

/** @type {(health: Health, text: string) => void} */
function setVerdict(health, text) {
  byId("verdict").replaceChildren(element("span", `badge ${health}`, text));
}

/** @type {(status: Status, before: Status) => void} */
function draw(status, before) {
  const { regroups, reload } = status;
  const found = troubles(status);
  byId("title").textContent = document.title = `${status.provider.name} · xcap-gateway`;
  byId("clock").textContent = `version ${status.version} · as of ${shortTime(status.now)}`;
  setVerdict(found.some(([health]) => health === "down") ? "down" : found.length ? "degraded" : "up", found.length ? `${found.length} to look at` : "all is well");
  byId("attention").replaceChildren(...found.map(([health, text]) => element("li", health, text)));
  drawMap(status, before);

  byId("fronted").hidden = !status.upstream_habits.length;
  drawTable("habits", ["Subject", "Verdict", "Finding"], status.upstream_habits.map(({ step, verdict, found }) => [step, verdict, found]), "");

  const none = status.store?.up === false ? "Unknown while the store is unavailable." : "None.";
  const formed = regroups.temporary_groups.map((group) => [group.id, group.owner, group.constituents.join("\n")]);
  const preconfigured = (regroups.preconfigured_regroups ?? []).map((group) => [group.id, `based on ${group.preconfigured_group}`, [...group.constituents, ...group.users].join("\n")]);
  drawTable("temporary", ["Group", "Owner", "Constituents"], [...formed, ...preconfigured], none);
  drawTable("marks", ["Group", "Temporary group", "Requestor"], regroups.marks.map((mark) => [mark.group, mark.temporary_group, mark.requestor ?? ""]), none);
  drawTable("owed", ["Group", "Temporary group", "State"], regroups.owed_removals.map((owed) => [owed.group, owed.temporary_group, owed.state]), none);
  byId("reload").replaceChildren(
    element("p", "", reload.last_attempt ? `Last reload ${shortTime(reload.last_attempt)}: ${reload.errors.length ? "rejected" : "applied"}.` : `Unchanged since the start at ${shortTime(status.started)}.`),
    ...reload.errors.map((error) => element("p", "stated down", error)),
    ...reload.warnings.map((warning) => element("p", "stated degraded", warning)),
  );
}

/** @type {(path: string) => Promise<any>} */
const fetchJson = async (path) => (await fetch(path, { signal: AbortSignal.timeout(5000) })).json();

/** @type {(before: Status) => Promise<void>} */
async function refresh(before) {
  /** @type {Status} */
  const status = await fetchJson("status").catch(() => before);
  if (status === before) setVerdict("down", "no answer from the gateway: this picture is old");
  // Redrawing would take away the text that somebody is about to copy.
  else if (getSelection()?.isCollapsed !== false) draw(status, before);
  setTimeout(refresh, REFRESH_MS, status);
}

/** @type {(id: string) => Promise<void>} */
async function explain(id) {
  /** @type {{error?: string, destination?: string, pattern?: string, source?: string}} */
  const answer = await fetchJson(`route?id=${encodeURIComponent(id)}`).catch(() => ({ error: "No answer from the gateway." }));
  byId("answer").textContent = answer.error ?? `It goes to ${answer.destination}.\nDecided by the pattern ${answer.pattern} at ${answer.source}.`;
}

const input = /** @type {HTMLInputElement} */ (byId("id"));
byId("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  explain(input.value);
});
input.value = new URLSearchParams(location.search).get("id") ?? "";
if (input.value) explain(input.value);

/** @type {Status} */
const first = JSON.parse(byId("first").textContent ?? "");
draw(first, first);
setTimeout(refresh, REFRESH_MS, first);
