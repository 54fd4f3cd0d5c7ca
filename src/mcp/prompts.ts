import {
  type GetPromptResult,
  type Prompt,
  ProtocolError,
  ProtocolErrorCode,
} from '@modelcontextprotocol/server';
import { messageOf } from '../errors.ts';
import { quoted } from '../policy/names.ts';
import type { Role } from '../policy/policy.ts';
import { promptText } from '../tools/prompt-tool.ts';

export function listPrompts(role: Role): Prompt[] {
  return [...role.prompts.values()].map(({ name, description, arguments: all }) => ({
    name,
    description,
    arguments: all,
  }));
}

/** The error is the same for a prompt that does not exist and one that is not granted. */
export function getPrompt(role: Role, name: string, values: Record<string, string> = {}): GetPromptResult {
  const prompt = role.prompts.get(name);
  try {
    if (!prompt) throw new Error(`Unknown prompt: ${quoted(name)}`);
    const text = promptText(prompt, values, true);
    return { description: prompt.description, messages: [{ role: 'user', content: { type: 'text', text } }] };
  } catch (error) {
    throw new ProtocolError(ProtocolErrorCode.InvalidParams, messageOf(error));
  }
}
