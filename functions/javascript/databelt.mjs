// Databelt functions in JavaScript. Copy this file: it needs only Node.js 20.
//
//   import { serve } from "./databelt.mjs";
//
//   serve(async (input) => {
//     const text = (await input.data()).toString();
//     return { type: "text.shouted", datacontenttype: "text/plain", data: text.toUpperCase() };
//   });

import { createHash, randomUUID } from "node:crypto";
import http from "node:http";
import https from "node:https";
import { buffer } from "node:stream/consumers";

/**
 * An event to emit: its attributes, and its data if it has any. `type` is
 * required; `id`, `source` and `causationid` have defaults. An attribute that is
 * null or undefined is left out.
 * @typedef {{ type: string, data?: Uint8Array | string, [attribute: string]: Value }} Event
 */

/** @typedef {Uint8Array | string | number | boolean | Date | URL | null | undefined} Value */

/**
 * A named state, or a joined event's data. `key` is the `stateparent` for its next version.
 * @typedef {{ key: string, contentType: string, data: Buffer }} State
 */

/** @typedef {Event | Event[] | undefined | void} Result */
/** @typedef {(input: Input) => Result | Promise<Result>} Handler */

/** The attributes that only say how the data travels. */
const HINTS = ["statekey", "statesize", "statedigest", "fusiongroup", "fusionsteps", "fusionkeys", "fusionref"];

/** A failure that no retry would cure. The function answers 400 in place of 500. */
export class PermanentError extends Error {}

/** The event that a function was called with. */
export class Input {
  /** @type {Record<string, string>} */
  #delivered = Object.create(null);
  /** @type {Buffer} */
  #body;
  /** @type {Promise<Map<string, State>> | undefined} */
  #group;

  /**
   * @param {http.IncomingHttpHeaders} headers of a CloudEvent in binary mode
   * @param {Buffer} body
   */
  constructor(headers, body) {
    for (const [name, value] of Object.entries(headers)) {
      const attribute = name === "content-type" ? "datacontenttype" : /^ce-(.+)/.exec(name)?.[1];
      if (attribute) this.#delivered[attribute] = Buffer.from(String(value), "latin1").toString();
    }
    for (const name of ["specversion", "id", "source", "type"]) {
      if (!this.#delivered[name]) throw new PermanentError(`not a CloudEvent in binary mode: ce-${name} is missing`);
    }
    this.#body = body;
    const { dataref, statekey } = this.#delivered;
    /** The state key of the data, or "" if it came inline. */
    this.key = dataref && statekey && body.length === 0 ? statekey : "";
    // Someone else's dataref comes with no key. It stays, and is never fetched.
    const hidden = statekey ? [...HINTS, "dataref"] : HINTS;
    /** The event's attributes, less those that only say how the data travels. */
    this.attributes = Object.fromEntries(Object.entries(this.#delivered).filter(([name]) => !hidden.includes(name)));
  }

  /**
   * Yields the data piece by piece. It throws at the end if a state does not match its digest.
   * @returns {AsyncGenerator<Buffer>}
   */
  async *stream() {
    if (!this.key) {
      yield this.#body;
      return;
    }
    yield* checked(await get(this.#delivered.dataref), this.#delivered.statedigest, this.key);
  }

  /**
   * Returns all of the data, whether it came inline or by key.
   * @returns {Promise<Buffer>}
   */
  data() {
    return buffer(this.stream());
  }

  /**
   * Returns a needed state by its name or a joined event by its type, or undefined if there is none.
   * @param {string} name
   * @returns {Promise<State | undefined>}
   */
  async named(name) {
    if (!this.#delivered.fusionref || name === "input") return undefined;
    this.#group ??= readGroup(this.#delivered.fusionref);
    return (await this.#group).get(name);
  }

  /**
   * Returns the event with this input's data. A state is passed on by reference.
   * @param {Event} event
   * @returns {Event}
   */
  forward(event) {
    const { datacontenttype, dataref } = this.#delivered;
    return { datacontenttype, dataref, ...event, data: this.#body };
  }
}

/**
 * Returns a listener for `http.createServer` that runs a function.
 * @param {Handler} handler returns nothing, an event or a list of events
 * @returns {(request: http.IncomingMessage, response: http.ServerResponse) => Promise<void>}
 */
export function listener(handler) {
  return async (request, response) => {
    if (request.method !== "POST") {
      response.writeHead(405, { allow: "POST" }).end();
      return;
    }
    try {
      const input = new Input(request.headers, await buffer(request));
      const events = [(await handler(input)) ?? []].flat();
      const [source] = (request.url ?? "/").split("?");
      reply(response, events.map((event) => encode(event, { source, causationid: input.attributes.id })));
    } catch (error) {
      const permanent = error instanceof PermanentError;
      if (!permanent) console.error(error);
      response.writeHead(permanent ? 400 : 500, { "content-type": "text/plain; charset=utf-8" });
      response.end(error instanceof Error ? error.message : String(error));
    }
  };
}

/**
 * Serves a function on HOST (127.0.0.1) and PORT (8080). On SIGTERM it finishes the calls under way.
 * @param {Handler} handler
 * @returns {http.Server}
 */
export function serve(handler) {
  const server = http.createServer(listener(handler));
  process.once("SIGTERM", () => server.close());
  return server.listen(Number(process.env.PORT || 8080), process.env.HOST || "127.0.0.1");
}

/**
 * @param {string} url
 * @returns {Promise<http.IncomingMessage>}
 */
async function get(url) {
  /** @type {http.IncomingMessage} */
  const response = await new Promise((resolve, reject) => {
    (url.startsWith("https:") ? https : http).get(url, resolve).on("error", reject);
  });
  if (response.statusCode !== 200) {
    throw new Error(`the node answered ${response.statusCode}: ${(await buffer(response)).toString().trim()}`);
  }
  return response;
}

/**
 * @param {AsyncIterable<Buffer> | Iterable<Buffer>} pieces
 * @param {string} digest
 * @param {string} key
 * @returns {AsyncGenerator<Buffer>}
 */
async function* checked(pieces, digest, key) {
  const hash = createHash("sha256");
  for await (const piece of pieces) {
    hash.update(piece);
    yield piece;
  }
  const actual = `sha256:${hash.digest("hex")}`;
  if (actual !== digest) throw new Error(`state ${key}: its digest is ${actual}, want ${digest}`);
}

/**
 * Reads a grouped state. `Response.formData` would do, but it drops the header with each part's digest.
 * @param {string} url
 * @returns {Promise<Map<string, State>>}
 */
async function readGroup(url) {
  const response = await get(url);
  const delimiter = `\r\n--${parameter(response.headers["content-type"] ?? "", "boundary")}`;
  const body = Buffer.concat([Buffer.from("\r\n"), await buffer(response)]);
  /** @type {(text: string, from: number) => number} */
  const find = (text, from) => {
    const at = body.indexOf(text, from);
    if (at < 0) throw new Error("the grouped read was cut short");
    return at;
  };
  /** @type {Map<string, State>} */
  const states = new Map();
  for (let at = find(delimiter, 0) + delimiter.length; body.toString("latin1", at, at + 2) !== "--"; ) {
    const headersEnd = find("\r\n\r\n", at);
    const end = find(delimiter, headersEnd + 4);
    const headers = body.toString("utf8", at, headersEnd);
    /** @type {(name: string) => string} */
    const header = (name) => new RegExp(`\r\n${name}: *([^\r]*)`, "i").exec(headers)?.[1] ?? "";
    const key = parameter(header("content-disposition"), "filename");
    const data = await buffer(checked([body.subarray(headersEnd + 4, end)], header("databelt-digest"), key));
    states.set(parameter(header("content-disposition"), "name"), { key, contentType: header("content-type"), data });
    at = end + delimiter.length;
  }
  return states;
}

/**
 * @param {string} header
 * @param {string} wanted
 * @returns {string}
 */
function parameter(header, wanted) {
  for (const [, name, quoted, plain] of header.matchAll(/; *([^=;]+)=(?:"((?:\\.|[^"\\])*)"|([^;]*))/gs)) {
    if (name === wanted) return plain ?? quoted.replace(/\\(.)/gs, "$1");
    if (name === `${wanted}*`) return decodeURIComponent(plain.replace(/^[^']*'[^']*'/, ""));
  }
  return "";
}

/** @typedef {{ headers: Record<string, string>, body: Buffer }} Message */

/**
 * Returns an event in binary mode.
 * @param {Event} event
 * @param {Record<string, string>} defaults
 * @returns {Message}
 */
function encode(event, defaults) {
  if (!event?.type) throw new PermanentError("an emitted event needs a type, as in { type, data }");
  const { data, ...attributes } = event;
  const given = Object.fromEntries(Object.entries(attributes).filter(([, value]) => value !== undefined && value !== null));
  /** @type {Record<string, string>} */
  const headers = {};
  for (const [name, value] of Object.entries({ id: randomUUID(), ...defaults, ...given, specversion: "1.0" })) {
    const text = attributeText(name, value);
    if (!/^[a-z0-9]+$/.test(name) || /\p{Cc}/u.test(text)) {
      throw new PermanentError(`attribute ${JSON.stringify(name)}: want a name of a-z and 0-9, and no control characters`);
    }
    headers[name === "datacontenttype" ? "content-type" : `ce-${name}`] = Buffer.from(text).toString("latin1");
  }
  const bytes = typeof data === "string" ? Buffer.from(data) : (data ?? Buffer.alloc(0));
  if (!(bytes instanceof Uint8Array)) throw new PermanentError("an event's data must be a string or a Uint8Array");
  return { headers, body: Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength) };
}

/**
 * @param {string} name
 * @param {unknown} value
 * @returns {string}
 */
function attributeText(name, value) {
  if (value instanceof Date) return value.toISOString();
  const text = String(value);
  // An object with no text of its own would be sent as "[object Object]".
  if (typeof value === "function" || (typeof value === "object" && text.includes("[object "))) {
    throw new PermanentError(`attribute ${JSON.stringify(name)}: want text, a number or a Boolean, not an object`);
  }
  return text;
}

/**
 * Answers with nothing, one event, or a merged write of several.
 * @param {http.ServerResponse} response
 * @param {Message[]} messages
 * @returns {void}
 */
function reply(response, messages) {
  if (messages.length === 0) {
    response.writeHead(202).end();
    return;
  }
  if (messages.length === 1) {
    const [{ headers, body }] = messages;
    response.writeHead(200, { ...headers, "content-length": body.length }).end(body);
    return;
  }
  const boundary = randomUUID();
  response.writeHead(200, { "content-type": `multipart/vnd.databelt.merged; boundary=${boundary}` });
  for (const { headers, body } of messages) {
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
    response.write(`--${boundary}\r\ndatabelt-cause: 0\r\n${lines.join("")}\r\n`, "latin1");
    response.write(body);
    response.write("\r\n");
  }
  response.end(`--${boundary}--\r\n`);
}
