/** Compiles a policy's MCP prompts and resources. */

import { decodeText } from './files/source.ts';
import type { Offer } from './grants.ts';
import type { Entry } from './layers.ts';
import { isText, mimeTypeOf, plainTypeOf } from './media.ts';
import { didYouMean } from './names.ts';
import type { Prompt, Resource, ToolResource } from './policy.ts';
import { PolicyError, type Report } from './problems.ts';
import { namesIn, parsePromptText, PromptTextError } from './prompt-text.ts';
import type { PromptEntry, ResourceEntry } from './schema/file.ts';
import { compileToolResource } from './tool-resources.ts';

function bytesOf({ value, document }: Entry<PromptEntry | ResourceEntry>, report: Report): Buffer {
  if ((value.text === undefined) === (value.file === undefined))
    report.error('Write either "text" or "file", and not both.');
  return document.attachments.get(value) ?? Buffer.from(value.text ?? '');
}

export function compilePrompt(
  name: string,
  entry: Entry<PromptEntry>,
  resources: ReadonlyMap<string, Resource | ToolResource>,
  report: Report,
): Prompt {
  const { description, file, text, tool } = entry.value;
  const at = report.at(file === undefined ? 'text' : 'file');
  const bytes = bytesOf(entry, report);
  const all = Object.entries(entry.value.arguments).map(([key, each]) => ({ name: key, ...each }));
  const declared = all.map((each) => each.name);
  const attached = entry.value.attach.flatMap((key, index) => {
    const found = resources.get(key);
    if (!found)
      report.at('attach', index).error(`There is no resource "${key}".${didYouMean(key, resources.keys())}`);
    if (!found || 'content' in found) return found ?? [];
    report.at('attach', index).error('A resource that has a "tool" cannot be attached to a prompt.');
    return [];
  });
  const prompt = { name, description, attached, arguments: all, asTool: tool, parts: [] };
  try {
    const written = text ?? decodeText(file ?? '', bytes);
    for (const used of namesIn(written).filter((each) => !declared.includes(each))) {
      const meant = didYouMean(used, declared);
      if (meant) at.warn(`{{${used}}} is not an argument of this prompt, so it is left as text.${meant}`);
    }
    return { ...prompt, parts: parsePromptText(written, declared) };
  } catch (error) {
    if (error instanceof PolicyError) at.error(`${file} is not UTF-8 or UTF-16 text.`);
    else if (error instanceof PromptTextError) at.error(error.message);
    else throw error;
    return prompt;
  }
}

/** Compiles a resource. Returns `undefined` if it names a command that does not exist. */
export function compileResource(
  name: string,
  entry: Entry<ResourceEntry>,
  { commands, removed }: Pick<Offer, 'commands' | 'removed'>,
  report: Report,
): Resource | ToolResource | undefined {
  const {
    description,
    file,
    tool,
    uri = `warroom:///resources/${encodeURIComponent(name.toWellFormed())}`,
  } = entry.value;
  if (tool !== undefined) {
    const command = commands.get(tool);
    if (!command && !removed.has(`tools ${tool}`))
      report.at('tool').error(`There is no command "${tool}".${didYouMean(tool, commands.keys())}`);
    return command && compileToolResource(name, { ...entry.value, uri }, command, report);
  }
  if (entry.value.arguments) report.at('arguments').error('Only a resource with a "tool" has arguments.');
  const bytes = bytesOf(entry, report);

  const mimeType = entry.value.mimeType ?? mimeTypeOf(file ?? name) ?? plainTypeOf(bytes);
  const content = isText(bytes)
    ? { text: new TextDecoder().decode(bytes) }
    : { blob: bytes.toString('base64') };
  return { name, description, uri, mimeType, size: bytes.length, content };
}
