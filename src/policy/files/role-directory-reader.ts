/** Reads each `roles/<name>/` and `skills/<name>/` directory as a document of its layer. */
import { statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { z } from 'zod';
import { NAME_PATTERN, NAME_RULE } from '../name-pattern.ts';
import { didYouMean } from '../../util/message-text.ts';
import { type UnlocatedProblem, PolicyError, type Problem } from '../problems.ts';
import { policySchema } from '../schema/policy-file.ts';
import { ROLE_KEYS, type RoleEntry } from '../schema/role.ts';
import { convertIssue, type PolicyDocument, formatIssueMessage } from './policy-document.ts';
import { type PolicyReader, describeReadError } from './policy-reader.ts';
import { decodeText, parseYamlSource, type YamlSource } from './yaml-source.ts';

const SETTINGS_FILES = ['role.json', 'role.yaml', 'role.yml'];
const PROMPT_FILE = 'ROLE.md';
export const SKILL_FILE = 'SKILL.md';
const [MAX_SKILL_FILES, MAX_SKILL_BYTES] = [200, 4 * 2 ** 20];
/** Keys that Warroom ignores, so that role directories written for OSTwin, another agent tool, load unchanged. */
const IGNORED_KEYS =
  /^(_.*|\$schema|name|cli|instance_type|allowed_mcp_tools|restricted_tools|tags|platform|provider|max_retries|temperature|version)$/;

const roleFileSchema = z.object({
  ...ROLE_KEYS,
  prompt_file: z
    .string()
    .regex(/^(?!\/|.*\.\.)/, 'Name a file inside the role’s directory.')
    .optional(),
});
const registrySchema = z.object({ capability_aliases: z.record(z.string(), z.string()).default({}) });
const EMPTY_POLICY = policySchema.parse({});

const locateAtFileStart =
  (file: string): YamlSource['locate'] =>
  ({ severity, message }) => ({ severity, file, line: 1, column: 1, message });

/**
 * Returns a Markdown file's body and the description in its front matter. The front matter is not parsed as YAML,
 * because descriptions often contain unquoted colons, which YAML rejects.
 */
function parseMarkdown(file: string, bytes: Buffer): { body: string; description: string | undefined } {
  const [, frontMatter = '', body = ''] =
    /^(?:---[ \t]*\n([^]*?)\n---[ \t]*(?:\n|$))?([^]*)$/.exec(decodeText(file, bytes)) ?? [];
  const rawDescription = /^description:[ \t]*(?:[>|][+-]?)?(.*(?:\n[ \t]+.*)*)/m.exec(frontMatter)?.[1];
  return {
    body: body.trim(),
    description: rawDescription
      ?.trim()
      .replace(/\s+/g, ' ')
      .replace(/^(["'])(.*)\1$/, '$2'),
  };
}

/** Reads the role and skill directories of one layer. A broken one is reported, and the others still load. */
export class RoleDirectoryReader {
  constructor(
    private readonly reader: PolicyReader,
    private readonly problems: Problem[],
  ) {}

  /** Returns one document per role directory, plus one for the capability aliases in `registry.json` if it exists. */
  readRoles(directory: string): PolicyDocument[] {
    const names = this.reader.list(directory);
    const documents = names.flatMap(
      (entry) =>
        (entry.endsWith('/') &&
          !entry.startsWith('_') &&
          this.#readRole(join(directory, entry.slice(0, -1)))) ||
        [],
    );
    return documents.length > 0 && names.includes('registry.json')
      ? [...documents, ...this.#readCapabilityAliases(join(directory, 'registry.json'))]
      : documents;
  }

  /** Returns one document per skill. Skills are found at any depth, because OSTwin groups them in subdirectories. */
  readSkills(directory: string): PolicyDocument[] {
    const documentsByName = new Map<string, PolicyDocument>();
    const allFiles = this.reader.glob('**/*', directory, directory);
    for (const file of allFiles.filter((each) => basename(each) === SKILL_FILE && each !== SKILL_FILE)) {
      const [skillDirectory, name] = [`${dirname(file)}/`, basename(dirname(file))];
      const paths = allFiles
        .filter((each) => each.startsWith(skillDirectory))
        .map((each) => each.slice(skillDirectory.length));
      this.#tryRead(join(directory, file), `The skill "${name}"`, () => {
        if (documentsByName.has(name))
          throw new Error(`${documentsByName.get(name)?.file} has the same name`);
        documentsByName.set(name, this.#readSkill(name, join(directory, skillDirectory), paths));
      });
    }
    return [...documentsByName.values()];
  }

  #readSkill(name: string, directory: string, paths: string[]): PolicyDocument {
    if (!NAME_PATTERN.test(name)) throw new Error(`a name has ${NAME_RULE}`);
    if (paths.length > MAX_SKILL_FILES) throw new Error(`a skill can have ${MAX_SKILL_FILES} files at most`);
    let totalBytes = 0;
    const files = paths.map((path) => {
      const bytes = this.reader.read(join(directory, path));
      totalBytes += bytes.length;
      if (totalBytes > MAX_SKILL_BYTES) throw new Error('a skill’s files can total 4 MiB at most');
      return {
        path,
        bytes,
        executable:
          Boolean(statSync(join(directory, path)).mode & 0o100) || bytes.toString('latin1', 0, 2) === '#!',
      };
    });
    const file = join(directory, SKILL_FILE);
    const skill = {
      name,
      files,
      ...parseMarkdown(file, files.find(({ path }) => path === SKILL_FILE)?.bytes ?? Buffer.alloc(0)),
    };
    return {
      file,
      value: { ...EMPTY_POLICY, skills: { [name]: skill } },
      locate: locateAtFileStart(file),
      fileContents: new Map(),
    };
  }

  #readRole(directory: string): PolicyDocument | undefined {
    const name = basename(directory);
    const names = this.reader.list(directory);
    const settingsFiles = SETTINGS_FILES.filter((each) => names.includes(each));
    if (settingsFiles.length === 0 && !names.includes(PROMPT_FILE)) return undefined;
    const file = join(directory, settingsFiles[0] ?? PROMPT_FILE);
    let source: YamlSource = { value: {}, locate: locateAtFileStart(file) };
    const entry = this.#tryRead(file, `The role "${name}"`, () => {
      if (!NAME_PATTERN.test(name)) throw new Error(`a name has ${NAME_RULE}`);
      if (settingsFiles.length > 1) throw new Error(`it has both ${settingsFiles.join(' and ')}`);
      if (settingsFiles.length > 0) source = parseYamlSource(file, this.reader.read(file));
      const { prompt_file: promptFile = PROMPT_FILE, ...entry } = this.#parseSettings(source);
      if (promptFile === PROMPT_FILE && !names.includes(PROMPT_FILE)) return entry;
      const { body, description } = parseMarkdown(
        join(directory, promptFile),
        this.reader.read(join(directory, promptFile)),
      );
      return { ...entry, description: entry.description || description, prompt: entry.prompt ?? body };
    });
    const locate = (unlocated: UnlocatedProblem) => {
      const problem = source.locate({ ...unlocated, yamlPath: unlocated.yamlPath.slice(2) });
      return unlocated.severity === 'error'
        ? { ...problem, message: `The role "${name}" is left out. ${problem.message}` }
        : problem;
    };
    return {
      file,
      value: { ...EMPTY_POLICY, roles: { [name]: entry ?? null } },
      locate,
      fileContents: new Map(),
      isRoleDirectory: true,
    };
  }

  #parseSettings({ value, locate }: YamlSource): RoleEntry & { prompt_file?: string } {
    const isMapping = typeof value === 'object' && !Array.isArray(value);
    const entries = Object.entries(isMapping ? (value ?? {}) : {}).filter(([, setting]) => setting !== null);
    const parsed = roleFileSchema.safeParse(isMapping ? Object.fromEntries(entries) : value, {
      error: formatIssueMessage,
    });
    const problems = parsed.error?.issues.flatMap(convertIssue) ?? [];
    for (const [key] of entries.filter(
      ([name]) => !Object.hasOwn(roleFileSchema.shape, name) && !IGNORED_KEYS.test(name),
    )) {
      // An unknown key is normally just a warning, because it may belong to another program. It is an error if it looks
      // like a misspelling (of "deny", for example), or if the role grants tools.
      const suggestion = didYouMean(key, Object.keys(roleFileSchema.shape));
      const problem = { yamlPath: [key], atKey: true, message: `Unknown key "${key}".${suggestion}` };
      if (suggestion || entries.some(([name]) => name === 'tools' || name === 'extends'))
        problems.push({ ...problem, severity: 'error' });
      else this.problems.push(locate({ ...problem, severity: 'warning' }));
    }
    if (parsed.data?.tools ?? parsed.data?.extends)
      for (const [key] of entries.filter(([name]) => /^(restricted|allowed_mcp)_tools$/.test(name)))
        this.problems.push(
          locate({
            severity: 'warning',
            yamlPath: [key],
            atKey: true,
            message: 'This has no effect. Use "tools" and "deny".',
          }),
        );
    if (!parsed.data || problems.length > 0) throw new PolicyError(problems.map(locate));
    return parsed.data;
  }

  #readCapabilityAliases(file: string): PolicyDocument[] {
    const value = this.#tryRead(file, 'The registry', () => {
      const parsed = registrySchema.safeParse(parseYamlSource(file, this.reader.read(file)).value);
      if (!parsed.data) throw new Error('its capability_aliases should map names to names');
      return parsed.data;
    });
    return value
      ? [
          {
            file,
            value: { ...EMPTY_POLICY, ...value },
            locate: locateAtFileStart(file),
            fileContents: new Map(),
          },
        ]
      : [];
  }

  /** Returns the result of `read`. If that throws, reports a non-fatal error and returns `undefined`. */
  #tryRead<T>(file: string, subject: string, read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      const toProblems = () => [
        locateAtFileStart(file)({
          severity: 'error',
          yamlPath: [],
          message: `${describeReadError(error).replace(/^./, (first) => first.toUpperCase())}.`,
        }),
      ];
      for (const problem of error instanceof PolicyError ? error.problems : toProblems())
        this.problems.push({
          ...problem,
          message: `${subject} is left out. ${problem.message}`,
          isIsolated: true,
        });
      return undefined;
    }
  }
}
