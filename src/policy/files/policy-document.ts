import type { z } from 'zod';
import { isRecord } from '../../util/json-values.ts';
import type { Skill } from '../policy.ts';
import { type UnlocatedProblem, PolicyError } from '../problems.ts';
import { type PolicyFile, policySchema } from '../schema/policy-file.ts';
import { parseYamlSource, type YamlSource } from './yaml-source.ts';

/** One policy file that has passed schema validation. */
export interface PolicyDocument {
  file: string;
  value: PolicyFile & { skills?: Record<string, Skill> };
  /** True for a role directory. An error in it disables only that role, and the rest of the policy still loads. */
  isRoleDirectory?: boolean;
  /** True if another file of the same layer may replace this one's entries. */
  isOverridable?: boolean;
  locate: YamlSource['locate'];
  /** The contents of the `file` that a prompt or a resource names, keyed by its entry in `value`. */
  fileContents: Map<object, Buffer>;
}

/** Parses and validates a policy file, or throws a `PolicyError`. Only the policy's main file needs a `version`. */
export function parsePolicyDocument(file: string, bytes: Buffer, isMainFile: boolean): PolicyDocument {
  const { value, locate } = parseYamlSource(file, bytes);
  const parsed = policySchema.safeParse(value ?? {}, { error: formatIssueMessage });
  const problems = parsed.error?.issues.flatMap(convertIssue) ?? [];
  if (isMainFile && isRecord(value ?? {}) && !Object.hasOwn(value ?? {}, 'version'))
    problems.push({ severity: 'error', yamlPath: ['version'], message: 'A policy needs "version: 1".' });
  if (!parsed.data || problems.length > 0) throw new PolicyError(problems.slice(0, 200).map(locate));
  return { file, value: parsed.data, locate, fileContents: new Map() };
}

const TYPE_DESCRIPTIONS: Record<string, string> = {
  object: 'a mapping of keys',
  record: 'a mapping of names',
  array: 'a list, such as [a, b]',
  string: 'text, in quotes if it looks like a number',
  int: 'a whole number',
  number: 'a number, without quotes',
  boolean: 'true or false',
};

/** Returns the message that a policy's author sees for a zod issue, or `undefined` to keep zod's own message. */
export function formatIssueMessage(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return 'This key is required. Add it.';
  if (issue.input === null) return 'This needs a value.';
  switch (issue.code) {
    case 'invalid_type':
      return `Write ${TYPE_DESCRIPTIONS[issue.expected] ?? issue.expected}.`;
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

/** Converts a zod issue into problems: one for each unknown key, and otherwise just one. */
export function convertIssue(issue: z.core.$ZodIssue): UnlocatedProblem[] {
  const { path, message } = issue;
  if (issue.code !== 'unrecognized_keys') {
    return [{ severity: 'error', yamlPath: path, message, atKey: issue.code === 'invalid_key' }];
  }
  const lines = message.split('\n');
  return issue.keys.map((key, index) => ({
    severity: 'error',
    yamlPath: [...path, key],
    message: lines[index] ?? message,
    atKey: true,
  }));
}
