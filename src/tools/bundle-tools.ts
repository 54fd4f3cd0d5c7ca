import { z } from 'zod';
import { OPERATION_FIELDS } from '../calls/result.ts';
import type { ToolDefinition, Tool } from '../calls/tool.ts';
import { describeTool } from '../calls/tool-defaults.ts';
import { Refusal } from '../errors.ts';
import { didYouMean, quoteForMessage } from '../util/message-text.ts';
import type { Policy } from '../policy/policy.ts';
import {
  defineBuiltInTool,
  DESTRUCTIVE_HINTS,
  defineDelegatingTool,
  READ_ONLY_HINTS,
  successResult,
} from './define-tool.ts';

/** Creates the tools that discover and call bundled tools, which `tools/list` omits. */
export function createBundleTools(findTool: (policy: Policy, name: string) => Tool | undefined) {
  const listTool = defineBuiltInTool({
    description:
      'Discover more tools. Without arguments, list the bundles and the names of their tools. ' +
      'With a bundle or a query, return the matching tools with their parameters. Call them with bundle_call.',
    input: {
      bundle: z.string().optional(),
      query: z.string().max(256).optional().describe('Words that a tool’s name or description must contain.'),
    },
    output: { bundles: 'array', tools: 'array' },
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    run({ bundle, query }, { caller: { role, policy } }) {
      const bundles = role.bundles.filter(({ name }) => name === (bundle ?? name));
      if (bundles.length === 0 && bundle !== undefined) {
        const suggestion = didYouMean(
          bundle,
          role.bundles.map(({ name }) => name),
        );
        throw new Refusal('not_found', `There is no bundle ${quoteForMessage(bundle)}.${suggestion}`);
      }
      if (bundle === undefined && query === undefined) {
        const lines = bundles.map(
          ({ name, description, tools }) => `${name}: ${description}\n  ${tools.join(', ')}`,
        );
        return successResult(lines.join('\n'), { bundles });
      }
      const words = query?.toLowerCase().match(/\S+/g) ?? [];
      const matchesQuery = ({ name, description }: ToolDefinition) =>
        words.every((word) => `${name} ${description}`.toLowerCase().includes(word));
      const tools = [...new Set(bundles.flatMap((each) => each.tools))]
        .flatMap((name) => findTool(policy, name) ?? [])
        .map((tool) => describeTool(tool, policy, role))
        .filter(matchesQuery)
        .map(({ name, description, inputSchema, annotations }) => ({
          name,
          description,
          inputSchema,
          annotations,
        }));
      return successResult(tools.map((tool) => JSON.stringify(tool)).join('\n') || '[No tool matches.]', {
        tools,
      });
    },
  });

  const callTool = defineDelegatingTool({
    description: 'Call a tool that bundle_list returned.',
    input: { tool: z.string(), arguments: z.record(z.string(), z.unknown()).default({}) },
    output: OPERATION_FIELDS,
    annotations: DESTRUCTIVE_HINTS,
    delegate({ tool, arguments: args }, role) {
      if (role.bundles.some(({ tools }) => tools.includes(tool))) return { name: tool, args };
      const bundledToolNames = role.bundles.flatMap(({ tools }) => tools);
      throw new Refusal(
        'not_found',
        `No bundle has a tool ${quoteForMessage(tool)}.${didYouMean(tool, bundledToolNames)}`,
      );
    },
  });

  return { bundle_list: listTool, bundle_call: callTool };
}
