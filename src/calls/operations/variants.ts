import { posix } from 'node:path';
import { Refusal } from '../../errors.ts';
import type { BoundVariant, Invocation } from '../../policy/commands/bind-variants.ts';
import type { Container } from '../../rooms/containers/container.ts';
import { WORKSPACE_DIR } from '../../wire/requests.ts';

/**
 * Returns the first variant's invocation if it has no `when` condition, so that it runs whatever files the workspace
 * has.
 */
export function findUnconditionalInvocation(variants: BoundVariant[]): Invocation | undefined {
  return variants[0]?.when.length === 0 ? variants[0].invocation : undefined;
}

/**
 * Asks roomd for the first variant whose `when` file exists, and falls back to one without a condition. Throws a
 * `Refusal` if none applies.
 */
export async function chooseVariant(
  variants: BoundVariant[],
  container: Container,
  signal: AbortSignal,
): Promise<Invocation> {
  const options = variants.map(({ when }) => when);
  const { index } = await container.request('choose', { options }, signal, ({ reply }) => reply);
  const chosen = index === null ? variants.find(({ when }) => when.length === 0) : variants[index];
  if (chosen) return chosen.invocation;
  const files = options
    .flat()
    .map(
      ({ file, contains }) => posix.relative(WORKSPACE_DIR, file) + (contains ? ` with "${contains}"` : ''),
    );
  throw new Refusal(
    'not_found',
    `This tool needs one of these files, and the workspace has none: ${files.join(', ')}.`,
  );
}

/** Adds environment variables to every step. A step's own variables take precedence. */
export function withEnv(invocation: Invocation, env: Record<string, string>): Invocation {
  const nextSteps = invocation.nextSteps.map((step) => ({ ...step, env: { ...env, ...step.env } }));
  return { ...invocation, env: { ...env, ...invocation.env }, nextSteps };
}

/** Adds a webhook delivery's standard input and environment variables to every variant. */
export function withWebhookInput(
  variants: BoundVariant[],
  { stdin, env }: { stdin: Buffer | undefined; env: Record<string, string> },
): BoundVariant[] {
  return variants.map(({ when, invocation }) => ({
    when,
    invocation: { ...withEnv(invocation, env), stdin: stdin ?? invocation.stdin },
  }));
}
