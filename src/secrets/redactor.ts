import { formsOf, MASK } from '../wire/mask.ts';

const CUT = '…';
/** A shorter prefix of a secret is not redacted: it reveals nothing, and ordinary text may happen to end with it. */
const SHORTEST_CUT_SECRET = 4;

/** Yields every string in a JSON value, including keys. It does not recurse, because the caller controls the depth. */
function* stringsIn(value: unknown): Generator<string> {
  for (const pending = [value]; pending.length > 0;) {
    const each = pending.pop();
    if (typeof each === 'string') yield each;
    else if (typeof each === 'object' && each !== null)
      for (const [key, member] of Object.entries(each)) pending.push(key, member);
  }
}

/** Redacts the end of `text` if it is the beginning of one of the secrets. */
function redactCutEnd(text: string, secrets: string[]): string {
  for (const secret of secrets)
    for (let length = Math.min(secret.length, text.length); length >= SHORTEST_CUT_SECRET; length--)
      if (text.endsWith(secret.slice(0, length))) return text.slice(0, -length) + MASK;
  return text;
}

/**
 * Replaces a tenant's secrets with asterisks. Apply it to text from a caller, a room or an upstream server, before
 * that text goes into a result or a record. Never apply it to a whole result or record: tenants choose their secrets,
 * and a secret with the value "status" would rewrite Warroom's own keys and enum values.
 */
export class Redactor {
  static readonly NONE = new Redactor(() => []);

  /**
   * `getEncodings` returns the strings to redact, as `secretEncodings` produces them. It is called on every use, so a
   * long call also redacts a secret that was set after the call started.
   */
  constructor(readonly forms: () => string[]) {}

  text(text: string): string;
  text(text: string | undefined): string | undefined;
  text(text: string | undefined): string | undefined {
    return text && this.forms().reduce((each, form) => each.replaceAll(form, MASK), text);
  }

  /**
   * Redacts a whole JSON value, including its keys, so use it only if no part of the value is Warroom's own. It
   * recurses, so the value's depth must already be bounded.
   */
  json(value: unknown): unknown {
    if (typeof value === 'string') return this.text(value);
    if (typeof value === 'number') return this.findsSecretIn(String(value)) ? MASK : value;
    if (typeof value !== 'object' || value === null || this.forms().length === 0) return value;
    if (Array.isArray(value)) return value.map((each) => this.json(each));
    return Object.fromEntries(Object.entries(value).map(([key, each]) => [this.text(key), this.json(each)]));
  }

  /**
   * Redacts an error message, which may quote only the start of a long argument and so contain part of a secret. A
   * partial secret is redacted only if `callerInput` contains the whole secret. Otherwise a caller could use the
   * redaction to guess a secret one character at a time.
   */
  message(message: string, sent: unknown): string {
    const [last = '', ...cut] = this.text(message).split(CUT).reverse();
    const secrets = cut.length > 0 ? formsOf(this.#secretsIn(sent)) : [];
    return [...cut.reverse().map((part) => redactCutEnd(part, secrets)), last].join(CUT);
  }

  findsSecretIn(value: unknown): boolean {
    return this.#secretsIn(value).length > 0;
  }

  #secretsIn(value: unknown): string[] {
    const forms = this.forms();
    const texts = forms.length > 0 ? [...stringsIn(value)] : [];
    return forms.filter((form) => texts.some((text) => text.includes(form)));
  }
}
