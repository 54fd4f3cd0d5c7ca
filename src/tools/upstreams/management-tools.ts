import { z } from 'zod';
import type { ActionContext } from '../../calls/tool.ts';
import { Refusal } from '../../errors.ts';
import { didYouMean, quoteForMessage } from '../../util/message-text.ts';
import { defineBuiltInTool, DESTRUCTIVE_HINTS, READ_ONLY_HINTS, successResult } from '../define-tool.ts';
import type { UpstreamProxy } from './upstream-proxy.ts';

/** Creates the tools that list upstream servers and enable or disable them for a room. */
export function createUpstreamManagementTools(upstreams: UpstreamProxy) {
  const reportStatuses = async ({ caller, redactor }: ActionContext, names: string[]) => {
    const statuses = (await upstreams.getStatuses(caller, names, redactor)).map((status) => ({
      name: status.server.name,
      description: status.server.description,
      kind: status.server.kind,
      enabled: status.enabled,
      health: status.health,
      trouble: status.lastError,
      tools: status.tools.map((tool) => tool.name),
      omitted: status.omitted.length > 0 ? status.omitted : undefined,
    }));
    const lines = statuses.flatMap(({ name, description, enabled, health, trouble, tools, omitted = [] }) => [
      [
        `${name}: ${enabled ? health : 'switched off'}, ${tools.length} tools for your role.`,
        description,
        trouble,
      ]
        .filter(Boolean)
        .join(' '),
      ...omitted.map((tool) => `  Left out ${tool.name ?? 'an entry'}: ${tool.reason}`),
    ]);
    return successResult(lines.join('\n') || '[The policy has no servers.]', { servers: statuses });
  };

  const defineToggleTool = (shouldEnable: boolean) =>
    defineBuiltInTool({
      description: `${shouldEnable ? 'Enable' : 'Disable'} an upstream MCP server for this room. server_list shows the servers.`,
      input: { server: z.string() },
      output: { servers: 'array' },
      annotations: { ...DESTRUCTIVE_HINTS, destructiveHint: false, idempotentHint: true },
      async run({ server: name }, context) {
        const { servers: policyServers } = context.caller.policy;
        const server = policyServers.get(name);
        if (!server)
          throw new Refusal(
            'not_found',
            `There is no server ${quoteForMessage(name)}.${didYouMean(name, policyServers.keys())}`,
          );
        await upstreams.setEnabled(context.caller, server, shouldEnable);
        return reportStatuses(context, [name]);
      },
    });

  return {
    server_list: defineBuiltInTool({
      description:
        'List the upstream MCP servers available to this room, with their health, their tools, and why any tool is left out.',
      input: {},
      output: { servers: 'array' },
      annotations: READ_ONLY_HINTS,
      run: (_, context) => reportStatuses(context, [...context.caller.policy.servers.keys()]),
    }),
    server_enable: defineToggleTool(true),
    server_disable: defineToggleTool(false),
  };
}
