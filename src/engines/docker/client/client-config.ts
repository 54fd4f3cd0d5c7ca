import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { z } from 'zod';
import { getErrorMessage, WarroomError } from '../../../errors.ts';
import type { Environment } from '../../../policy/references/environment.ts';

const loginSchema = z.object({ auth: z.string().optional(), identitytoken: z.string().optional() });

const clientConfigSchema = z.object({
  currentContext: z.string().optional(),
  auths: z.record(z.string(), loginSchema).optional(),
  credsStore: z.string().optional(),
  credHelpers: z.record(z.string(), z.string()).optional(),
});

export function getDockerConfigDirectory(env: Environment): string {
  return env.DOCKER_CONFIG || join(env.HOME || homedir(), '.docker');
}

/** Reads and validates one of the `docker` client's JSON files. */
export function readClientJsonFile<T>(file: string, schema: z.ZodType<T>): T {
  try {
    return schema.parse(
      JSON.parse(
        readFileSync(file, 'utf8')
          .replace(/^\uFEFF/, '')
          .trim() || '{}',
      ),
    );
  } catch (cause) {
    // A parser's message is not shown, because it could quote the file, which contains credentials.
    const reason =
      cause instanceof SyntaxError || cause instanceof z.ZodError
        ? 'it is malformed'
        : getErrorMessage(cause);
    throw new WarroomError('invalid_settings', `Cannot read Docker’s ${file}: ${reason}.`);
  }
}

/** Reads the `docker` client's config.json. Returns an empty object if the file does not exist. */
export function readClientConfig(env: Environment): z.infer<typeof clientConfigSchema> {
  const file = join(getDockerConfigDirectory(env), 'config.json');
  return existsSync(file) ? readClientJsonFile(file, clientConfigSchema) : {};
}
