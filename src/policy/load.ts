import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { z } from 'zod';
import { codeOf, messageOf, WarroomError } from '../errors.ts';
import { compile } from './compile.ts';
import type { Environment } from './environment.ts';
import type { Policy } from './policy.ts';
import { type Finding, PolicyError, type Problem, Report } from './problems.ts';
import { formatSize, MIB } from './quantities.ts';
import { policySchema } from './schema.ts';
import { readSource } from './source.ts';

const MAX_BYTES = 4 * MIB;

export interface LoadedPolicy {
  policy: Policy;
  warnings: Problem[];
}

/** Loads a policy file, or a folder's `policy.yaml`. */
export function loadPolicy(path: string, environment: Environment): LoadedPolicy {
  let file = path;
  let bytes: Buffer;
  try {
    if (statSync(path).isDirectory()) file = join(path, 'policy.yaml');
    if (statSync(file).size > MAX_BYTES) throw new Error(`it is larger than ${formatSize(MAX_BYTES)}`);
    bytes = readFileSync(file);
  } catch (cause) {
    const why = codeOf(cause) === 'ENOENT' ? 'there is no such file' : messageOf(cause);
    throw new WarroomError('invalid_policy', `Cannot read the policy ${file}: ${why}.`, { cause });
  }
  return parsePolicy(file, bytes, environment);
}

export function parsePolicy(file: string, bytes: Buffer, environment: Environment): LoadedPolicy {
  const source = readSource(file, bytes);
  const parsed = policySchema.safeParse(source.value ?? {}, { error: wording });
  const report = new Report(parsed.error?.issues.flatMap(findingsOf));
  const policy = parsed.data && compile(parsed.data, environment, report);
  const problems = report.findings
    .map((finding) => source.locate(finding))
    .sort((a, b) => a.line - b.line || a.column - b.column);
  if (!policy || problems.some(({ severity }) => severity === 'error')) throw new PolicyError(problems);
  return { policy, warnings: problems };
}

const KINDS: Record<string, string> = {
  object: 'a mapping of keys',
  record: 'a mapping of names',
  array: 'a list, such as [a, b]',
  string: 'text, in quotes if it looks like a number',
  int: 'a whole number',
  number: 'a number, without quotes',
  boolean: 'true or false',
};

function wording(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return 'This key is required. Add it.';
  if (issue.input === null) return 'This needs a value.';
  switch (issue.code) {
    case 'invalid_type':
      return `Write ${KINDS[issue.expected] ?? issue.expected}.`;
    case 'invalid_value':
      return `Write one of: ${issue.values.map(String).join(', ')}.`;
    case 'too_small':
      return issue.origin === 'number' ? `Write ${issue.minimum} or more.` : 'This may not be empty.';
    case 'too_big':
      return issue.origin === 'array' ? `List ${issue.maximum} at most.` : `Write ${issue.maximum} or less.`;
    default:
      return undefined;
  }
}

function findingsOf(issue: z.core.$ZodIssue): Finding[] {
  const { path, message } = issue;
  if (issue.code !== 'unrecognized_keys') {
    return [{ severity: 'error', place: path, message, atKey: issue.code === 'invalid_key' }];
  }
  const lines = message.split('\n');
  return issue.keys.map((key, index) => ({
    severity: 'error',
    place: [...path, key],
    message: lines[index] ?? message,
    atKey: true,
  }));
}
