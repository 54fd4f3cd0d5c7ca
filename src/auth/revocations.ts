import { asColumn } from '../store/bounds.ts';
import type { RevocationRecords, Revoked } from '../store/revocation-records.ts';
import { AuthError, type Bearer } from './principal.ts';

const keyOf = ({ tenant, kind, value }: Revoked) => `${tenant} ${kind} ${value}`;

/** The store's revocations, held in memory so that no call waits for them. */
export class Revocations {
  #keys = new Set<string>();
  #version: string | undefined;
  #reading: Promise<unknown> = Promise.resolve();

  constructor(readonly records: RevocationRecords) {}

  /** Without a tenant, only what is revoked for all of them counts. */
  assertStands({ subject, tokenId, tenant = '*' }: Bearer & { tenant?: string }): void {
    if (this.#keys.size === 0) return;
    const has = (kind: Revoked['kind'], value: string) =>
      [tenant, '*'].some((each) => this.#keys.has(keyOf({ tenant: each, kind, value })));
    // What an operator types is stored without the spaces around it.
    if (has('token', tokenId) || has('subject', asColumn(subject.trim())))
      throw new AuthError('revoked', 'The token has been revoked.');
  }

  /** In turn, since a reading that is under way may have begun before the change. */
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
