import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import type { ServeOptions } from '../app/settings.ts';
import { EmbeddedIssuer } from '../auth/embedded-issuer.ts';
import { fetchIssuerKeys } from '../auth/discovery.ts';
import { messageOf } from '../errors.ts';
import { loadPolicy } from '../policy/load.ts';
import type { Sandbox } from '../policy/policy.ts';
import { formatProblem } from '../policy/problems.ts';
import { sandboxesInUse } from '../policy/sandbox.ts';
import { describePostgres, isPostgresUrl } from '../store/place.ts';
import { Store } from '../store/store.ts';
import { keyFile, storePlace } from './data-folder.ts';
import { checkEngine, type Diagnosis } from './doctor-engine.ts';
import { DEFAULT_POLICY, policyHere } from './options.ts';

/** Throws unless the file can be written or created. */
function assertWritable(file: string): void {
  let path = file;
  while (!existsSync(path)) path = dirname(path);
  if (path !== file && !statSync(path).isDirectory()) throw new Error(`${path} is not a directory`);
  accessSync(path, constants.W_OK);
}

async function checkStore(options: ServeOptions): Promise<Diagnosis> {
  const place = storePlace(options);
  const mend = isPostgresUrl(place)
    ? 'Start PostgreSQL, or fix --database.'
    : 'Give another --data, or restore a backup.';
  try {
    if (!isPostgresUrl(place)) assertWritable(place);
    const name = isPostgresUrl(place) ? describePostgres(place) : place;
    const state =
      isPostgresUrl(place) || existsSync(place)
        ? await Store.examine(place)
        : 'is created at the first start';
    return { check: 'store', verdict: 'ok', text: `${name} ${state}` };
  } catch (error) {
    return { check: 'store', verdict: 'failed', text: messageOf(error), mend };
  }
}

async function checkKeys(options: ServeOptions): Promise<Diagnosis> {
  const { issuer, jwksUrl, signingKey } = options;
  const file = keyFile(options);
  const ok = (text: string): Diagnosis => ({ check: 'keys', verdict: 'ok', text });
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
      verdict: 'warning',
      text: `Every user can read ${file}, and can therefore create tokens.`,
      mend: `chmod 600 ${file}`,
    };
  } catch (error) {
    const mend = issuer
      ? 'Fix --issuer, or pass --jwks-url.'
      : 'Restore the key. Or remove it, and hand out new tokens.';
    return { check: 'keys', verdict: 'failed', text: messageOf(error), mend };
  }
}

async function checkPolicy(path: string): Promise<{ diagnosis: Diagnosis; sandboxes: Sandbox[] }> {
  const mend = `Each line says what to change. "warroom check ${path}" shows them again.`;
  try {
    const { policies, warnings } = await loadPolicy(path, process.env);
    const sandboxes = [policies.base, ...policies.layers.values()].flatMap(sandboxesInUse);
    if (warnings.length === 0)
      return { diagnosis: { check: 'policy', verdict: 'ok', text: path }, sandboxes };
    return {
      diagnosis: { check: 'policy', verdict: 'warning', text: warnings.map(formatProblem).join('\n'), mend },
      sandboxes,
    };
  } catch (error) {
    return { diagnosis: { check: 'policy', verdict: 'failed', text: messageOf(error), mend }, sandboxes: [] };
  }
}

/**
 * Runs `warroom doctor`, which checks everything that `serve` needs with these settings. It pulls no image, and
 * creates no key or store.
 */
export async function doctor(options: ServeOptions): Promise<void> {
  const print = ({ check, verdict, text, mend }: Diagnosis) => {
    console.log(
      `${verdict.padEnd(8)}${check.padEnd(9)}${[text, ...(mend ? [`Fix: ${mend}`] : [])].join('\n').replaceAll('\n', `\n${' '.repeat(17)}`)}`,
    );
    if (verdict === 'failed') process.exitCode = 1;
  };
  const { diagnosis, sandboxes } = await checkPolicy(
    options.policy === DEFAULT_POLICY ? policyHere() : options.policy,
  );
  for (const each of [diagnosis, await checkStore(options), await checkKeys(options)]) print(each);
  for await (const each of checkEngine(options, sandboxes)) print(each);
}
