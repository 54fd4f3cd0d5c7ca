/** Converts other programs' configuration files to a Warroom policy. Each supported format is in `formats/`. */
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { parse as parseToml } from 'smol-toml';
import { getErrorMessage, WarroomError } from '../errors.ts';
import { PLACEHOLDER_ENVIRONMENT } from '../policy/references/environment.ts';
import { PolicyReader, describeReadError } from '../policy/files/policy-reader.ts';
import { decodeText, parseYamlSource } from '../policy/files/yaml-source.ts';
import { loadPolicyFromBytes } from '../policy/load-policy.ts';
import { isRecord } from '../util/json-values.ts';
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

/** The formats in the order in which they are tried. The last two match almost any mapping of mappings. */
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

/** The generated policy, with notes about what the import changed or left out. */
export interface Imported {
  /** The name of the source format. */
  format: string;
  /** The policy, as YAML. */
  text: string;
  notes: Note[];
}

const failure = (message: string) => new WarroomError('invalid_policy', message);
const isPolicy = (config: Fields, file: string) =>
  !file.endsWith('.toml') && config.version === 1 && !config.actions && !config.commands;

/** Finds a format by name, ignoring case and punctuation: HooksMCP, hooks_mcp and hooks-mcp are the same. */
export function formatNamed(name: string): Format | undefined {
  const plain = (text: string) => text.toLowerCase().replace(/[^a-z]/g, '');
  return FORMATS.find((each) => plain(each.name) === plain(name));
}

function tomlIn(file: string, bytes: Buffer): unknown {
  const text = decodeText(file, bytes);
  try {
    return parseToml(text);
  } catch (error) {
    throw failure(`${file}: ${getErrorMessage(error)}`);
  }
}

/** Parses the file at `path` or, if `path` is a directory, each of the Ahma files in it. */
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
      throw failure(`Cannot read ${file}: ${describeReadError(error)}.`);
    }
    const value = file.endsWith('.toml')
      ? tomlIn(file, bytes)
      : parseYamlSource(file, bytes, (key) =>
          draft.note(undefined, `The key "${key}" appears twice. The last value is used.`),
        ).value;
    if (!isFolder && !isRecord(value))
      throw failure(`${file} is not a configuration file: it should contain a mapping of keys.`);
    if (isRecord(value) && (!isFolder || ahma.recognises(value, file))) return { file, config: value };
    if (!file.endsWith('tool_guidance.json'))
      draft.note(undefined, `Not imported: ${file} is not an Ahma tool.`);
    return [];
  });
}

/**
 * Returns whether `path` is another program's configuration file, or a directory of Ahma files. Returns false if it
 * cannot be read.
 */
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

/**
 * Converts the configuration at `path` to a valid policy. Detects the format unless `options.from` is set. Throws
 * `invalid_policy` if the file cannot be read, has no known format, or is already a Warroom policy.
 */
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
  if (!format)
    throw failure(
      `${path} contains no Ahma JSON files. For another format, pass the file and not its directory.`,
    );
  if (!options.image)
    draft.note(
      undefined,
      'The tools run in Warroom’s base image. If they need other programs, set sandboxes.default.image or pass --image.',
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

/**
 * Renders the draft as YAML and validates it. Entries that fail validation are removed, with a note that gives the
 * reason, until the policy is valid. Throws if no entry can be removed to fix the errors.
 */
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
      // If the source format has roles, they define the permissions. Otherwise one role gets all imported entries.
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
      await loadPolicyFromBytes(
        'the imported policy',
        Buffer.from(text),
        PLACEHOLDER_ENVIRONMENT,
        draft.reader,
      );
      return text;
    } catch (error) {
      if (!(error instanceof PolicyError)) throw error;
      const errors = error.problems.filter(({ severity }) => severity === 'error');
      let hasRemovedEntry = false;
      for (const { yamlPath = [], message } of errors) {
        const [section, name] = yamlPath;
        const known = (['tools', 'prompts', 'resources', 'servers', 'roles'] satisfies DraftSection[]).find(
          (each) => each === section,
        );
        if (!known || !draft.sections[known].has(String(name))) continue;
        draft.sections[known].delete(String(name));
        draft.note(String(name), `Not imported: ${message}`);
        hasRemovedEntry = true;
      }
      if (!hasRemovedEntry) throw error;
    }
  }
}
