/** Finds the paths that a caller probably meant by one that does not exist. It never looks outside the workspace. */
import { readdirSync } from 'node:fs';
import { parse, relative } from 'node:path';
import { distance } from 'fastest-levenshtein';
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import { walkWorkspace } from './browse.ts';
import { lstatIfExists, resolveInWorkspace } from './paths.ts';

const MAX_SUGGESTIONS = 3;
/** These bound the search for a file in other directories, during which roomd answers no other request. */
const MAX_VISITED_ENTRIES = 5000;
const SEARCH_TIMEOUT_MS = 1000;

/** Removes the differences that are hard to see: case, Unicode form, accents, kinds of quotes, and outer spaces. */
function foldName(name: string): string {
  return name
    .normalize('NFKD')
    .replace(/[\u0300-\u036F\p{Cf}]/gu, '')
    .replace(/[‘’]/g, "'")
    .toLowerCase()
    .trim();
}

const sortCharacters = (text: string) => [...text].sort().join('');

/** Returns how much two folded names differ, or `Infinity` if one is not a likely mistake for the other. */
function measureDifference(wanted: string, name: string): number {
  const maxEdits = Math.min(2, Math.floor(wanted.length / 3));
  const edits = Math.abs(wanted.length - name.length) > maxEdits ? Infinity : distance(wanted, name);
  const isTransposition = edits === 2 && sortCharacters(wanted) === sortCharacters(name);
  if (isTransposition) return 1;
  if (edits <= maxEdits) return edits;
  // A wrong or missing extension ranks below any typo.
  return parse(wanted).name === parse(name).name ? 3 : Infinity;
}

/** Returns whether `path` leads to an entry inside the workspace. */
function exists(path: string, from: string): boolean {
  try {
    return lstatIfExists(resolveInWorkspace(path, { from })) !== undefined;
  } catch {
    return false;
  }
}

/** Replaces each missing name by the closest one in its directory. Returns `undefined` if one has no close name. */
function repairPath(names: string[], from: string): { path: string; difference: number } | undefined {
  const repaired: string[] = [];
  let [directory, totalDifference] = [from, 0];
  for (const wanted of names) {
    const folded = foldName(wanted);
    const best = exists(wanted, directory)
      ? { name: wanted, difference: 0 }
      : readdirSync(directory)
          .map((name) => ({ name, difference: measureDifference(folded, foldName(name)) }))
          .filter(({ difference }) => difference < Infinity)
          .sort((a, b) => a.difference - b.difference)
          .find(({ name }) => exists(name, directory));
    if (!best) return undefined;
    repaired.push(best.name);
    directory = resolveInWorkspace(best.name, { from: directory });
    totalDifference += best.difference;
  }
  return { path: repaired.join('/') || '.', difference: totalDifference };
}

/** Returns the paths that end in the same name. Those that share more directory names come first. */
function findInOtherDirectories(names: string[], from: string): string[] {
  const foldedNames = names.map(foldName);
  const deadline = performance.now() + SEARCH_TIMEOUT_MS;
  const found: { path: string; sharedNames: number }[] = [];
  let visitedCount = 0;
  for (const entry of walkWorkspace(from, ({ isIgnored }) => !isIgnored)) {
    if (++visitedCount > MAX_VISITED_ENTRIES || performance.now() > deadline) break;
    if (foldName(entry.names.at(-1) ?? '') !== foldedNames.at(-1)) continue;
    const path = relative(from, `${WORKSPACE_DIR}/${entry.path}`);
    const sharedNames = entry.names.filter((name) => foldedNames.includes(foldName(name))).length;
    if (exists(path, from)) found.push({ path, sharedNames });
  }
  return found.sort((a, b) => b.sharedNames - a.sharedNames).map(({ path }) => path);
}

/** Returns the result of `work`, or `undefined` if it fails. A failed suggestion must not hide the original error. */
function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/** Returns ` Did you mean "x"?`, with paths relative to `from`, or an empty string if no path is close to `path`. */
export function suggestPath(path: string, from = WORKSPACE_DIR): string {
  if (exists(path, from)) return '';
  const names = (path.startsWith('/') ? relative(from, path) : path)
    .split(/[/\\]/)
    .filter((name) => name !== '' && name !== '.');
  const repaired = attempt(() => repairPath(names, from));
  const others = repaired?.difference === 0 ? [] : attempt(() => findInOtherDirectories(names, from));
  const suggestions = [...new Set([...(repaired ? [repaired.path] : []), ...(others ?? [])])]
    .slice(0, MAX_SUGGESTIONS)
    .map((suggestion) => JSON.stringify(suggestion));
  return suggestions.length > 0 ? ` Did you mean ${suggestions.join(' or ')}?` : '';
}
