import { secretEncodings, REDACTION_PLACEHOLDER } from '../wire/redaction.ts';

const ELLIPSIS = '…';
/** A shorter prefix of a secret is not redacted: it reveals nothing, and ordinary text may happen to end with it. */
const MIN_PREFIX_LENGTH = 4;

/** Yields every string in a JSON value, including keys. It does not recurse, because the caller controls the depth. */
function* walkStrings(value: unknown): Generator<string> {
  for (const pending = [value]; pending.length > 0;) {
    const current = pending.pop();
    if (typeof current === 'string') yield current;
    else if (typeof current === 'object' && current !== null)
      for (const [key, member] of Object.entries(current)) pending.push(key, member);
  }
}

/** Redacts the end of `text` if it is the beginning of one of the secrets. */
function redactTruncatedSecret(text: string, secrets: string[]): string {
  for (const secret of secrets)
    for (let length = Math.min(secret.length, text.length); length >= MIN_PREFIX_LENGTH; length--)
      if (text.endsWith(secret.slice(0, length))) return text.slice(0, -length) + REDACTION_PLACEHOLDER;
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
  constructor(readonly getEncodings: () => string[]) {}

  redactText(input: string): string;
  redactText(input: string | undefined): string | undefined;
  redactText(input: string | undefined): string | undefined {
    return (
      input &&
      this.getEncodings().reduce(
        (redacted, encoding) => redacted.replaceAll(encoding, REDACTION_PLACEHOLDER),
        input,
      )
    );
  }

  /**
   * Redacts a whole JSON value, including its keys, so use it only if no part of the value is Warroom's own. It
   * recurses, so the value's depth must already be bounded.
   */
  redactJson(value: unknown): unknown {
    if (typeof value === 'string') return this.redactText(value);
    if (typeof value === 'number') return this.hasSecret(String(value)) ? REDACTION_PLACEHOLDER : value;
    if (typeof value !== 'object' || value === null || this.getEncodings().length === 0) return value;
    if (Array.isArray(value)) return value.map((member) => this.redactJson(member));
    return Object.fromEntries(
      Object.entries(value).map(([key, member]) => [this.redactText(key), this.redactJson(member)]),
    );
  }

  /**
   * Redacts an error message, which may quote only the start of a long argument and so contain part of a secret. A
   * partial secret is redacted only if `callerInput` contains the whole secret. Otherwise a caller could use the
   * redaction to guess a secret one character at a time.
   */
  redactErrorMessage(errorMessage: string, callerInput: unknown): string {
    const [lastPart = '', ...truncatedParts] = this.redactText(errorMessage).split(ELLIPSIS).reverse();
    const secrets = truncatedParts.length > 0 ? secretEncodings(this.#findSecrets(callerInput)) : [];
    return [...truncatedParts.reverse().map((part) => redactTruncatedSecret(part, secrets)), lastPart].join(
      ELLIPSIS,
    );
  }

  hasSecret(value: unknown): boolean {
    return this.#findSecrets(value).length > 0;
  }

  #findSecrets(value: unknown): string[] {
    const encodings = this.getEncodings();
    const texts = encodings.length > 0 ? [...walkStrings(value)] : [];
    return encodings.filter((encoding) => texts.some((candidate) => candidate.includes(encoding)));
  }
}
