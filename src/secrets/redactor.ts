import { formsOf, MASK } from '../wire/mask.ts';

const CUT = '…';
/** A shorter start of a secret says nothing, and ordinary text may end with it. */
const SHORTEST_CUT_SECRET = 4;

/** Every string in a JSON value, keys included. It does not recurse, since a caller chooses the depth. */
function* stringsIn(value: unknown): Generator<string> {
  for (const pending = [value]; pending.length > 0;) {
    const each = pending.pop();
    if (typeof each === 'string') yield each;
    else if (typeof each === 'object' && each !== null)
      for (const [key, member] of Object.entries(each)) pending.push(key, member);
  }
}

function redactCutEnd(text: string, secrets: string[]): string {
  for (const secret of secrets)
    for (let length = Math.min(secret.length, text.length); length >= SHORTEST_CUT_SECRET; length--)
      if (text.endsWith(secret.slice(0, length))) return text.slice(0, -length) + MASK;
  return text;
}

/**
 * Replaces a tenant's secrets with asterisks. Apply it to text from a caller, a room or an upstream server,
 * before that text goes into a result or a record. Never apply it to the whole result or record: a tenant
 * chooses its secrets, and one that reads "status" would rewrite Warroom's own keys and enums.
 */
export class Redactor {
  static readonly NONE = new Redactor(() => []);

  /** `forms` gives those of `formsOf`. It is asked at each use, so a long call also covers a secret that was set meanwhile. */
  constructor(readonly forms: () => string[]) {}

  text(text: string): string;
  text(text: string | undefined): string | undefined;
  text(text: string | undefined): string | undefined {
    return text && this.forms().reduce((each, form) => each.replaceAll(form, MASK), text);
  }

  /** For a value of which nothing is Warroom's own, not even the keys. Its depth must have been bounded. */
  json(value: unknown): unknown {
    if (typeof value === 'string') return this.text(value);
    if (typeof value === 'number') return this.findsSecretIn(String(value)) ? MASK : value;
    if (typeof value !== 'object' || value === null || this.forms().length === 0) return value;
    if (Array.isArray(value)) return value.map((each) => this.json(each));
    return Object.fromEntries(Object.entries(value).map(([key, each]) => [this.text(key), this.json(each)]));
  }

  /**
   * For an error message, which may quote the start of a long argument and so cut a secret in two. Only a
   * secret that the caller has `sent` whole is looked for in part: otherwise it could be guessed letter by letter.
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
