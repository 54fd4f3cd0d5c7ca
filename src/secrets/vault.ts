import { WarroomError } from '../errors.ts';
import type { SecretRecord, SecretStore } from '../store/table-stores/secret-store.ts';
import { decrypt, encrypt } from './cipher.ts';
import type { EncryptionKey, KeyRing } from './key-ring.ts';

type SecretId = Pick<SecretRecord, 'tenant' | 'name'>;

/** Returns the cipher's label, which ensures that a value decrypts only under its own tenant and name. */
const buildCipherLabel = ({ tenant, name }: SecretId) => JSON.stringify([tenant, name]);

function encryptSecret(
  id: SecretId,
  value: string,
  key: EncryptionKey,
): Pick<SecretRecord, 'keyId' | 'sealed'> {
  return { keyId: key.id, sealed: encrypt(value, key.bytes, buildCipherLabel(id)) };
}

function decryptSecret(record: SecretRecord, keys: EncryptionKey[]): string {
  const key = keys.find(({ id }) => id === record.keyId);
  try {
    if (!key) throw new Error('it was encrypted with a key that the vault does not have');
    return decrypt(record.sealed, key.bytes, buildCipherLabel(record));
  } catch (cause) {
    const reason = key ? 'it is corrupt' : 'it was encrypted with a key that the vault does not have';
    throw new WarroomError(
      'invalid_key',
      `The secret ${record.name} of ${record.tenant} cannot be decrypted: ${reason}.`,
      { cause },
    );
  }
}

/** Reads and writes tenants' secrets, which it keeps encrypted in the store. */
export class Vault {
  constructor(
    private readonly store: SecretStore,
    private readonly keyRing: KeyRing,
  ) {}

  /** Returns the values by name, and omits names that the tenant does not have. Throws if one cannot be decrypted. */
  async read(tenant: string, names: string[]): Promise<Map<string, string>> {
    const records = await this.store.find(tenant, names);
    // Read the keys after the records, so that they include the key of a secret that was encrypted a moment ago.
    const keys = records.length > 0 ? this.keyRing.readKeys() : [];
    return new Map(records.map((record) => [record.name, decryptSecret(record, keys)]));
  }

  /** Maps each of the tenant's secret names to a version that changes when the value does. It decrypts nothing. */
  readVersions(tenant: string): Promise<Map<string, string>> {
    return this.store.readVersions(tenant);
  }

  /** Encrypts and stores a secret. If the key was rotated during the write, it writes again with the new key. */
  async set(tenant: string, name: string, value: string): Promise<void> {
    let usedKeyId: string | undefined;
    for (;;) {
      const [key] = this.keyRing.readKeys();
      if (!key || key.id === usedKeyId) return;
      await this.store.put({
        tenant,
        name,
        ...encryptSecret({ tenant, name }, value, key),
        updatedAt: Date.now(),
      });
      usedKeyId = key.id;
    }
  }

  /**
   * Re-encrypts every secret with the key ring's first key, and returns the number of secrets. If one cannot be
   * decrypted, it throws before it changes any.
   */
  async reencryptAll(): Promise<number> {
    for (;;) {
      const records = await this.store.list();
      const keys = this.keyRing.readKeys();
      const stale = records
        .filter(({ keyId }) => keyId !== keys[0]?.id)
        .map((record) => ({ record, value: decryptSecret(record, keys) }));
      if (stale.length === 0 || !keys[0]) return records.length;
      for (const { record, value } of stale)
        await this.store.replaceCiphertext(record, encryptSecret(record, value, keys[0]));
    }
  }
}
