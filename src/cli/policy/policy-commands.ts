import { readFileSync, statSync } from 'node:fs';
import { dirname, relative, resolve, sep } from 'node:path';
import { stringify } from 'yaml';
import { WarroomError } from '../../errors.ts';
import { isImportableConfig } from '../../importers/import-config.ts';
import { resolvePackageFile } from '../../package.ts';
import { PLACEHOLDER_ENVIRONMENT } from '../../policy/references/environment.ts';
import { PolicyReader } from '../../policy/files/policy-reader.ts';
import { loadPolicy } from '../../policy/load-policy.ts';
import { formatProblem } from '../../policy/problems.ts';
import { buildPolicyJsonSchema } from '../../policy/schema/json-schema.ts';
import { findLocalOrDefaultPolicy } from '../options.ts';
import { isUtf8Text } from '../../util/mime-type.ts';

/** The limit on the total size of the files in a ConfigMap. */
const MAX_CONFIG_MAP_BYTES = 1_000_000;

/** Runs `warroom check`: loads a policy, and prints its problems and a summary. */
export async function runCheckCommand(
  pathArgument: string | undefined,
  { strict }: { strict?: boolean },
): Promise<void> {
  const path = pathArgument ?? process.env.WARROOM_POLICY ?? findLocalOrDefaultPolicy();
  const { policies, warnings, risks, notes } = await loadPolicy(path, process.env).catch((error: unknown) => {
    if (statSync(path, { throwIfNoEntry: false })?.isFile() && isImportableConfig(path))
      console.error(
        `${path} looks like another program’s configuration. "warroom import" converts it to a policy.`,
      );
    throw error;
  });
  for (const warning of [...warnings, ...risks, ...notes]) console.error(formatProblem(warning));
  if (warnings.some(({ severity }) => severity === 'error'))
    throw new WarroomError(
      'invalid_policy',
      `${path} loads, but without the parts that have the errors above.`,
    );
  const { commands, roles } = policies.base;
  const layers = policies.layers.size > 0 ? ` Layers: ${policies.layers.size}.` : '';
  console.log(
    `${path} is valid. Tools: ${commands.size}. Roles: ${[...roles.keys()].join(', ') || 'none'}.${layers}`,
  );
  if (strict && warnings.length + risks.length > 0) process.exitCode = 1;
}

export function printSchema(): void {
  console.log(JSON.stringify(buildPolicyJsonSchema(), null, 2));
}

/** Prints every file that a policy reads, as values of the Helm chart. */
export async function printHelmValues(path: string): Promise<void> {
  const reader = new PolicyReader();
  await loadPolicy(path, PLACEHOLDER_ENVIRONMENT, reader);
  const isDirectory = statSync(path).isDirectory();
  const root = resolve(isDirectory ? path : dirname(path));
  const values: Record<'files' | 'binaryFiles', Record<string, string>> = { files: {}, binaryFiles: {} };
  let totalBytes = 0;
  for (const file of reader.files) {
    const name =
      !isDirectory && file === resolve(path) ? 'policy.yaml' : relative(root, file).replaceAll(sep, '/');
    if (name.startsWith('../') && file.startsWith(resolvePackageFile('policies/'))) continue;
    if (name.startsWith('../'))
      throw new WarroomError('invalid_policy', `${file} lies outside ${root}. Move it inside.`);
    const bytes = readFileSync(file);
    if (isUtf8Text(bytes)) values.files[name] = bytes.toString();
    else values.binaryFiles[name] = bytes.toString('base64');
    totalBytes += bytes.length;
    if (totalBytes > MAX_CONFIG_MAP_BYTES)
      throw new WarroomError(
        'invalid_policy',
        'The policy is larger than the 1 MB of a ConfigMap. Mount it as a volume.',
      );
  }
  process.stdout.write(stringify({ policy: values }, { version: '1.1', lineWidth: 0 }));
}
