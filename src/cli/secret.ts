import { existsSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, WarroomError } from '../errors.ts';
import { decodeText } from '../policy/files/source.ts';
import { VAULT_NAME } from '../policy/references.ts';
import { KeyRing } from '../secrets/key-ring.ts';
import { Vault } from '../secrets/vault.ts';
import { isPostgresUrl } from '../store/place.ts';
import { Store } from '../store/store.ts';
import { SHORTEST_SECRET } from '../wire/mask.ts';
import { ensureDataFolder, storePlace, vaultKeyFile } from './data-folder.ts';
import { UsageError } from './options.ts';

const MAX_BYTES = 64 * 1024;

export interface SecretOptions {
  tenant?: string;
  data: string;
  database?: string;
  vaultKey?: string;
  keepKey?: boolean;
}

/** Opens the store and runs `work`. Retries if the SQLite file is locked, as a running gateway locks it briefly. */
async function withStore<T>(options: SecretOptions, work: (store: Store) => Promise<T>): Promise<T> {
  const place = storePlace(options);
  for (let attempt = 1; ; attempt++) {
    let store: Store | undefined;
    try {
      store = await Store.open(place);
      return await work(store);
    } catch (error) {
      if (attempt === 50 || !messageOf(error).includes('locked')) throw error;
      await sleep(100);
    } finally {
      await store?.close();
    }
  }
}

function assertStore(options: SecretOptions): void {
  const place = storePlace(options);
  if (!isPostgresUrl(place) && !existsSync(place))
    throw new WarroomError(
      'not_found',
      `There is no store at ${place}. Pass the same --data as the gateway.`,
    );
}

async function valueOf(given: string | undefined): Promise<string> {
  if (given === undefined && process.stdin.isTTY) console.error('Type the value, and then Enter and Ctrl-D.');
  const value = given ?? decodeText('The value', await buffer(process.stdin)).replace(/\n$/, '');
  if (value === '' || Buffer.byteLength(value) > MAX_BYTES)
    throw new UsageError('A secret must be between 1 byte and 64 KiB.');
  if (value.length < SHORTEST_SECRET)
    console.error(`warroom: a value of under ${SHORTEST_SECRET} characters is not redacted.`);
  return value;
}

export async function setSecret(
  name: string,
  given: string | undefined,
  options: SecretOptions,
): Promise<void> {
  if (!VAULT_NAME.test(name)) throw new UsageError('A secret’s name has two parts, as in github/token.');
  const value = await valueOf(given);
  const ring = new KeyRing(vaultKeyFile(options));
  if (options.vaultKey === undefined || options.database === undefined) ensureDataFolder(options.data);
  await withStore(options, async ({ secrets }) => {
    // Create a key only if the vault is empty. Otherwise, a new key would conceal that the right one is missing.
    if (options.vaultKey === undefined && (await secrets.all()).length === 0) ring.ensure();
    await new Vault(secrets, ring).set(options.tenant ?? '', name, value);
  });
  console.error(`Set ${name} for ${options.tenant}.`);
}

export async function listSecrets(options: SecretOptions): Promise<void> {
  assertStore(options);
  for (const { tenant, name, updatedAt } of await withStore(options, ({ secrets }) =>
    secrets.all(options.tenant),
  ))
    console.log([tenant, name, new Date(updatedAt).toISOString()].join('\t'));
}

export async function removeSecret(name: string, options: SecretOptions): Promise<void> {
  assertStore(options);
  if (!(await withStore(options, ({ secrets }) => secrets.remove(options.tenant ?? '', name))))
    throw new WarroomError('not_found', `${options.tenant} has no secret ${name}.`);
}

/**
 * Encrypts every secret with a new key. It is safe to interrupt at any point, because the old keys stay in the key file
 * until no secret needs them.
 */
export async function rotateKey(options: SecretOptions): Promise<void> {
  assertStore(options);
  const ring = new KeyRing(vaultKeyFile(options));
  // Fail before changing anything if the key file cannot be read.
  ring.all();
  if (!options.keepKey) ring.addKey();
  const count = await withStore(options, ({ secrets }) => new Vault(secrets, ring).reseal());
  if (!options.keepKey) ring.dropOldKeys();
  console.error(`${count} secrets are sealed with the first key of ${ring.file}.`);
}
