/** Decides which paths git ignores. A path is given as `names`, its segments from the root of the workspace. */
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import { stripByteOrderMark } from '../../wire/text-encoding.ts';
import {
  type GitRepository,
  MAX_RULE_FILE_BYTES,
  openRepository,
  readOptionalFile,
} from './git-repository.ts';
import { compileGlob, type Glob } from './glob.ts';

const MAX_PATTERN_LENGTH = 1024;
/** The most bytes of rules that apply in one directory. A file that would exceed this is not used. */
const MAX_SCOPE_BYTES = MAX_RULE_FILE_BYTES;

/** The rules for the entries of one directory. */
export interface IgnoreScope {
  isIgnored(names: string[], isDirectory: boolean): boolean;
  /** Returns the scope of a subdirectory. */
  enter(names: string[]): IgnoreScope;
}

export const IGNORE_NOTHING: IgnoreScope = { isIgnored: () => false, enter: () => IGNORE_NOTHING };
export const IGNORE_EVERYTHING: IgnoreScope = { isIgnored: () => true, enter: () => IGNORE_EVERYTHING };

/** The patterns of one file, last line first. `depth` is the number of names in the path of their directory. */
interface RuleFile {
  depth: number;
  bytes: number;
  globs: Glob[];
}

function parseRuleFile(content: Buffer | undefined, depth: number): RuleFile[] {
  if (!content) return [];
  const globs = stripByteOrderMark(content.toString())
    .split(/\r?\n/)
    .filter((line) => line !== '' && !line.startsWith('#') && line.length <= MAX_PATTERN_LENGTH)
    .flatMap((line) => {
      try {
        return [compileGlob(line)];
      } catch {
        // For git, a malformed pattern matches nothing.
        return [];
      }
    });
  return [{ depth, bytes: content.length, globs: globs.reverse() }];
}

class RuleScope implements IgnoreScope {
  constructor(
    /** The files that apply, in order of precedence. */
    private readonly files: RuleFile[] = [],
    private readonly repository?: GitRepository & { depth: number },
    /** Whether a rule matches this directory or one above it. No negation can then include an entry again. */
    private readonly isExcluded = false,
  ) {}

  isIgnored(names: string[], isDirectory: boolean): boolean {
    if (names.at(-1) === '.git' || !this.#excludes(names, isDirectory)) return false;
    return !this.repository?.isTracked(names.slice(this.repository.depth).join('/'));
  }

  enter(names: string[]): RuleScope {
    const directory = [WORKSPACE_DIR, ...names].join('/');
    const depth = names.length;
    const addOwnRules = (files: RuleFile[]) => {
      const freeBytes = files.reduce((free, { bytes }) => free - bytes, MAX_SCOPE_BYTES);
      return [...parseRuleFile(readOptionalFile(`${directory}/.gitignore`, freeBytes), depth), ...files];
    };
    // The rules of an outer repository do not apply inside another one.
    const repository = openRepository(directory);
    if (repository)
      return new RuleScope(addOwnRules(parseRuleFile(repository.excludes, depth)), { ...repository, depth });
    if (this.#excludes(names, true)) return new RuleScope([], this.repository, true);
    return new RuleScope(addOwnRules(this.files), this.repository);
  }

  /** Returns whether this scope's directory is ignored as a whole, as with `build/`, `build/*` or its own `*`. */
  coversDirectory(names: string[]): boolean {
    if (names.length === (this.repository?.depth ?? 0)) return false;
    // Only a wildcard matches this name, because no file can have it.
    const anyEntry = [...names, '\0'];
    return this.#excludes(anyEntry, true) && this.#excludes(anyEntry, false);
  }

  #excludes(names: string[], isDirectory: boolean): boolean {
    for (const { depth, globs } of this.files) {
      const relativeNames = names.slice(depth);
      const match = globs.find((glob) => glob.matches(relativeNames, isDirectory));
      if (match) return !match.isNegated;
    }
    return this.isExcluded;
  }
}

/** Returns the scope of a directory that a caller named. If git ignores it, the caller wants its entries anyway. */
export function openIgnoreScope(names: string[]): IgnoreScope {
  let scope = new RuleScope();
  for (let depth = 0; depth <= names.length; depth++) scope = scope.enter(names.slice(0, depth));
  return names.includes('.git') || scope.coversDirectory(names) ? IGNORE_NOTHING : scope;
}
