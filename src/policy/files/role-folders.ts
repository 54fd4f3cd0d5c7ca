/** Reads each `roles/<name>/` and `skills/<name>/` directory as a document of its layer. */
import { statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { z } from 'zod';
import { didYouMean, NAME, NAME_RULE } from '../names.ts';
import { type Finding, PolicyError, type Problem } from '../problems.ts';
import { policySchema } from '../schema/file.ts';
import { ROLE_KEYS, type RoleEntry } from '../schema/role.ts';
import { findingsOf, type PolicyDocument, wording } from './document.ts';
import { type PolicyReader, whyUnreadable } from './reader.ts';
import { decodeText, readSource, type Source } from './source.ts';

const SETTINGS = ['role.json', 'role.yaml', 'role.yml'];
const PROMPT = 'ROLE.md';
export const SKILL_FILE = 'SKILL.md';
const [MAX_SKILL_FILES, MAX_SKILL_BYTES] = [200, 4 * 2 ** 20];
/** Keys that Warroom ignores, so that role directories written for OSTwin, another agent tool, load unchanged. */
const PASSED_OVER =
  /^(_.*|\$schema|name|cli|instance_type|allowed_mcp_tools|restricted_tools|tags|platform|provider|max_retries|temperature|version)$/;

const roleFile = z.object({
  ...ROLE_KEYS,
  prompt_file: z
    .string()
    .regex(/^(?!\/|.*\.\.)/, 'Name a file inside the role’s directory.')
    .optional(),
});
const registry = z.object({ capability_aliases: z.record(z.string(), z.string()).default({}) });
const EMPTY = policySchema.parse({});

const atTop =
  (file: string): Source['locate'] =>
  ({ severity, message }) => ({ severity, file, line: 1, column: 1, message });

/**
 * Returns a Markdown file's body and the description in its front matter. The front matter is not parsed as YAML,
 * because descriptions often contain unquoted colons, which YAML rejects.
 */
function readMarkdown(file: string, bytes: Buffer): { body: string; description: string | undefined } {
  const [, front = '', body = ''] =
    /^(?:---[ \t]*\n([^]*?)\n---[ \t]*(?:\n|$))?([^]*)$/.exec(decodeText(file, bytes)) ?? [];
  const written = /^description:[ \t]*(?:[>|][+-]?)?(.*(?:\n[ \t]+.*)*)/m.exec(front)?.[1];
  return {
    body: body.trim(),
    description: written
      ?.trim()
      .replace(/\s+/g, ' ')
      .replace(/^(["'])(.*)\1$/, '$2'),
  };
}

/** Reads the role and skill directories of one layer. A broken one is reported, and the others still load. */
export class RoleFolders {
  constructor(
    private readonly reader: PolicyReader,
    private readonly problems: Problem[],
  ) {}

  /** Returns one document per role directory, plus one for the capability aliases in `registry.json` if it exists. */
  roles(folder: string): PolicyDocument[] {
    const names = this.reader.list(folder);
    const roles = names.flatMap(
      (entry) =>
        (entry.endsWith('/') && !entry.startsWith('_') && this.#role(join(folder, entry.slice(0, -1)))) || [],
    );
    return roles.length > 0 && names.includes('registry.json')
      ? [...roles, ...this.#aliases(join(folder, 'registry.json'))]
      : roles;
  }

  /** Returns one document per skill. Skills are found at any depth, because OSTwin groups them in subdirectories. */
  skills(folder: string): PolicyDocument[] {
    const found = new Map<string, PolicyDocument>();
    const all = this.reader.glob('**/*', folder, folder);
    for (const file of all.filter((each) => basename(each) === SKILL_FILE && each !== SKILL_FILE)) {
      const [own, name] = [`${dirname(file)}/`, basename(dirname(file))];
      const paths = all.filter((each) => each.startsWith(own)).map((each) => each.slice(own.length));
      this.#attempt(join(folder, file), `The skill "${name}"`, () => {
        if (found.has(name)) throw new Error(`${found.get(name)?.file} has the same name`);
        found.set(name, this.#skill(name, join(folder, own), paths));
      });
    }
    return [...found.values()];
  }

  #skill(name: string, folder: string, paths: string[]): PolicyDocument {
    if (!NAME.test(name)) throw new Error(`a name has ${NAME_RULE}`);
    if (paths.length > MAX_SKILL_FILES) throw new Error(`a skill can have ${MAX_SKILL_FILES} files at most`);
    let total = 0;
    const files = paths.map((path) => {
      const bytes = this.reader.read(join(folder, path));
      total += bytes.length;
      if (total > MAX_SKILL_BYTES) throw new Error('a skill’s files can total 4 MiB at most');
      return {
        path,
        bytes,
        executable:
          Boolean(statSync(join(folder, path)).mode & 0o100) || bytes.toString('latin1', 0, 2) === '#!',
      };
    });
    const file = join(folder, SKILL_FILE);
    const skill = {
      name,
      files,
      ...readMarkdown(file, files.find(({ path }) => path === SKILL_FILE)?.bytes ?? Buffer.alloc(0)),
    };
    return {
      file,
      value: { ...EMPTY, skills: { [name]: skill } },
      locate: atTop(file),
      attachments: new Map(),
    };
  }

  #role(folder: string): PolicyDocument | undefined {
    const name = basename(folder);
    const names = this.reader.list(folder);
    const settings = SETTINGS.filter((each) => names.includes(each));
    if (settings.length === 0 && !names.includes(PROMPT)) return undefined;
    const file = join(folder, settings[0] ?? PROMPT);
    let source: Source = { value: {}, locate: atTop(file) };
    const entry = this.#attempt(file, `The role "${name}"`, () => {
      if (!NAME.test(name)) throw new Error(`a name has ${NAME_RULE}`);
      if (settings.length > 1) throw new Error(`it has both ${settings.join(' and ')}`);
      if (settings.length > 0) source = readSource(file, this.reader.read(file));
      const { prompt_file: promptFile = PROMPT, ...entry } = this.#settings(source);
      if (promptFile === PROMPT && !names.includes(PROMPT)) return entry;
      const { body, description } = readMarkdown(
        join(folder, promptFile),
        this.reader.read(join(folder, promptFile)),
      );
      return { ...entry, description: entry.description || description, prompt: entry.prompt ?? body };
    });
    const locate = (finding: Finding) => {
      const problem = source.locate({ ...finding, place: finding.place.slice(2) });
      return finding.severity === 'error'
        ? { ...problem, message: `The role "${name}" is left out. ${problem.message}` }
        : problem;
    };
    return {
      file,
      value: { ...EMPTY, roles: { [name]: entry ?? null } },
      locate,
      attachments: new Map(),
      standsAlone: true,
    };
  }

  #settings({ value, locate }: Source): RoleEntry & { prompt_file?: string } {
    const isMapping = typeof value === 'object' && !Array.isArray(value);
    const given = Object.entries(isMapping ? (value ?? {}) : {}).filter(([, setting]) => setting !== null);
    const parsed = roleFile.safeParse(isMapping ? Object.fromEntries(given) : value, { error: wording });
    const findings = parsed.error?.issues.flatMap(findingsOf) ?? [];
    for (const [key] of given.filter(
      ([name]) => !Object.hasOwn(roleFile.shape, name) && !PASSED_OVER.test(name),
    )) {
      // An unknown key is normally just a warning, because it may belong to another program. It is an error if it looks
      // like a misspelling (of "deny", for example), or if the role grants tools.
      const meant = didYouMean(key, Object.keys(roleFile.shape));
      const finding = { place: [key], atKey: true, message: `Unknown key "${key}".${meant}` };
      if (meant || given.some(([name]) => name === 'tools' || name === 'extends'))
        findings.push({ ...finding, severity: 'error' });
      else this.problems.push(locate({ ...finding, severity: 'warning' }));
    }
    if (parsed.data?.tools ?? parsed.data?.extends)
      for (const [key] of given.filter(([name]) => /^(restricted|allowed_mcp)_tools$/.test(name)))
        this.problems.push(
          locate({
            severity: 'warning',
            place: [key],
            atKey: true,
            message: 'This has no effect. Use "tools" and "deny".',
          }),
        );
    if (!parsed.data || findings.length > 0) throw new PolicyError(findings.map(locate));
    return parsed.data;
  }

  #aliases(file: string): PolicyDocument[] {
    const value = this.#attempt(file, 'The registry', () => {
      const parsed = registry.safeParse(readSource(file, this.reader.read(file)).value);
      if (!parsed.data) throw new Error('its capability_aliases should map names to names');
      return parsed.data;
    });
    return value
      ? [{ file, value: { ...EMPTY, ...value }, locate: atTop(file), attachments: new Map() }]
      : [];
  }

  /** Returns the result of `read`. If that throws, reports a non-fatal error and returns `undefined`. */
  #attempt<T>(file: string, what: string, read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      const own = () => [
        atTop(file)({
          severity: 'error',
          place: [],
          message: `${whyUnreadable(error).replace(/^./, (first) => first.toUpperCase())}.`,
        }),
      ];
      for (const problem of error instanceof PolicyError ? error.problems : own())
        this.problems.push({
          ...problem,
          message: `${what} is left out. ${problem.message}`,
          standsAlone: true,
        });
      return undefined;
    }
  }
}
