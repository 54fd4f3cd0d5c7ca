import { existsSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { getErrorMessage, WarroomError } from '../../errors.ts';
import { decodeText } from '../../policy/files/yaml-source.ts';
import { VAULT_NAME_PATTERN } from '../../policy/references/reference-resolver.ts';
import { KeyRing } from '../../secrets/key-ring.ts';
import { Vault } from '../../secrets/vault.ts';
import { isPostgresUrl } from '../../store/drivers/postgres-url.ts';
import { Store } from '../../store/store.ts';
import { MIN_SECRET_LENGTH } from '../../wire/redaction.ts';
import { ensureDataDirectory, resolveStoreLocation, resolveVaultKeyPath } from '../data-directory.ts';
import { UsageError } from '../options.ts';

const MAX_SECRET_BYTES = 64 * 1024;

export interface SecretOptions {
  tenant?: string;
  data: string;
  database?: string;
  vaultKey?: string;
  keepKey?: boolean;
}

/** Opens the store and runs `work`. Retries if the SQLite file is locked, as a running gateway locks it briefly. */
async function withStore<T>(options: SecretOptions, work: (store: Store) => Promise<T>): Promise<T> {
  const location = resolveStoreLocation(options);
  for (let attempt = 1; ; attempt++) {
    let store: Store | undefined;
    try {
      store = await Store.open(location);
      return await work(store);
    } catch (error) {
      if (attempt === 50 || !getErrorMessage(error).includes('locked')) throw error;
      await sleep(100);
    } finally {
      await store?.close();
    }
  }
}

function assertStoreExists(options: SecretOptions): void {
  const location = resolveStoreLocation(options);
  if (!isPostgresUrl(location) && !existsSync(location))
    throw new WarroomError(
      'not_found',
      `There is no store at ${location}. Pass the same --data as the gateway.`,
    );
}

async function readSecretValue(valueArgument: string | undefined): Promise<string> {
  if (valueArgument === undefined && process.stdin.isTTY)
    console.error('Type the value, and then Enter and Ctrl-D.');
  const value = valueArgument ?? decodeText('The value', await buffer(process.stdin)).replace(/\n$/, '');
  if (value === '' || Buffer.byteLength(value) > MAX_SECRET_BYTES)
    throw new UsageError('A secret must be between 1 byte and 64 KiB.');
  if (value.length < MIN_SECRET_LENGTH)
    console.error(`warroom: a value of under ${MIN_SECRET_LENGTH} characters is not redacted.`);
  return value;
}

export async function runSecretSetCommand(
  name: string,
  valueArgument: string | undefined,
  options: SecretOptions,
): Promise<void> {
  if (!VAULT_NAME_PATTERN.test(name))
    throw new UsageError('A secret’s name has two parts, as in github/token.');
  const value = await readSecretValue(valueArgument);
  const keyRing = new KeyRing(resolveVaultKeyPath(options));
  if (options.vaultKey === undefined || options.database === undefined) ensureDataDirectory(options.data);
  await withStore(options, async ({ secrets }) => {
    // Create a key only if the vault is empty. Otherwise, a new key would conceal that the right one is missing.
    if (options.vaultKey === undefined && (await secrets.list()).length === 0) keyRing.createIfMissing();
    await new Vault(secrets, keyRing).set(options.tenant ?? '', name, value);
  });
  console.error(`Set ${name} for ${options.tenant}.`);
}

export async function runSecretListCommand(options: SecretOptions): Promise<void> {
  assertStoreExists(options);
  for (const { tenant, name, updatedAt } of await withStore(options, ({ secrets }) =>
    secrets.list(options.tenant),
  ))
    console.log([tenant, name, new Date(updatedAt).toISOString()].join('\t'));
}

export async function runSecretRemoveCommand(name: string, options: SecretOptions): Promise<void> {
  assertStoreExists(options);
  if (!(await withStore(options, ({ secrets }) => secrets.remove(options.tenant ?? '', name))))
    throw new WarroomError('not_found', `${options.tenant} has no secret ${name}.`);
}

/**
 * Encrypts every secret with a new key. It is safe to interrupt at any point, because the old keys stay in the key file
 * until no secret needs them.
 */
export async function runSecretRotateCommand(options: SecretOptions): Promise<void> {
  assertStoreExists(options);
  const keyRing = new KeyRing(resolveVaultKeyPath(options));
  // Fail before changing anything if the key file cannot be read.
  keyRing.readKeys();
  if (!options.keepKey) keyRing.addKey();
  const count = await withStore(options, ({ secrets }) => new Vault(secrets, keyRing).reencryptAll());
  if (!options.keepKey) keyRing.dropOldKeys();
  console.error(`${count} secrets are sealed with the first key of ${keyRing.file}.`);
}
