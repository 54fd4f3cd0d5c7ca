/** Compiles a policy's MCP prompts and resources. */

import { decodeText } from '../files/yaml-source.ts';
import type { Grantables } from '../roles/grants.ts';
import type { LayerEntry } from '../layers/layer.ts';
import { isUtf8Text, lookupMimeType, getFallbackMimeType } from '../../util/mime-type.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { Prompt, StaticResource, ToolResource } from '../policy.ts';
import { PolicyError, type ProblemReport } from '../problems.ts';
import { listTemplateNames, parsePromptTemplate, PromptTemplateError } from './prompt-template.ts';
import type { PromptEntry, ResourceEntry } from '../schema/policy-file.ts';
import { compileToolResource } from './tool-resource.ts';

function getContentBytes(
  { value, document }: LayerEntry<PromptEntry | ResourceEntry>,
  report: ProblemReport,
): Buffer {
  if ((value.text === undefined) === (value.file === undefined))
    report.error('Write either "text" or "file", and not both.');
  return document.fileContents.get(value) ?? Buffer.from(value.text ?? '');
}

export function compilePrompt(
  name: string,
  entry: LayerEntry<PromptEntry>,
  resources: ReadonlyMap<string, StaticResource | ToolResource>,
  report: ProblemReport,
): Prompt {
  const { description, file, text, tool } = entry.value;
  const textReport = report.at(file === undefined ? 'text' : 'file');
  const bytes = getContentBytes(entry, report);
  const promptArguments = Object.entries(entry.value.arguments).map(([key, argument]) => ({
    name: key,
    ...argument,
  }));
  const declaredNames = promptArguments.map((each) => each.name);
  const attachedResources = entry.value.attach.flatMap((key, index) => {
    const resource = resources.get(key);
    if (!resource)
      report.at('attach', index).error(`There is no resource "${key}".${didYouMean(key, resources.keys())}`);
    if (!resource || 'content' in resource) return resource ?? [];
    report.at('attach', index).error('A resource that has a "tool" cannot be attached to a prompt.');
    return [];
  });
  const prompt = {
    name,
    description,
    attachedResources,
    arguments: promptArguments,
    asTool: tool,
    parts: [],
  };
  try {
    const template = text ?? decodeText(file ?? '', bytes);
    for (const usedName of listTemplateNames(template).filter((each) => !declaredNames.includes(each))) {
      const suggestion = didYouMean(usedName, declaredNames);
      if (suggestion)
        textReport.warn(
          `{{${usedName}}} is not an argument of this prompt, so it is left as text.${suggestion}`,
        );
    }
    return { ...prompt, parts: parsePromptTemplate(template, declaredNames) };
  } catch (error) {
    if (error instanceof PolicyError) textReport.error(`${file} is not UTF-8 or UTF-16 text.`);
    else if (error instanceof PromptTemplateError) textReport.error(error.message);
    else throw error;
    return prompt;
  }
}

/** Compiles a resource. Returns `undefined` if it names a command that does not exist. */
export function compileResource(
  name: string,
  entry: LayerEntry<ResourceEntry>,
  { commands, removed }: Pick<Grantables, 'commands' | 'removed'>,
  report: ProblemReport,
): StaticResource | ToolResource | undefined {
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
  const bytes = getContentBytes(entry, report);

  const mimeType = entry.value.mimeType ?? lookupMimeType(file ?? name) ?? getFallbackMimeType(bytes);
  const content = isUtf8Text(bytes)
    ? { text: new TextDecoder().decode(bytes) }
    : { blob: bytes.toString('base64') };
  return { name, description, uri, mimeType, size: bytes.length, content };
}
