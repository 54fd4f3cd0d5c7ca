import { z } from 'zod';
import { OPERATION_FIELDS } from '../calls/result.ts';
import type { Listing, Tool } from '../calls/tool.ts';
import { Refusal } from '../errors.ts';
import { didYouMean, quoted } from '../policy/names.ts';
import type { Policy } from '../policy/policy.ts';
import { builtIn, CHANGES, delegating, READS, succeeded } from './built-in.ts';

/** Creates the tools that discover and call bundled tools, which `tools/list` omits. */
export function bundleTools(find: (policy: Policy, name: string) => Tool | undefined) {
  const list = builtIn({
    description:
      'Discover more tools. Without arguments, list the bundles and the names of their tools. ' +
      'With a bundle or a query, return the matching tools with their parameters. Call them with bundle_call.',
    input: {
      bundle: z.string().optional(),
      query: z.string().max(256).optional().describe('Words that a tool’s name or description must contain.'),
    },
    output: { bundles: 'array', tools: 'array' },
    annotations: READS,
    lane: 'control',
    run({ bundle, query }, { caller: { role, policy } }) {
      const bundles = role.bundles.filter(({ name }) => name === (bundle ?? name));
      if (bundles.length === 0 && bundle !== undefined) {
        const mend = didYouMean(
          bundle,
          role.bundles.map(({ name }) => name),
        );
        throw new Refusal('not_found', `There is no bundle ${quoted(bundle)}.${mend}`);
      }
      if (bundle === undefined && query === undefined) {
        const lines = bundles.map(
          ({ name, description, tools }) => `${name}: ${description}\n  ${tools.join(', ')}`,
        );
        return succeeded(lines.join('\n'), { bundles });
      }
      const words = query?.toLowerCase().match(/\S+/g) ?? [];
      const matches = ({ name, description }: Listing) =>
        words.every((word) => `${name} ${description}`.toLowerCase().includes(word));
      const tools = [...new Set(bundles.flatMap((each) => each.tools))]
        .flatMap((name) => find(policy, name)?.listing ?? [])
        .filter(matches)
        .map(({ name, description, inputSchema, annotations }) => ({
          name,
          description,
          inputSchema,
          annotations,
        }));
      return succeeded(tools.map((tool) => JSON.stringify(tool)).join('\n') || '[No tool matches.]', {
        tools,
      });
    },
  });

  const call = delegating({
    description: 'Call a tool that bundle_list returned.',
    input: { tool: z.string(), arguments: z.record(z.string(), z.unknown()).default({}) },
    output: OPERATION_FIELDS,
    annotations: CHANGES,
    delegate({ tool, arguments: args }, role) {
      if (role.bundles.some(({ tools }) => tools.includes(tool))) return { name: tool, args };
      const known = role.bundles.flatMap(({ tools }) => tools);
      throw new Refusal('not_found', `No bundle has a tool ${quoted(tool)}.${didYouMean(tool, known)}`);
    },
  });

  return { bundle_list: list, bundle_call: call };
}
