import { z } from 'zod';
import type { ActionContext } from '../../calls/tool.ts';
import { Refusal } from '../../errors.ts';
import { didYouMean, quoted } from '../../policy/names.ts';
import { builtIn, CHANGES, READS, succeeded } from '../built-in.ts';
import type { Servers } from './servers.ts';

/** Creates the tools that list upstream servers and enable or disable them for a room. */
export function serverTools(servers: Servers) {
  const report = async ({ caller, redactor }: ActionContext, names: string[]) => {
    const all = (await servers.standings(caller, names, redactor)).map((status) => ({
      name: status.server.name,
      description: status.server.description,
      kind: status.server.kind,
      enabled: status.enabled,
      health: status.health,
      trouble: status.trouble,
      tools: status.tools.map((tool) => tool.name).filter((name) => caller.role.serverTools.has(name)),
    }));
    const lines = all.map(({ name, description, enabled, health, trouble, tools }) =>
      [
        `${name}: ${enabled ? health : 'switched off'}, ${tools.length} tools for your role.`,
        description,
        trouble,
      ]
        .filter(Boolean)
        .join(' '),
    );
    return succeeded(lines.join('\n') || '[The policy has no servers.]', { servers: all });
  };

  const switcher = (on: boolean) =>
    builtIn({
      description: `${on ? 'Enable' : 'Disable'} an upstream MCP server for this room. server_list shows the servers.`,
      input: { server: z.string() },
      output: { servers: 'array' },
      annotations: { ...CHANGES, destructiveHint: false, idempotentHint: true },
      async run({ server: name }, context) {
        const { servers: catalogue } = context.caller.policy;
        const server = catalogue.get(name);
        if (!server)
          throw new Refusal(
            'not_found',
            `There is no server ${quoted(name)}.${didYouMean(name, catalogue.keys())}`,
          );
        await servers.switch(context.caller, server, on);
        return report(context, [name]);
      },
    });

  return {
    server_list: builtIn({
      description: 'List the upstream MCP servers available to this room, with their health and their tools.',
      input: {},
      output: { servers: 'array' },
      annotations: READS,
      run: (_, context) => report(context, [...context.caller.policy.servers.keys()]),
    }),
    server_enable: switcher(true),
    server_disable: switcher(false),
  };
}
