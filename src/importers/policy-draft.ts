import { dirname, resolve } from 'node:path';
import { z } from 'zod';
import { getErrorMessage } from '../errors.ts';
import { ESCAPED_BRACES } from '../policy/commands/template.ts';
import { type PolicyReader, describeReadError } from '../policy/files/policy-reader.ts';
import { parseYamlSource } from '../policy/files/yaml-source.ts';
import { isRecord } from '../util/json-values.ts';
import { isOutsideWorkspace } from '../policy/workspace-paths.ts';
import { TOOL_NAME } from '../policy/schema/tool.ts';

/** An unvalidated mapping, either from another program's configuration or for the generated policy. */
export type ConfigMapping = Record<string, unknown>;
export type DraftSection = 'tools' | 'prompts' | 'resources' | 'servers' | 'roles';

/** Tells the user about something that the import changed or left out. */
export interface ImportNote {
  /** The name of the tool, prompt, resource, server or role. It is absent if the note concerns the whole file. */
  about?: string;
  text: string;
}

/** The command-line options that only some formats use. */
export interface ImportOptions {
  /** The program to run, for a format whose file does not name it (mcp-cli-wrapper). */
  program?: string;
  /** The project to import, for a format whose file has commands for several projects (smart-shell). */
  project?: string;
}

/** Detects and converts the configuration format of one other program. */
export interface ImportFormat {
  /** The name that `--from` takes. */
  name: string;
  /** Returns whether the parsed file looks like this format. */
  recognises(config: ConfigMapping, file: string): boolean;
  /** Adds the file's entries and notes to `draft`. Throws `invalid_policy` if the file cannot be converted at all. */
  convert(config: ConfigMapping, draft: PolicyDraft, file: string): void;
}

/** Returns the `name` of an entry that has not been validated yet, or a stand-in, for use in notes. */
export const getEntryName = (value: unknown) =>
  (isRecord(value) && lenientString.safeParse(value.name).data) || 'an entry with no name';
/** Returns the mappings among the values of an object or array, and an empty array for any other value. */
export const listChildMappings = (value: unknown): ConfigMapping[] =>
  typeof value === 'object' && value ? Object.values(value).filter(isRecord) : [];

// These two schemas are as lenient as other programs' parsers, which accept a number as text and `yes` as true.
export const lenientString = z.union([z.string(), z.number(), z.boolean()]).transform(String);
export const lenientBoolean = z.union([z.boolean(), z.stringbool()]);

/** Escapes each `{{name}}` in `text`, so that the policy treats it as text and not as a placeholder. */
export function escapePlaceholders(text: string): string {
  return text.replace(/\{\{(?=\s*[\w.-]+\s*\}\}|'\{\{'\}\})/g, () => ESCAPED_BRACES);
}

/** Collects the policy entries and the notes that a format's converter produces, and reads files for it. */
export class PolicyDraft {
  readonly sections: Record<DraftSection, Map<string, ConfigMapping>> = {
    tools: new Map(),
    prompts: new Map(),
    resources: new Map(),
    servers: new Map(),
    roles: new Map(),
  };
  readonly guidance = new Map<string, string>();
  readonly notes: ImportNote[] = [];

  constructor(
    readonly options: ImportOptions,
    readonly reader: PolicyReader,
  ) {}

  /** Records a note about one entry, or about the whole file if `about` is `undefined`. Duplicates are dropped. */
  addNote(about: string | undefined, text: string): void {
    // A note becomes a YAML comment, so it must stay on one line.
    const toOneLine = (each: string) => each.replace(/[\s\p{C}]+/gu, ' ');
    const newNote = { about: about && toOneLine(about), text: toOneLine(text) };
    if (!this.notes.some((each) => each.about === newNote.about && each.text === newNote.text))
      this.notes.push(newNote);
  }

  /**
   * Validates one mapping against `shape`, treating `null` values as absent, and adds a note about unknown keys.
   * Returns `undefined`, with a note, if the mapping is invalid.
   */
  validate<Shape extends z.ZodRawShape>(
    shape: Shape,
    value: unknown,
    about?: string,
  ): z.output<z.ZodObject<Shape>> | undefined {
    const withoutNulls = isRecord(value)
      ? Object.fromEntries(Object.entries(value).filter(([, each]) => each !== null))
      : (value ?? {});
    const parsed = z.object(shape).safeParse(withoutNulls);
    const [issue] = parsed.error?.issues ?? [];
    if (issue)
      this.addNote(
        about,
        `Not imported: ${issue.path.join('.') || 'it'} is missing or malformed (${issue.message}).`,
      );
    const unknownKeys = Object.keys(isRecord(withoutNulls) ? withoutNulls : {}).filter(
      (key) => !Object.hasOwn(shape, key) && key !== '$schema',
    );
    if (parsed.success && unknownKeys.length > 0)
      this.addNote(
        about,
        `These keys are ignored because they have no counterpart: ${unknownKeys.join(', ')}.`,
      );
    return parsed.data;
  }

  /**
   * Validates a list of mappings. Returns `undefined` if any of them is invalid, because a tool that lacks one of its
   * parameters would run a different command.
   */
  validateAll<Shape extends z.ZodRawShape>(shape: Shape, values: unknown[], about: string) {
    const results = values.map((value) => this.validate(shape, value, about));
    return results.every((each) => each !== undefined) ? results : undefined;
  }

  /** Adds an entry. An invalid tool name is sanitized and a duplicate name is skipped, each with a note. */
  addEntry(section: DraftSection, originalName: string, entry: ConfigMapping): void {
    const isValidName = section !== 'tools' || TOOL_NAME.test(originalName);
    const name = isValidName
      ? originalName
      : originalName
          .replace(/[^\w.-]+/g, '_')
          .replace(/^[\W_]+/, '')
          .slice(0, 128);
    if (name !== originalName)
      this.addNote(name, `Renamed from "${originalName}", which is not a valid MCP tool name.`);
    if (this.sections[section].has(name))
      return this.addNote(name, 'Not imported a second time: the name is already in use.');
    this.sections[section].set(
      name,
      section === 'tools' ? { ...entry, description: entry.description || name } : entry,
    );
  }

  /**
   * Converts a working directory to a tool's `cwd`. Returns `undefined` for the project root and, with a note, for a
   * directory outside the project, which does not exist in a room.
   */
  convertCwd(about: string, path: string | undefined): string | undefined {
    if (!path || /^\.\/?$/.test(path)) return undefined;
    if (!/^(\/|~|[A-Za-z]:[\\/])/.test(path) && !isOutsideWorkspace(path)) return escapePlaceholders(path);
    this.addNote(about, `It ran in ${path}, outside the project. It now runs in /workspace.`);
    return undefined;
  }

  /** Reads `path` relative to the file `referrer`. Returns `undefined`, with a note, for a URL or unreadable file. */
  readFile(about: string | undefined, referrer: string, path: string): Buffer | undefined {
    try {
      if (/^https?:\/\//.test(path))
        throw new Error('an import fetches nothing from URLs. Download the file and use its path');
      return this.reader.read(resolve(dirname(referrer), path));
    } catch (error) {
      this.addNote(about, `Not imported: ${path} cannot be read, because ${describeReadError(error)}.`);
      return undefined;
    }
  }

  /** Parses YAML or JSON. Returns `undefined` if it is not a mapping, and also adds a note if it does not parse. */
  parseMapping(fileName: string, bytes: Buffer | undefined): ConfigMapping | undefined {
    try {
      const onRepeatedKey = (key: string) =>
        this.addNote(undefined, `The key "${key}" appears twice in ${fileName}. The last value is used.`);
      const value = bytes && parseYamlSource(fileName, bytes, onRepeatedKey).value;
      return isRecord(value) ? value : undefined;
    } catch (error) {
      this.addNote(undefined, `Not imported: ${getErrorMessage(error)}`);
      return undefined;
    }
  }

  /** Reads and parses an optional file in the same directory as `referrer`. Returns `undefined` if it is missing. */
  readSiblingFile(referrer: string, name: string): ConfigMapping | undefined {
    const exists = this.reader.list(dirname(referrer)).includes(name);
    return exists ? this.parseMapping(name, this.readFile(undefined, referrer, name)) : undefined;
  }
}

export const NO_TIMEOUT_NOTE =
  'The original has no timeout. In Warroom a tool times out after 10 minutes, unless you set its "timeout".';
