import { sanitizeText } from '../store/query-helpers.ts';
import type { RevocationStore, RevocationKey } from '../store/table-stores/revocation-store.ts';
import { AuthError, type TokenBearer } from './principal.ts';

const toCacheKey = ({ tenant, kind, value }: RevocationKey) => `${tenant} ${kind} ${value}`;

/** Keeps the stored revocations in memory, so that checking a token never waits for the database. */
export class RevocationCache {
  #keys = new Set<string>();
  #version: string | undefined;
  #lastRefresh: Promise<unknown> = Promise.resolve();

  constructor(readonly store: RevocationStore) {}

  /**
   * Throws an `AuthError` if the token or its subject is revoked. If `tenant` is omitted, only revocations that apply
   * to all tenants count.
   */
  assertNotRevoked({ subject, tokenId, tenant = '*' }: TokenBearer & { tenant?: string }): void {
    if (this.#keys.size === 0) return;
    const isRevoked = (kind: RevocationKey['kind'], value: string) =>
      [tenant, '*'].some((scope) => this.#keys.has(toCacheKey({ tenant: scope, kind, value })));
    // Trim the subject, because the subject that an operator types is trimmed before it is stored.
    if (isRevoked('token', tokenId) || isRevoked('subject', sanitizeText(subject.trim())))
      throw new AuthError('revoked', 'The token has been revoked.');
  }

  /**
   * Reloads the revocations if they have changed. It queues behind a read that is in progress instead of sharing its
   * result, because that read may have started before the change.
   */
  refresh(): Promise<void> {
    const read = async () => {
      const version = await this.store.readVersion();
      if (version !== this.#version) this.#keys = new Set((await this.store.list()).map(toCacheKey));
      this.#version = version;
    };
    const refreshing = this.#lastRefresh.then(read);
    this.#lastRefresh = refreshing.catch(() => {});
    return refreshing;
  }
}
