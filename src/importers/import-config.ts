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
import { ahmaFormat } from './formats/ahma/ahma.ts';
import { cliMcpMapperFormat } from './formats/cli-mcp-mapper.ts';
import {
  PolicyDraft,
  type DraftSection,
  type ConfigMapping,
  type ImportFormat,
  type ImportOptions,
  type ImportNote,
} from './policy-draft.ts';
import { exocommandFormat } from './formats/exocommand.ts';
import { hooksMcpFormat } from './formats/hooks-mcp.ts';
import { mcpCliWrapperFormat } from './formats/mcp-cli-wrapper.ts';
import { mcpServersFormat, ostwinFormat } from './formats/mcp-servers.ts';
import { mcpThisFormat } from './formats/mcp-this.ts';
import { myCommandMcpFormat } from './formats/mycommandmcp.ts';
import { octomindFormat } from './formats/octomind.ts';
import { renderPolicy } from './render-policy.ts';
import { smartShellFormat } from './formats/smart-shell.ts';

/** The formats in the order in which they are tried. The last two match almost any mapping of mappings. */
const FORMATS = [
  octomindFormat,
  ostwinFormat,
  mcpServersFormat,
  hooksMcpFormat,
  ahmaFormat,
  cliMcpMapperFormat,
  mcpThisFormat,
  mcpCliWrapperFormat,
  myCommandMcpFormat,
  exocommandFormat,
  smartShellFormat,
];
export const IMPORT_FORMAT_NAMES = FORMATS.map(({ name }) => name).join(', ');

/** The generated policy, with notes about what the import changed or left out. */
export interface ImportResult {
  /** The name of the source format. */
  format: string;
  /** The policy, as YAML. */
  text: string;
  notes: ImportNote[];
}

const createImportError = (message: string) => new WarroomError('invalid_policy', message);
const isWarroomPolicy = (config: ConfigMapping, file: string) =>
  !file.endsWith('.toml') && config.version === 1 && !config.actions && !config.commands;

/** Finds a format by name, ignoring case and punctuation: HooksMCP, hooks_mcp and hooks-mcp are the same. */
export function findImportFormat(name: string): ImportFormat | undefined {
  const normalize = (text: string) => text.toLowerCase().replace(/[^a-z]/g, '');
  return FORMATS.find((each) => normalize(each.name) === normalize(name));
}

function parseTomlFile(file: string, bytes: Buffer): unknown {
  const text = decodeText(file, bytes);
  try {
    return parseToml(text);
  } catch (error) {
    throw createImportError(`${file}: ${getErrorMessage(error)}`);
  }
}

/** Parses the file at `path` or, if `path` is a directory, each of the Ahma files in it. */
function readConfigs(path: string, draft: PolicyDraft): { file: string; config: ConfigMapping }[] {
  const isDirectory = statSync(path, { throwIfNoEntry: false })?.isDirectory();
  const files = isDirectory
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
      throw createImportError(`Cannot read ${file}: ${describeReadError(error)}.`);
    }
    const value = file.endsWith('.toml')
      ? parseTomlFile(file, bytes)
      : parseYamlSource(file, bytes, (key) =>
          draft.addNote(undefined, `The key "${key}" appears twice. The last value is used.`),
        ).value;
    if (!isDirectory && !isRecord(value))
      throw createImportError(`${file} is not a configuration file: it should contain a mapping of keys.`);
    if (isRecord(value) && (!isDirectory || ahmaFormat.recognises(value, file)))
      return { file, config: value };
    if (!file.endsWith('tool_guidance.json'))
      draft.addNote(undefined, `Not imported: ${file} is not an Ahma tool.`);
    return [];
  });
}

/**
 * Returns whether `path` is another program's configuration file, or a directory of Ahma files. Returns false if it
 * cannot be read.
 */
export function isImportableConfig(path: string): boolean {
  try {
    const configs = readConfigs(path, new PolicyDraft({}, new PolicyReader()));
    return configs.some(
      ({ file, config }) =>
        !isWarroomPolicy(config, file) && FORMATS.some((each) => each.recognises(config, file)),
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
  options: ImportOptions & { from?: ImportFormat; image?: string; include?: string[] },
  reader = new PolicyReader(),
): Promise<ImportResult> {
  const draft = new PolicyDraft(options, reader);
  let format = options.from;
  for (const { file, config } of readConfigs(path, draft)) {
    if (isWarroomPolicy(config, file) && !format)
      throw createImportError(`${file} is a Warroom policy already.`);
    format ??= FORMATS.find((each) => each.recognises(config, file));
    if (!format)
      throw createImportError(
        `Cannot tell the format of ${file}. Name it with --from: ${IMPORT_FORMAT_NAMES}.`,
      );
    format.convert(config, draft, file);
  }
  if (!format)
    throw createImportError(
      `${path} contains no Ahma JSON files. For another format, pass the file and not its directory.`,
    );
  if (!options.image)
    draft.addNote(
      undefined,
      'The tools run in Warroom’s base image. If they need other programs, set sandboxes.default.image or pass --image.',
    );
  if (
    options.from &&
    Object.values(draft.sections).every(({ size }) => size === 0) &&
    !draft.notes.some(({ text }) => text.includes('fetches'))
  )
    throw createImportError(`${path} holds nothing in the format of ${format.name}.`);
  return {
    format: format.name,
    text: await renderValidPolicy(draft, `Imported from ${format.name}.`, options),
    notes: draft.notes,
  };
}

/**
 * Renders the draft as YAML and validates it. Entries that fail validation are removed, with a note that gives the
 * reason, until the policy is valid. Throws if no entry can be removed to fix the errors.
 */
async function renderValidPolicy(
  draft: PolicyDraft,
  heading: string,
  { image, include }: { image?: string; include?: string[] },
): Promise<string> {
  const { tools, prompts, resources, servers, roles } = draft.sections;
  const grantAllIfAny = ({ size }: Map<string, ConfigMapping>) => (size > 0 ? ['*'] : undefined);
  for (;;) {
    const policy = {
      version: 1,
      include,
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
                prompts: grantAllIfAny(prompts),
                resources: grantAllIfAny(resources),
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
        const draftSection = (
          ['tools', 'prompts', 'resources', 'servers', 'roles'] satisfies DraftSection[]
        ).find((each) => each === section);
        if (!draftSection || !draft.sections[draftSection].has(String(name))) continue;
        draft.sections[draftSection].delete(String(name));
        draft.addNote(String(name), `Not imported: ${message}`);
        hasRemovedEntry = true;
      }
      if (!hasRemovedEntry) throw error;
    }
  }
}
