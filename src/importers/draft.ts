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
export type Fields = Record<string, unknown>;
export type DraftSection = 'tools' | 'prompts' | 'resources' | 'servers' | 'roles';

/** Tells the user about something that the import changed or left out. */
export interface Note {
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
export interface Format {
  /** The name that `--from` takes. */
  name: string;
  /** Returns whether the parsed file looks like this format. */
  recognises(config: Fields, file: string): boolean;
  /** Adds the file's entries and notes to `draft`. Throws `invalid_policy` if the file cannot be converted at all. */
  convert(config: Fields, draft: Draft, file: string): void;
}

/** Returns the `name` of an entry that has not been validated yet, or a stand-in, for use in notes. */
export const nameIn = (value: unknown) =>
  (isRecord(value) && word.safeParse(value.name).data) || 'an entry with no name';
/** Returns the mappings among the values of an object or array, and an empty array for any other value. */
export const fieldsIn = (value: unknown): Fields[] =>
  typeof value === 'object' && value ? Object.values(value).filter(isRecord) : [];

// These two schemas are as lenient as other programs' parsers, which accept a number as text and `yes` as true.
export const word = z.union([z.string(), z.number(), z.boolean()]).transform(String);
export const toggle = z.union([z.boolean(), z.stringbool()]);

/** Escapes each `{{name}}` in `text`, so that the policy treats it as text and not as a placeholder. */
export function literal(text: string): string {
  return text.replace(/\{\{(?=\s*[\w.-]+\s*\}\}|'\{\{'\}\})/g, () => ESCAPED_BRACES);
}

/** Collects the policy entries and the notes that a format's converter produces, and reads files for it. */
export class Draft {
  readonly sections: Record<DraftSection, Map<string, Fields>> = {
    tools: new Map(),
    prompts: new Map(),
    resources: new Map(),
    servers: new Map(),
    roles: new Map(),
  };
  readonly guidance = new Map<string, string>();
  readonly notes: Note[] = [];

  constructor(
    readonly options: ImportOptions,
    readonly reader: PolicyReader,
  ) {}

  /** Records a note about one entry, or about the whole file if `about` is `undefined`. Duplicates are dropped. */
  note(about: string | undefined, text: string): void {
    // A note becomes a YAML comment, so it must stay on one line.
    const flat = (each: string) => each.replace(/[\s\p{C}]+/gu, ' ');
    const note = { about: about && flat(about), text: flat(text) };
    if (!this.notes.some((each) => each.about === note.about && each.text === note.text))
      this.notes.push(note);
  }

  /**
   * Validates one mapping against `shape`, treating `null` values as absent, and adds a note about unknown keys.
   * Returns `undefined`, with a note, if the mapping is invalid.
   */
  read<Shape extends z.ZodRawShape>(
    shape: Shape,
    value: unknown,
    about?: string,
  ): z.output<z.ZodObject<Shape>> | undefined {
    const present = isRecord(value)
      ? Object.fromEntries(Object.entries(value).filter(([, each]) => each !== null))
      : (value ?? {});
    const parsed = z.object(shape).safeParse(present);
    const [issue] = parsed.error?.issues ?? [];
    if (issue)
      this.note(
        about,
        `Not imported: ${issue.path.join('.') || 'it'} is missing or malformed (${issue.message}).`,
      );
    const others = Object.keys(isRecord(present) ? present : {}).filter(
      (key) => !Object.hasOwn(shape, key) && key !== '$schema',
    );
    if (parsed.success && others.length > 0)
      this.note(about, `These keys are ignored because they have no counterpart: ${others.join(', ')}.`);
    return parsed.data;
  }

  /**
   * Validates a list of mappings. Returns `undefined` if any of them is invalid, because a tool that lacks one of its
   * parameters would run a different command.
   */
  readAll<Shape extends z.ZodRawShape>(shape: Shape, values: unknown[], about: string) {
    const all = values.map((value) => this.read(shape, value, about));
    return all.every((each) => each !== undefined) ? all : undefined;
  }

  /** Adds an entry. An invalid tool name is sanitized and a duplicate name is skipped, each with a note. */
  add(section: DraftSection, wanted: string, entry: Fields): void {
    const fits = section !== 'tools' || TOOL_NAME.test(wanted);
    const name = fits
      ? wanted
      : wanted
          .replace(/[^\w.-]+/g, '_')
          .replace(/^[\W_]+/, '')
          .slice(0, 128);
    if (name !== wanted) this.note(name, `Renamed from "${wanted}", which is not a valid MCP tool name.`);
    if (this.sections[section].has(name))
      return this.note(name, 'Not imported a second time: the name is already in use.');
    this.sections[section].set(
      name,
      section === 'tools' ? { ...entry, description: entry.description || name } : entry,
    );
  }

  /**
   * Converts a working directory to a tool's `cwd`. Returns `undefined` for the project root and, with a note, for a
   * directory outside the project, which does not exist in a room.
   */
  folder(about: string, path: string | undefined): string | undefined {
    if (!path || /^\.\/?$/.test(path)) return undefined;
    if (!/^(\/|~|[A-Za-z]:[\\/])/.test(path) && !isOutsideWorkspace(path)) return literal(path);
    this.note(about, `It ran in ${path}, outside the project. It now runs in /workspace.`);
    return undefined;
  }

  /** Reads `path` relative to the file `referrer`. Returns `undefined`, with a note, for a URL or unreadable file. */
  file(about: string | undefined, from: string, path: string): Buffer | undefined {
    try {
      if (/^https?:\/\//.test(path))
        throw new Error('an import fetches nothing from URLs. Download the file and use its path');
      return this.reader.read(resolve(dirname(from), path));
    } catch (error) {
      this.note(about, `Not imported: ${path} cannot be read, because ${describeReadError(error)}.`);
      return undefined;
    }
  }

  /** Parses YAML or JSON. Returns `undefined` if it is not a mapping, and also adds a note if it does not parse. */
  parse(file: string, bytes: Buffer | undefined): Fields | undefined {
    try {
      const onRepeatedKey = (key: string) =>
        this.note(undefined, `The key "${key}" appears twice in ${file}. The last value is used.`);
      const value = bytes && parseYamlSource(file, bytes, onRepeatedKey).value;
      return isRecord(value) ? value : undefined;
    } catch (error) {
      this.note(undefined, `Not imported: ${getErrorMessage(error)}`);
      return undefined;
    }
  }

  /** Reads and parses an optional file in the same directory as `referrer`. Returns `undefined` if it is missing. */
  sibling(from: string, name: string): Fields | undefined {
    const exists = this.reader.list(dirname(from)).includes(name);
    return exists ? this.parse(name, this.file(undefined, from, name)) : undefined;
  }
}

export const NO_TIMEOUT =
  'The original has no timeout. In Warroom a tool times out after 10 minutes, unless you set its "timeout".';
