/**
 * A fingerprint identifies the containers that can serve a sandbox: sandboxes with the same fingerprint share warm
 * containers, and share a container within a room. Its format is `[SPACES@]SETTINGS[+WORKSPACE_MODE]`, where the first
 * two parts are hashes and the last is present only if the sandbox has a network. It is stored in a container's label.
 */
import { createHash } from 'node:crypto';
import { ROOMD_REVISION } from '../../wire/revision.ts';
import type { Sandbox } from '../policy.ts';

/** How a container with a network mounts the workspace. The egress proxy refuses a push from a read-only one. */
export type EgressMode = Sandbox['workspace'];

/** Every key of a sandbox is hashed, including one that is added later, except for these. */
const EXCLUDED_KEYS = new Set<string>([
  // Hashed only if the sandbox has a network.
  'name',
  // Its rules are looked up by the sandbox's name for each connection, so they can change while a container runs.
  'network',
  // The image's tag is already a hash of the recipe.
  'recipe',
  // They have a hash of their own.
  'spaces',
  // The size of the pool does not affect a container.
  'warm',
] satisfies (keyof Sandbox)[]);

/** Running containers have fingerprints that were hashed in this order. Any other key follows, in alphabetical order. */
const KEY_ORDER = ['image', 'cpus', 'memory', 'pids', 'disk', 'tmp', 'workspace', 'runtime'];

const cache = new WeakMap<Sandbox, string>();

/** Returns the first `length` hex digits of the SHA-256 of a value's JSON. Maps and sets are hashed by their entries. */
export function hashJson(value: unknown, length: number): string {
  const json = JSON.stringify(value, (_, item: unknown) =>
    item instanceof Map || item instanceof Set ? [...item] : item,
  );
  return createHash('sha256').update(json).digest('hex').slice(0, length);
}

/** Returns a sandbox's fingerprint. A key that is `undefined` has no effect, so an optional new key keeps existing fingerprints. */
export function sandboxFingerprint(sandbox: Sandbox): string {
  const fingerprint = cache.get(sandbox) ?? computeFingerprint(sandbox);
  cache.set(sandbox, fingerprint);
  return fingerprint;
}

function computeFingerprint(sandbox: Sandbox): string {
  const { name, network, spaces, workspace } = sandbox;
  const values = new Map<string, unknown>(Object.entries(sandbox));
  const keys = new Set([...KEY_ORDER, ...[...values.keys()].sort()]);
  const hashed = [...keys]
    .filter((key) => !EXCLUDED_KEYS.has(key))
    .map((key) => [key, values.get(key)] as const);
  const settings = { name: network && name, ...Object.fromEntries(hashed), ROOMD_REVISION };
  return `${spaces ? `${hashJson(spaces, 32)}@` : ''}${hashJson(settings, 16)}${network ? `+${workspace}` : ''}`;
}

/** Returns the fingerprint that the same sandbox has without a caller's spaces. */
export function withoutSpaces(fingerprint: string): string {
  return fingerprint.slice(fingerprint.indexOf('@') + 1);
}

/** Returns `undefined` if the fingerprint is that of a sandbox without a network. */
export function parseEgressMode(fingerprint: string): EgressMode | undefined {
  // The cast is safe: `computeFingerprint` wrote it.
  return fingerprint.split('+')[1] as EgressMode | undefined;
}
