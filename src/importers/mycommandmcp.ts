import { dirname, resolve } from 'node:path';
import { z } from 'zod';
import { isUtf8Text, lookupMimeType } from '../util/mime-type.ts';
import { decodeText } from '../policy/files/yaml-source.ts';
import {
  type Draft,
  type Fields,
  fieldsIn,
  type Format,
  literal,
  nameIn,
  NO_TIMEOUT,
  toggle,
  word,
} from './draft.ts';

const list = z.array(z.unknown()).default([]);
const paths = z.array(word).default([]);
const FILE = {
  tools: list,
  prompts: list,
  resources: list,
  external_configs: paths,
  tools_list: paths,
  prompts_list: paths,
  resources_list: paths,
};
const TITLED = { name: word, description: word.optional() };
const TOOL = {
  ...TITLED,
  command: word,
  path: word.optional(),
  accepts_args: toggle.default(false),
  accept_input: toggle.default(false),
  default_args: word.default(''),
  content_type: word.optional(),
  content_disposition: word.default(''),
};
const PROMPT = { ...TITLED, content: word.optional(), path: word.optional(), url: word.optional() };

function convertTool(value: unknown, draft: Draft): void {
  const tool = draft.read(TOOL, value, nameIn(value));
  if (!tool) return;
  const { name, description, accepts_args: takesArgs, content_type: mimeType } = tool;
  if (!takesArgs && tool.default_args)
    draft.note(
      name,
      'Its default_args are left out, because the original also ignores them without accepts_args.',
    );
  const words = [tool.command, ...((takesArgs && tool.default_args.match(/\S+/g)) || [])];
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
  const run = [...words.map(literal), ...(takesArgs ? ['{{args}}'] : [])];
  draft.add('tools', name, { description, run, params, cwd: draft.folder(name, tool.path), output });
}

/** Converts a prompt or a resource. A text file is copied into the policy, and a binary resource keeps its path. */
function convertContent(section: 'prompts' | 'resources', value: unknown, draft: Draft, file: string): void {
  const entry = draft.read(PROMPT, value, nameIn(value));
  if (!entry) return;
  const { name, description, content, path = entry.url } = entry;
  if (content !== undefined || path === undefined)
    return draft.add(section, name, { description, text: content });
  const bytes = draft.file(name, file, path);
  if (!bytes) return;
  if (section === 'resources' && !isUtf8Text(bytes))
    return draft.add(section, name, { description, file: resolve(dirname(file), path) });
  draft.note(
    name,
    `Its text is a copy of ${path}. To pick up later changes to that file, use "file" instead of "text".`,
  );
  draft.add(section, name, {
    description,
    text: decodeText(path, bytes),
    mimeType: section === 'resources' ? lookupMimeType(path) : undefined,
  });
}

/** Converts one file and, if it is the root file, the files that it includes. */
function convertFile(config: Fields | undefined, draft: Draft, file: string, isFirst: boolean): void {
  const read = config && draft.read(FILE, config);
  if (!read) return;
  const { tools, prompts, resources, ...lists } = read;
  for (const tool of tools) convertTool(tool, draft);
  for (const prompt of prompts) convertContent('prompts', prompt, draft, file);
  for (const resource of resources) convertContent('resources', resource, draft, file);
  for (const path of Object.values(lists).flat()) {
    if (isFirst)
      convertFile(
        draft.parse(path, draft.file(undefined, file, path)),
        draft,
        resolve(dirname(file), path),
        false,
      );
    else
      draft.note(
        undefined,
        `Not imported: ${path}, because the original also follows only the first file’s external_configs.`,
      );
  }
}

export const myCommandMcp: Format = {
  name: 'mycommandmcp',
  recognises: (config) =>
    Object.keys(FILE).some((key) => Array.isArray(config[key])) &&
    fieldsIn(config.tools).every((each) => 'command' in each),
  convert(config, draft, file) {
    draft.note(undefined, NO_TIMEOUT);
    convertFile(config, draft, file, true);
  },
};
