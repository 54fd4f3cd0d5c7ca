import { z } from 'zod';
import type { ActionContext } from '../../calls/tool.ts';
import { Refusal } from '../../errors.ts';
import { didYouMean, quoted } from '../../policy/names.ts';
import { builtIn, CHANGES, READS, succeeded } from '../built-in.ts';
import type { Servers } from './servers.ts';

export function serverTools(servers: Servers) {
  const report = async ({ caller, redactor }: ActionContext, names: string[]) => {
    const all = (await servers.standings(caller, names, redactor)).map(
      ({ server: { name, description, kind }, enabled, health, trouble, tools }) => ({
        ...{ name, description, kind, enabled, health, trouble },
        tools: tools.map((tool) => tool.name).filter((each) => caller.role.serverTools.has(each)),
      }),
    );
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
      description: `Switch a server of the catalogue ${on ? 'on' : 'off'} for this room. server_list shows them.`,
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
      description: 'List the other MCP servers that this room can have, with their health and their tools.',
      input: {},
      output: { servers: 'array' },
      annotations: READS,
      run: (_, context) => report(context, [...context.caller.policy.servers.keys()]),
    }),
    server_enable: switcher(true),
    server_disable: switcher(false),
  };
}
