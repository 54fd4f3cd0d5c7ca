import { WarroomError } from '../errors.ts';
import type { SecretRecord, SecretRecords } from '../store/secret-records.ts';
import { decrypt, encrypt } from './cipher.ts';
import type { Key, KeyRing } from './key-ring.ts';

type Name = Pick<SecretRecord, 'tenant' | 'name'>;

/** Returns the cipher's label, which ensures that a value decrypts only under its own tenant and name. */
const labelOf = ({ tenant, name }: Name) => JSON.stringify([tenant, name]);

function seal(name: Name, value: string, key: Key): Pick<SecretRecord, 'keyId' | 'sealed'> {
  return { keyId: key.id, sealed: encrypt(value, key.bytes, labelOf(name)) };
}

function open(record: SecretRecord, keys: Key[]): string {
  const key = keys.find(({ id }) => id === record.keyId);
  try {
    if (!key) throw new Error('it was encrypted with a key that the vault does not have');
    return decrypt(record.sealed, key.bytes, labelOf(record));
  } catch (cause) {
    const why = key ? 'it is corrupt' : 'it was encrypted with a key that the vault does not have';
    throw new WarroomError(
      'invalid_key',
      `The secret ${record.name} of ${record.tenant} cannot be decrypted: ${why}.`,
      { cause },
    );
  }
}

/** Reads and writes tenants' secrets, which it keeps encrypted in the store. */
export class Vault {
  constructor(
    private readonly records: SecretRecords,
    private readonly ring: KeyRing,
  ) {}

  /** Returns the values by name, and omits names that the tenant does not have. Throws if one cannot be decrypted. */
  async read(tenant: string, names: string[]): Promise<Map<string, string>> {
    const found = await this.records.find(tenant, names);
    // Read the keys after the records, so that they include the key of a secret that was encrypted a moment ago.
    const keys = found.length > 0 ? this.ring.all() : [];
    return new Map(found.map((record) => [record.name, open(record, keys)]));
  }

  /** Maps each of the tenant's secret names to a version that changes when the value does. It decrypts nothing. */
  versions(tenant: string): Promise<Map<string, string>> {
    return this.records.versions(tenant);
  }

  /** Encrypts and stores a secret. If the key was rotated during the write, it writes again with the new key. */
  async set(tenant: string, name: string, value: string): Promise<void> {
    let usedKeyId: string | undefined;
    for (;;) {
      const [key] = this.ring.all();
      if (!key || key.id === usedKeyId) return;
      await this.records.put({ tenant, name, ...seal({ tenant, name }, value, key), updatedAt: Date.now() });
      usedKeyId = key.id;
    }
  }

  /**
   * Re-encrypts every secret with the key ring's first key, and returns the number of secrets. If one cannot be
   * decrypted, it throws before it changes any.
   */
  async reseal(): Promise<number> {
    for (;;) {
      const all = await this.records.all();
      const keys = this.ring.all();
      const stale = all
        .filter(({ keyId }) => keyId !== keys[0]?.id)
        .map((record) => ({ record, value: open(record, keys) }));
      if (stale.length === 0 || !keys[0]) return all.length;
      for (const { record, value } of stale) await this.records.reseal(record, seal(record, value, keys[0]));
    }
  }
}
