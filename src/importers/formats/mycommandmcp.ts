import { dirname, resolve } from 'node:path';
import { z } from 'zod';
import { isUtf8Text, lookupMimeType } from '../../util/mime-type.ts';
import { decodeText } from '../../policy/files/yaml-source.ts';
import {
  type PolicyDraft,
  type ConfigMapping,
  listChildMappings,
  type ImportFormat,
  escapePlaceholders,
  getEntryName,
  NO_TIMEOUT_NOTE,
  lenientBoolean,
  lenientString,
} from '../policy-draft.ts';

const optionalList = z.array(z.unknown()).default([]);
const optionalPaths = z.array(lenientString).default([]);
const FILE_SHAPE = {
  tools: optionalList,
  prompts: optionalList,
  resources: optionalList,
  external_configs: optionalPaths,
  tools_list: optionalPaths,
  prompts_list: optionalPaths,
  resources_list: optionalPaths,
};
const COMMON_SHAPE = { name: lenientString, description: lenientString.optional() };
const TOOL_SHAPE = {
  ...COMMON_SHAPE,
  command: lenientString,
  path: lenientString.optional(),
  accepts_args: lenientBoolean.default(false),
  accept_input: lenientBoolean.default(false),
  default_args: lenientString.default(''),
  content_type: lenientString.optional(),
  content_disposition: lenientString.default(''),
};
const CONTENT_SHAPE = {
  ...COMMON_SHAPE,
  content: lenientString.optional(),
  path: lenientString.optional(),
  url: lenientString.optional(),
};

function convertTool(value: unknown, draft: PolicyDraft): void {
  const tool = draft.validate(TOOL_SHAPE, value, getEntryName(value));
  if (!tool) return;
  const { name, description, accepts_args: takesArgs, content_type: mimeType } = tool;
  if (!takesArgs && tool.default_args)
    draft.addNote(
      name,
      'Its default_args are left out, because the original also ignores them without accepts_args.',
    );
  const argv = [tool.command, ...((takesArgs && tool.default_args.match(/\S+/g)) || [])];
  const params = {
    args: takesArgs
      ? { split: true, allowDash: true, description: 'Extra arguments, split at white space.' }
      : undefined,
    input: tool.accept_input ? { stdin: true, description: 'Text for its standard input.' } : undefined,
  };
  const type = /^(image|audio)\//.exec(mimeType ?? '')?.[1] ?? 'file';
  const output = mimeType && {
    type,
    mimeType,
    name: /filename="?([^";]+)/.exec(tool.content_disposition)?.[1],
  };
  const run = [...argv.map(escapePlaceholders), ...(takesArgs ? ['{{args}}'] : [])];
  draft.addEntry('tools', name, { description, run, params, cwd: draft.convertCwd(name, tool.path), output });
}

/** Converts a prompt or a resource. A text file is copied into the policy, and a binary resource keeps its path. */
function convertContent(
  section: 'prompts' | 'resources',
  value: unknown,
  draft: PolicyDraft,
  file: string,
): void {
  const entry = draft.validate(CONTENT_SHAPE, value, getEntryName(value));
  if (!entry) return;
  const { name, description, content, path = entry.url } = entry;
  if (content !== undefined || path === undefined)
    return draft.addEntry(section, name, { description, text: content });
  const bytes = draft.readFile(name, file, path);
  if (!bytes) return;
  if (section === 'resources' && !isUtf8Text(bytes))
    return draft.addEntry(section, name, { description, file: resolve(dirname(file), path) });
  draft.addNote(
    name,
    `Its text is a copy of ${path}. To pick up later changes to that file, use "file" instead of "text".`,
  );
  draft.addEntry(section, name, {
    description,
    text: decodeText(path, bytes),
    mimeType: section === 'resources' ? lookupMimeType(path) : undefined,
  });
}

/** Converts one file and, if it is the root file, the files that it includes. */
function convertFile(
  config: ConfigMapping | undefined,
  draft: PolicyDraft,
  file: string,
  isRootFile: boolean,
): void {
  const validated = config && draft.validate(FILE_SHAPE, config);
  if (!validated) return;
  const { tools, prompts, resources, ...includeLists } = validated;
  for (const tool of tools) convertTool(tool, draft);
  for (const prompt of prompts) convertContent('prompts', prompt, draft, file);
  for (const resource of resources) convertContent('resources', resource, draft, file);
  for (const path of Object.values(includeLists).flat()) {
    if (isRootFile)
      convertFile(
        draft.parseMapping(path, draft.readFile(undefined, file, path)),
        draft,
        resolve(dirname(file), path),
        false,
      );
    else
      draft.addNote(
        undefined,
        `Not imported: ${path}, because the original also follows only the first file’s external_configs.`,
      );
  }
}

export const myCommandMcpFormat: ImportFormat = {
  name: 'mycommandmcp',
  recognises: (config) =>
    Object.keys(FILE_SHAPE).some((key) => Array.isArray(config[key])) &&
    listChildMappings(config.tools).every((each) => 'command' in each),
  convert(config, draft, file) {
    draft.addNote(undefined, NO_TIMEOUT_NOTE);
    convertFile(config, draft, file, true);
  },
};
