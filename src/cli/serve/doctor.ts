import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import type { ServeOptions } from '../../app/settings.ts';
import { EmbeddedIssuer } from '../../auth/embedded-issuer.ts';
import { fetchIssuerKeys } from '../../auth/oidc-discovery.ts';
import { getErrorMessage } from '../../errors.ts';
import { loadPolicy } from '../../policy/load-policy.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { formatProblem } from '../../policy/problems.ts';
import { listSandboxesInUse } from '../../policy/sandboxes/resolve-sandbox.ts';
import { describePostgresUrl, isPostgresUrl } from '../../store/drivers/postgres-url.ts';
import { Store } from '../../store/store.ts';
import { resolveSigningKeyPath, resolveStoreLocation } from '../data-directory.ts';
import { checkEngine, type Diagnosis } from './doctor-engine.ts';
import { DEFAULT_POLICY_PATH, findLocalOrDefaultPolicy } from '../options.ts';

/** Throws unless the file can be written or created. */
function assertWritable(file: string): void {
  let path = file;
  while (!existsSync(path)) path = dirname(path);
  if (path !== file && !statSync(path).isDirectory()) throw new Error(`${path} is not a directory`);
  accessSync(path, constants.W_OK);
}

async function checkStore(options: ServeOptions): Promise<Diagnosis> {
  const storeLocation = resolveStoreLocation(options);
  const fix = isPostgresUrl(storeLocation)
    ? 'Start PostgreSQL, or fix --database.'
    : 'Give another --data, or restore a backup.';
  try {
    if (!isPostgresUrl(storeLocation)) assertWritable(storeLocation);
    const name = isPostgresUrl(storeLocation) ? describePostgresUrl(storeLocation) : storeLocation;
    const state =
      isPostgresUrl(storeLocation) || existsSync(storeLocation)
        ? await Store.describeState(storeLocation)
        : 'is created at the first start';
    return { check: 'store', status: 'ok', text: `${name} ${state}` };
  } catch (error) {
    return { check: 'store', status: 'failed', text: getErrorMessage(error), fix };
  }
}

async function checkKeys(options: ServeOptions): Promise<Diagnosis> {
  const { issuer, jwksUrl, signingKey } = options;
  const file = resolveSigningKeyPath(options);
  const ok = (text: string): Diagnosis => ({ check: 'keys', status: 'ok', text });
  try {
    if (issuer) return ok(`${issuer} gives ${(await fetchIssuerKeys({ issuer, jwksUrl })).keys.length} keys`);
    if (!existsSync(file)) {
      if (signingKey) throw new Error(`There is no signing key at ${file}.`);
      assertWritable(file);
      return ok(`${file} is created at the first start`);
    }
    EmbeddedIssuer.open(file);
    if (process.platform === 'win32' || !(statSync(file).mode & 0o007)) return ok(file);
    return {
      check: 'keys',
      status: 'warning',
      text: `Every user can read ${file}, and can therefore create tokens.`,
      fix: `chmod 600 ${file}`,
    };
  } catch (error) {
    const fix = issuer
      ? 'Fix --issuer, or pass --jwks-url.'
      : 'Restore the key. Or remove it, and hand out new tokens.';
    return { check: 'keys', status: 'failed', text: getErrorMessage(error), fix };
  }
}

async function checkPolicy(path: string): Promise<{ diagnosis: Diagnosis; sandboxes: Sandbox[] }> {
  const fix = `Each line says what to change. "warroom check ${path}" shows them again.`;
  try {
    const { policies, warnings } = await loadPolicy(path, process.env);
    const sandboxes = [policies.base, ...policies.layers.values()].flatMap(listSandboxesInUse);
    if (warnings.length === 0) return { diagnosis: { check: 'policy', status: 'ok', text: path }, sandboxes };
    return {
      diagnosis: { check: 'policy', status: 'warning', text: warnings.map(formatProblem).join('\n'), fix },
      sandboxes,
    };
  } catch (error) {
    return {
      diagnosis: { check: 'policy', status: 'failed', text: getErrorMessage(error), fix },
      sandboxes: [],
    };
  }
}

/**
 * Runs `warroom doctor`, which checks everything that `serve` needs with these settings. It pulls no image, and
 * creates no key or store.
 */
export async function doctor(options: ServeOptions): Promise<void> {
  const print = ({ check, status, text, fix }: Diagnosis) => {
    console.log(
      `${status.padEnd(8)}${check.padEnd(9)}${[text, ...(fix ? [`Fix: ${fix}`] : [])].join('\n').replaceAll('\n', `\n${' '.repeat(17)}`)}`,
    );
    if (status === 'failed') process.exitCode = 1;
  };
  const { diagnosis, sandboxes } = await checkPolicy(
    options.policy === DEFAULT_POLICY_PATH ? findLocalOrDefaultPolicy() : options.policy,
  );
  for (const each of [diagnosis, await checkStore(options), await checkKeys(options)]) print(each);
  for await (const each of checkEngine(options, sandboxes)) print(each);
}
