import { statSync } from 'node:fs';
import { InvalidArgumentError, Option } from 'commander';
import { DEFAULT_DATA_DIRECTORY } from '../app/settings.ts';
import { WarroomError } from '../errors.ts';
import { resolvePackageFile } from '../package.ts';
import { NAME_PATTERN, NAME_RULE } from '../policy/name-pattern.ts';
import { isRecord } from '../util/json-values.ts';
import { parseDuration, parseSize } from '../util/quantities.ts';

/** Reports invalid command-line arguments. The process exits with code 2. */
export class UsageError extends WarroomError {
  constructor(message: string) {
    super('usage', message);
  }
}

/** Creates a commander argument parser that fails with `hint` if `parse` returns `undefined`. */
export function createArgParser<T>(
  parse: (text: string) => T | undefined,
  hint: string,
): (text: string) => T {
  return (text) => {
    const value = parse(text);
    if (value === undefined) throw new InvalidArgumentError(hint);
    return value;
  };
}

export const parseNameArg = createArgParser(
  (text) => (NAME_PATTERN.test(text) ? text : undefined),
  `A name has ${NAME_RULE}.`,
);
export const parseDurationArg = createArgParser(
  (text) => parseDuration(text) || undefined,
  'Write a duration such as 30s, 1h or 7d.',
);
export const parseSizeArg = createArgParser(
  (text) => parseSize(text) || undefined,
  'Write a size such as 512Ki or 8Mi.',
);
export const parseCountArg = createArgParser(
  (text) => (/^[1-9]\d{0,8}$/.test(text) ? Number(text) : undefined),
  'Write a whole number, 1 or more.',
);
export const parsePortArg = createArgParser(
  (text) => (/^\d+$/.test(text) && Number(text) < 65_536 ? Number(text) : undefined),
  'Write a port, from 0 to 65535.',
);
export const parseBooleanArg = createArgParser(
  (text) => ({ true: true, false: false })[text],
  'Write true or false.',
);
export const parseUrlArg = createArgParser(
  (text) => (/^https?:$/.test(URL.parse(text)?.protocol ?? '') ? text : undefined),
  'Write a URL that starts with http:// or https://.',
);

/** Parses a duration for a timer. It is limited to one day, because a timer cannot be set for more than 24 days. */
export const parseIntervalArg = createArgParser((text) => {
  const ms = parseDuration(text);
  return ms !== undefined && ms <= 86_400_000 ? ms : undefined;
}, 'Write a duration of a day at most, such as 10s.');

const parseJsonObjectArg = createArgParser((text): Record<string, unknown> | undefined => {
  try {
    const value: unknown = JSON.parse(text);
    return isRecord(value) ? { ...value } : undefined;
  } catch {
    return undefined;
  }
}, 'Write a JSON object, such as \'{"path": "a.txt"}\'.');

/** Splits a comma-separated value, and appends it to the values of earlier occurrences of the flag. */
export function parseListArg(text: string, previous: string[] = []): string[] {
  return [
    ...previous,
    ...text
      .split(',')
      .map((item) => item.trim())
      .filter(Boolean),
  ];
}

/** Creates an option that can also be set by an environment variable: WARROOM_METRICS_PORT for `--metrics-port`. */
export function createEnvOption(flags: string, description: string): Option {
  const option = new Option(flags, description);
  return option.env(`WARROOM_${option.name().toUpperCase().replaceAll('-', '_')}`);
}

export const DEFAULT_POLICY_PATH = resolvePackageFile('policies/default.yaml');

export const createDataOption = () =>
  createEnvOption('--data <dir>', 'the directory for the store and the signing key').default(
    DEFAULT_DATA_DIRECTORY,
  );
export const createSigningKeyOption = () =>
  createEnvOption(
    '--signing-key <file>',
    'a P-256 private key in PEM (default: one that is created in --data)',
  );
export const createVaultKeyOption = () =>
  createEnvOption('--vault-key <file>', 'the vault’s keys (default: a file in --data)');
/**
 * Returns `policy.yaml` if the working directory has that file, and otherwise the default policy. A directory with that
 * name does not count, because it is a placeholder that "warroom stdio" created.
 */
export const findLocalOrDefaultPolicy = () =>
  statSync('policy.yaml', { throwIfNoEntry: false })?.isFile() ? 'policy.yaml' : DEFAULT_POLICY_PATH;
/**
 * Returns a hint if the default policy is in use although the working directory has a `policy.yaml`. `serve` loads that
 * file only if `--policy` names it, and `explain` does the same.
 */
export const getIgnoredPolicyHint = (policy: string) =>
  policy === DEFAULT_POLICY_PATH && findLocalOrDefaultPolicy() !== DEFAULT_POLICY_PATH
    ? 'This is the default policy. For the policy.yaml in this directory, add --policy policy.yaml.'
    : undefined;
export const createPolicyOption = () =>
  createEnvOption('--policy <path>', 'a policy file or directory').default(
    DEFAULT_POLICY_PATH,
    'the default policy',
  );
export const createArgsOption = () =>
  new Option('--args <json>', 'the tool’s arguments').argParser(parseJsonObjectArg).default({});
export const createUrlOption = () =>
  createEnvOption('--url <url>', 'the gateway, or a room’s MCP endpoint')
    .argParser(parseUrlArg)
    .default('http://127.0.0.1:8787');
export const createTokenOption = () =>
  createEnvOption('--token <jwt>', 'the token to call with')
    .argParser((text) => text.trim().replace(/^Bearer\s+/i, ''))
    .makeOptionMandatory();
