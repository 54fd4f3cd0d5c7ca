import { statSync } from 'node:fs';
import { join } from 'node:path';
import { parse as parseToml } from 'smol-toml';
import { messageOf, WarroomError } from '../errors.ts';
import { REFERENCES } from '../policy/environment.ts';
import { PolicyReader, whyUnreadable } from '../policy/files/reader.ts';
import { decodeText, readSource } from '../policy/files/source.ts';
import { loadPolicyText } from '../policy/load.ts';
import { isRecord } from '../policy/nesting.ts';
import { PolicyError } from '../policy/problems.ts';
import { ahma } from './ahma/index.ts';
import { cliMcpMapper } from './cli-mcp-mapper.ts';
import {
  Draft,
  type DraftSection,
  type Fields,
  type Format,
  type ImportOptions,
  type Note,
} from './draft.ts';
import { exocommand } from './exocommand.ts';
import { hooksMcp } from './hooks-mcp.ts';
import { mcpCliWrapper } from './mcp-cli-wrapper.ts';
import { mcpServers, ostwin } from './mcp-servers.ts';
import { mcpThis } from './mcp-this.ts';
import { myCommandMcp } from './mycommandmcp.ts';
import { octomind } from './octomind.ts';
import { renderPolicy } from './render.ts';
import { smartShell } from './smart-shell.ts';

/** In the order in which they are tried: the last two take almost any mapping of mappings. */
const FORMATS = [
  octomind,
  ostwin,
  mcpServers,
  hooksMcp,
  ahma,
  cliMcpMapper,
  mcpThis,
  mcpCliWrapper,
  myCommandMcp,
  exocommand,
  smartShell,
];
export const FORMAT_NAMES = FORMATS.map(({ name }) => name).join(', ');

export interface Imported {
  format: string;
  /** The policy, as YAML. */
  text: string;
  notes: Note[];
}

const failure = (message: string) => new WarroomError('invalid_policy', message);
const isPolicy = (config: Fields, file: string) =>
  !file.endsWith('.toml') && config.version === 1 && !config.actions && !config.commands;

/** However it is spelt: HooksMCP, hooks_mcp or hooks-mcp. */
export function formatNamed(name: string): Format | undefined {
  const plain = (text: string) => text.toLowerCase().replace(/[^a-z]/g, '');
  return FORMATS.find((each) => plain(each.name) === plain(name));
}

function tomlIn(file: string, bytes: Buffer): unknown {
  const text = decodeText(file, bytes);
  try {
    return parseToml(text);
  } catch (error) {
    throw failure(`${file}: ${messageOf(error)}`);
  }
}

function configsAt(path: string, draft: Draft): { file: string; config: Fields }[] {
  const isFolder = statSync(path, { throwIfNoEntry: false })?.isDirectory();
  const files = isFolder
    ? draft.reader
        .list(path)
        .filter((name) => name.endsWith('.json'))
        .map((name) => join(path, name))
    : [path];
  return files.flatMap((file) => {
    let bytes: Buffer;
    try {
      bytes = draft.reader.read(file);
    } catch (error) {
      throw failure(`Cannot read ${file}: ${whyUnreadable(error)}.`);
    }
    const value = file.endsWith('.toml')
      ? tomlIn(file, bytes)
      : readSource(file, bytes, (key) =>
          draft.note(undefined, `The key "${key}" appears twice. The last counts.`),
        ).value;
    if (!isFolder && !isRecord(value))
      throw failure(`${file} is no configuration: it should hold a mapping of keys.`);
    if (isRecord(value) && (!isFolder || ahma.recognises(value, file))) return { file, config: value };
    if (!file.endsWith('tool_guidance.json'))
      draft.note(undefined, `Not imported: ${file} is no tool of Ahma’s.`);
    return [];
  });
}

/** Whether a file, or a folder of Ahma's files, is another program's. One that cannot be read is not. */
export function isForeign(path: string): boolean {
  try {
    const configs = configsAt(path, new Draft({}, new PolicyReader()));
    return configs.some(
      ({ file, config }) => !isPolicy(config, file) && FORMATS.some((each) => each.recognises(config, file)),
    );
  } catch {
    return false;
  }
}

export async function importConfig(
  path: string,
  options: ImportOptions & { from?: Format; image?: string },
  reader = new PolicyReader(),
): Promise<Imported> {
  const draft = new Draft(options, reader);
  let format = options.from;
  for (const { file, config } of configsAt(path, draft)) {
    if (isPolicy(config, file) && !format) throw failure(`${file} is a Warroom policy already.`);
    format ??= FORMATS.find((each) => each.recognises(config, file));
    if (!format) throw failure(`Cannot tell the format of ${file}. Name it with --from: ${FORMAT_NAMES}.`);
    format.convert(config, draft, file);
  }
  if (!format) throw failure(`${path} holds no JSON files of Ahma’s. For another format, name the file.`);
  if (!options.image)
    draft.note(
      undefined,
      'The tools run in Warroom’s base image. For other programs, set sandboxes.default.image, or give --image.',
    );
  if (
    options.from &&
    Object.values(draft.sections).every(({ size }) => size === 0) &&
    !draft.notes.some(({ text }) => text.includes('fetches'))
  )
    throw failure(`${path} holds nothing in the format of ${format.name}.`);
  return {
    format: format.name,
    text: await validText(draft, `Imported from ${format.name}.`, options.image),
    notes: draft.notes,
  };
}

/** Whatever the policy's own rules refuse is taken out, with their reason. */
async function validText(draft: Draft, heading: string, image: string | undefined): Promise<string> {
  const { tools, prompts, resources, servers, roles } = draft.sections;
  const all = ({ size }: Map<string, Fields>) => (size > 0 ? ['*'] : undefined);
  for (;;) {
    const policy = {
      version: 1,
      sandboxes: { default: { image } },
      guidance: Object.fromEntries(draft.guidance),
      ...Object.fromEntries(
        Object.entries(draft.sections).map(([name, entries]) => [name, Object.fromEntries(entries)]),
      ),
      // A format that has roles says itself who may do what.
      roles:
        roles.size > 0
          ? Object.fromEntries(roles)
          : {
              default: {
                tools: [...tools.keys(), ...[...servers.keys()].map((name) => `${name}__*`)],
                prompts: all(prompts),
                resources: all(resources),
              },
            },
    };
    const text = renderPolicy(policy, heading, draft.notes);
    try {
      await loadPolicyText('the imported policy', Buffer.from(text), REFERENCES, draft.reader);
      return text;
    } catch (error) {
      if (!(error instanceof PolicyError)) throw error;
      const errors = error.problems.filter(({ severity }) => severity === 'error');
      const removed = errors.filter(({ place: [section, name] = [], message }) => {
        const known = (['tools', 'prompts', 'resources', 'servers', 'roles'] satisfies DraftSection[]).find(
          (each) => each === section,
        );
        if (!known || !draft.sections[known].delete(String(name))) return false;
        draft.note(String(name), `Not imported: ${message}`);
        return true;
      });
      if (removed.length === 0) throw error;
    }
  }
}
