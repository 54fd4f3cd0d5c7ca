import { asColumn } from '../store/bounds.ts';
import type { RevocationRecords, Revoked } from '../store/revocation-records.ts';
import { AuthError, type Bearer } from './principal.ts';

const keyOf = ({ tenant, kind, value }: Revoked) => `${tenant} ${kind} ${value}`;

/** Keeps the stored revocations in memory, so that checking a token never waits for the database. */
export class Revocations {
  #keys = new Set<string>();
  #version: string | undefined;
  #reading: Promise<unknown> = Promise.resolve();

  constructor(readonly records: RevocationRecords) {}

  /**
   * Throws an `AuthError` if the token or its subject is revoked. If `tenant` is omitted, only revocations that apply
   * to all tenants count.
   */
  assertStands({ subject, tokenId, tenant = '*' }: Bearer & { tenant?: string }): void {
    if (this.#keys.size === 0) return;
    const has = (kind: Revoked['kind'], value: string) =>
      [tenant, '*'].some((each) => this.#keys.has(keyOf({ tenant: each, kind, value })));
    // Trim the subject, because the subject that an operator types is trimmed before it is stored.
    if (has('token', tokenId) || has('subject', asColumn(subject.trim())))
      throw new AuthError('revoked', 'The token has been revoked.');
  }

  /**
   * Reloads the revocations if they have changed. It queues behind a read that is in progress instead of sharing its
   * result, because that read may have started before the change.
   */
  refresh(): Promise<void> {
    const read = async () => {
      const version = await this.records.version();
      if (version !== this.#version) this.#keys = new Set((await this.records.all()).map(keyOf));
      this.#version = version;
    };
    const reading = this.#reading.then(read);
    this.#reading = reading.catch(() => {});
    return reading;
  }
}
