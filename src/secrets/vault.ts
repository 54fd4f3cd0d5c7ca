import { WarroomError } from '../errors.ts';
import type { SecretRecord, SecretRecords } from '../store/secret-records.ts';
import { decrypt, encrypt } from './cipher.ts';
import type { Key, KeyRing } from './key-ring.ts';

type Name = Pick<SecretRecord, 'tenant' | 'name'>;

/** A sealed value opens only under its own tenant and name. */
const labelOf = ({ tenant, name }: Name) => JSON.stringify([tenant, name]);

function seal(name: Name, value: string, key: Key): Pick<SecretRecord, 'keyId' | 'sealed'> {
  return { keyId: key.id, sealed: encrypt(value, key.bytes, labelOf(name)) };
}

function open(record: SecretRecord, keys: Key[]): string {
  const key = keys.find(({ id }) => id === record.keyId);
  try {
    if (!key) throw new Error('it was sealed with a key that the vault does not have');
    return decrypt(record.sealed, key.bytes, labelOf(record));
  } catch (cause) {
    const why = key ? 'it is damaged' : 'it was sealed with a key that the vault does not have';
    throw new WarroomError(
      'invalid_key',
      `The secret ${record.name} of ${record.tenant} cannot be opened: ${why}.`,
      { cause },
    );
  }
}

/** Each tenant's secrets, encrypted in the store. */
export class Vault {
  constructor(
    private readonly records: SecretRecords,
    private readonly ring: KeyRing,
  ) {}

  /** Those of the names that the tenant has. */
  async read(tenant: string, names: string[]): Promise<Map<string, string>> {
    const found = await this.records.find(tenant, names);
    // Read after the records, so that the ring has the key of one that was just sealed.
    const keys = found.length > 0 ? this.ring.all() : [];
    return new Map(found.map((record) => [record.name, open(record, keys)]));
  }

  /** The names of the tenant's secrets, each with a text that changes when its value does. It decrypts nothing. */
  versions(tenant: string): Promise<Map<string, string>> {
    return this.records.versions(tenant);
  }

  /** It seals again if the key was rotated meanwhile. */
  async set(tenant: string, name: string, value: string): Promise<void> {
    for (let key, used; (key = this.ring.all()[0]) && key.id !== used; used = key.id)
      await this.records.put({ tenant, name, ...seal({ tenant, name }, value, key), updatedAt: Date.now() });
  }

  /** Seals every secret with the first key, and gives their number. One that cannot be opened stops it before any is changed. */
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
