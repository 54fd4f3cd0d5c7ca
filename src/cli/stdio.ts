import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { serveStdio } from '@modelcontextprotocol/server/stdio';
import { openLocalRoom, projectRoot } from '../app/local-room.ts';
import { WarroomError } from '../errors.ts';
import { importConfig, isForeign } from '../importers/index.ts';
import { formatNote } from '../importers/render.ts';
import {
  type Allowances,
  type PolicyAccess,
  policyAccess,
  privateReachOf,
  PROJECT_POLICY,
} from '../local/project-policy.ts';
import { Cancellations } from '../mcp/cancellations.ts';
import type { McpExchange } from '../mcp/exchange.ts';
import { createServer, type ServerParts } from '../mcp/server.ts';
import { loadPolicy, loadPolicyText } from '../policy/load.ts';
import { didYouMean } from '../policy/names.ts';
import type { Policy, Role } from '../policy/policy.ts';
import { formatProblem, PolicyError } from '../policy/problems.ts';
import { shared } from '../waiting.ts';
import { DEFAULT_POLICY, UsageError } from './options.ts';

export interface StdioOptions extends Allowances {
  workspace: string;
  policy?: string;
  role?: string;
  image?: string;
  program?: string;
  data?: string;
}

async function load({ path, environment, reader, inProject }: PolicyAccess, options: StdioOptions) {
  try {
    if (!isForeign(path)) {
      if (options.image ?? options.program)
        throw new UsageError('--image and --program are for another program’s configuration.');
      const { policies, warnings } = await loadPolicy(path, environment, reader);
      return { policy: policies.base, remarks: warnings.map(formatProblem) };
    }
    const { text, notes } = await importConfig(path, options, reader);
    const { policies } = await loadPolicyText(`${path}, as imported`, Buffer.from(text), environment, reader);
    return { policy: policies.base, remarks: notes.map(formatNote) };
  } catch (error) {
    if (!(error instanceof PolicyError)) throw error;
    // An editor shows only one line of the error.
    const [first, ...others] = error.problems.filter(({ severity }) => severity === 'error');
    const flag =
      inProject && first?.message.includes('is not set')
        ? ' A policy in the project gets only the variables that --allow-env names.'
        : '';
    const other =
      options.policy === undefined && first?.message.includes('Unknown key')
        ? ' If this is not Warroom’s file, name another with --policy.'
        : '';
    const more = others.length > 0 ? ` "warroom check" shows ${others.length} more.` : '';
    throw new WarroomError('invalid_policy', `${first && formatProblem(first)}${flag}${more}${other}`);
  }
}

function roleOf({ roles }: Policy, name: string | undefined): Role {
  const [only] = roles.size === 1 ? roles.values() : [];
  const role = name === undefined ? (roles.get('default') ?? only ?? roles.get('engineer')) : roles.get(name);
  if (role) return role;
  const known = ` The roles are: ${[...roles.keys()].join(', ') || 'none'}.`;
  const message =
    name === undefined
      ? `Name a role with --role.${known}`
      : `The policy has no role "${name}".${didYouMean(name, roles.keys()) || known}`;
  throw new WarroomError('invalid_policy', message);
}

/** Runs `warroom stdio`, which serves one editor. Standard output carries only the protocol. */
export async function stdio(options: StdioOptions): Promise<void> {
  const root = projectRoot(options.workspace);
  const access = policyAccess(root, options.policy, DEFAULT_POLICY, options);
  const { policy, remarks } = await load(access, options);
  const reach = access.inProject && !options.allowNetwork && privateReachOf(policy);
  if (reach)
    throw new WarroomError(
      'invalid_policy',
      `${access.path} has ${reach}, which a policy in the project gets only with --allow-network.`,
    );
  const { files, searched } = access.reader;
  // The default policy path is protected too, because a later session without --policy would load it.
  const own = [...files, ...searched, PROJECT_POLICY];
  const room = await openLocalRoom(root, policy, roleOf(policy, options.role), own, options.data);

  for (const remark of remarks) console.error(`warroom: ${remark}`);
  if (!existsSync(join(root, '.git', 'HEAD')) && spawnSync('git', ['-C', root, 'rev-parse']).status === 0)
    console.error('warroom: the repository lies outside the workspace, so git does not work in the room.');
  for (const link of room.links)
    console.error(`warroom: ${link} is reached through a link, which the room can point elsewhere.`);
  const { calls, resources, additions, secrets } = room.core;
  const parts: ServerParts = {
    calls,
    resources,
    additions,
    secrets,
    cancellations: new Cancellations(),
    retentionMs: 86_400_000,
  };
  const exchange: McpExchange = {
    caller: room.caller,
    body: undefined,
    session: undefined,
    gone: new AbortController().signal,
    stopping: undefined,
    lasting: true,
    congested: () => process.stdout.writableNeedDrain,
  };
  serveStdio(async ({ era }) => {
    const mcp = await createServer(parts, exchange, era);
    room.core.notices.listen(room.caller.tenant, room.caller.room, ({ kind }) => {
      if (kind !== 'channel') mcp.server.sendToolListChanged().catch(() => {});
    });
    return mcp;
  });

  const stop = shared(async () => {
    await room.close();
    process.exit(0);
  });
  process.stdout.removeAllListeners('error').on('error', () => void stop());
  for (const event of ['end', 'close']) process.stdin.on(event, () => void stop());
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => void stop());
}
