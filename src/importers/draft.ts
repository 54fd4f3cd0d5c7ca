import { dirname, resolve } from 'node:path';
import { z } from 'zod';
import { messageOf } from '../errors.ts';
import { BRACES } from '../policy/commands/template.ts';
import { type PolicyReader, whyUnreadable } from '../policy/files/reader.ts';
import { readSource } from '../policy/files/source.ts';
import { isRecord } from '../policy/nesting.ts';
import { leavesWorkspace } from '../policy/paths.ts';
import { TOOL_NAME } from '../policy/schema/tool.ts';

export type Fields = Record<string, unknown>;
export type DraftSection = 'tools' | 'prompts' | 'resources' | 'servers' | 'roles';

/** What did not carry over as it was. `about` names a tool, and is left out for the whole file. */
export interface Note {
  about?: string;
  text: string;
}

export interface ImportOptions {
  /** For a format that leaves the program to its command line. */
  program?: string;
  /** For one that holds the commands of several projects. */
  project?: string;
}

export interface Format {
  name: string;
  recognises(config: Fields, file: string): boolean;
  convert(config: Fields, draft: Draft, file: string): void;
}

export const nameIn = (value: unknown) =>
  (isRecord(value) && word.safeParse(value.name).data) || 'an entry with no name';
export const fieldsIn = (value: unknown): Fields[] =>
  typeof value === 'object' && value ? Object.values(value).filter(isRecord) : [];

/** Other programs' parsers take a number for text, and `yes` for true. */
export const word = z.union([z.string(), z.number(), z.boolean()]).transform(String);
export const toggle = z.union([z.boolean(), z.stringbool()]);

/** Text in which no `{{name}}` is a placeholder. */
export function literal(text: string): string {
  return text.replace(/\{\{(?=\s*[\w.-]+\s*\}\}|'\{\{'\}\})/g, () => BRACES);
}

/** A policy on its way out of another format. */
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

  note(about: string | undefined, text: string): void {
    // A note becomes a comment, and so must stay one line.
    const flat = (each: string) => each.replace(/[\s\p{C}]+/gu, ' ');
    const note = { about: about && flat(about), text: flat(text) };
    if (!this.notes.some((each) => each.about === note.about && each.text === note.text))
      this.notes.push(note);
  }

  /** Reads one mapping. Keys that the shape lacks are noted, and so is a mapping that does not fit it. */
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
      this.note(about, `These keys have no counterpart: ${others.join(', ')}.`);
    return parsed.data;
  }

  /** Nothing unless every one fits: a tool with a parameter missing would run something else. */
  readAll<Shape extends z.ZodRawShape>(shape: Shape, values: unknown[], about: string) {
    const all = values.map((value) => this.read(shape, value, about));
    return all.every((each) => each !== undefined) ? all : undefined;
  }

  add(section: DraftSection, wanted: string, entry: Fields): void {
    const fits = section !== 'tools' || TOOL_NAME.test(wanted);
    const name = fits
      ? wanted
      : wanted
          .replace(/[^\w.-]+/g, '_')
          .replace(/^[\W_]+/, '')
          .slice(0, 128);
    if (name !== wanted) this.note(name, `It was "${wanted}", which is no name for an MCP tool.`);
    if (this.sections[section].has(name))
      return this.note(name, 'Not imported a second time: the name is taken.');
    this.sections[section].set(
      name,
      section === 'tools' ? { ...entry, description: entry.description || name } : entry,
    );
  }

  /** A folder as a tool's `cwd`. One outside the project does not exist in a room. */
  folder(about: string, path: string | undefined): string | undefined {
    if (!path || /^\.\/?$/.test(path)) return undefined;
    if (!/^(\/|~|[A-Za-z]:[\\/])/.test(path) && !leavesWorkspace(path)) return literal(path);
    return void this.note(about, `It ran in ${path}, outside the project. It now runs in /workspace.`);
  }

  /** A file that `from` names. */
  file(about: string | undefined, from: string, path: string): Buffer | undefined {
    try {
      if (/^https?:\/\//.test(path))
        throw new Error('an import fetches nothing. Save it as a file, and name that');
      return this.reader.read(resolve(dirname(from), path));
    } catch (error) {
      return void this.note(about, `Not imported: ${path} cannot be read, since ${whyUnreadable(error)}.`);
    }
  }

  /** The mapping in a file of YAML or JSON. */
  parse(file: string, bytes: Buffer | undefined): Fields | undefined {
    try {
      const onRepeatedKey = (key: string) =>
        this.note(undefined, `The key "${key}" appears twice in ${file}. The last counts.`);
      const value = bytes && readSource(file, bytes, onRepeatedKey).value;
      return isRecord(value) ? value : undefined;
    } catch (error) {
      return void this.note(undefined, `Not imported: ${messageOf(error)}`);
    }
  }

  /** A file beside `from` that need not exist. */
  sibling(from: string, name: string): Fields | undefined {
    const exists = this.reader.list(dirname(from)).includes(name);
    return exists ? this.parse(name, this.file(undefined, from, name)) : undefined;
  }
}

export const NO_TIMEOUT =
  'The original has no timeout. Here a tool has 10 minutes, unless you give it a "timeout".';
