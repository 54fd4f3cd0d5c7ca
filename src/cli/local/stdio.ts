import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { serveStdio } from '@modelcontextprotocol/server/stdio';
import { openLocalRoom, resolveProjectRoot } from '../../app/local-room.ts';
import { WarroomError } from '../../errors.ts';
import { importConfig, isImportableConfig } from '../../importers/import-config.ts';
import { formatImportNote } from '../../importers/render-policy.ts';
import {
  type HostPermissions,
  type PolicyAccess,
  resolvePolicyAccess,
  findPrivateNetworkAccess,
  PROJECT_POLICY_FILE,
} from '../../local/policy-access.ts';
import { CancellationRegistry } from '../../mcp/cancellation-registry.ts';
import type { McpRequestContext } from '../../mcp/request-context.ts';
import { createMcpServer, type McpServerDeps } from '../../mcp/mcp-server.ts';
import { loadPolicy, loadPolicyFromBytes } from '../../policy/load-policy.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { Policy, Role } from '../../policy/policy.ts';
import { formatProblem, PolicyError } from '../../policy/problems.ts';
import { singleFlight } from '../../util/async.ts';
import { DEFAULT_POLICY_PATH, UsageError } from '../options.ts';

export interface StdioOptions extends HostPermissions {
  workspace: string;
  policy?: string;
  role?: string;
  image?: string;
  program?: string;
  data?: string;
}

async function loadStdioPolicy(
  { path, environment, reader, isInProject }: PolicyAccess,
  options: StdioOptions,
) {
  try {
    if (!isImportableConfig(path)) {
      if (options.image ?? options.program)
        throw new UsageError('--image and --program are for another program’s configuration.');
      const { policies, warnings } = await loadPolicy(path, environment, reader);
      return { policy: policies.base, warnings: warnings.map(formatProblem) };
    }
    const { text, notes } = await importConfig(path, options, reader);
    const { policies } = await loadPolicyFromBytes(
      `${path}, as imported`,
      Buffer.from(text),
      environment,
      reader,
    );
    return { policy: policies.base, warnings: notes.map(formatImportNote) };
  } catch (error) {
    if (!(error instanceof PolicyError)) throw error;
    // An editor shows only one line of the error.
    const [first, ...others] = error.problems.filter(({ severity }) => severity === 'error');
    const envAdvice =
      isInProject && first?.message.includes('is not set')
        ? ' A policy in the project gets only the variables that --allow-env names.'
        : '';
    const policyAdvice =
      options.policy === undefined && first?.message.includes('Unknown key')
        ? ' If this is not Warroom’s file, name another with --policy.'
        : '';
    const moreErrors = others.length > 0 ? ` "warroom check" shows ${others.length} more.` : '';
    throw new WarroomError(
      'invalid_policy',
      `${first && formatProblem(first)}${envAdvice}${moreErrors}${policyAdvice}`,
    );
  }
}

function selectRole({ roles }: Policy, name: string | undefined): Role {
  const [onlyRole] = roles.size === 1 ? roles.values() : [];
  const role =
    name === undefined ? (roles.get('default') ?? onlyRole ?? roles.get('engineer')) : roles.get(name);
  if (role) return role;
  const roleList = ` The roles are: ${[...roles.keys()].join(', ') || 'none'}.`;
  const message =
    name === undefined
      ? `Name a role with --role.${roleList}`
      : `The policy has no role "${name}".${didYouMean(name, roles.keys()) || roleList}`;
  throw new WarroomError('invalid_policy', message);
}

/** Runs `warroom stdio`, which serves one editor. Standard output carries only the protocol. */
export async function stdio(options: StdioOptions): Promise<void> {
  const root = resolveProjectRoot(options.workspace);
  const access = resolvePolicyAccess(root, options.policy, DEFAULT_POLICY_PATH, options);
  const { policy, warnings } = await loadStdioPolicy(access, options);
  const privateAccess = access.isInProject && !options.allowNetwork && findPrivateNetworkAccess(policy);
  if (privateAccess)
    throw new WarroomError(
      'invalid_policy',
      `${access.path} has ${privateAccess}, which a policy in the project gets only with --allow-network.`,
    );
  const { files, searchedDirectories } = access.reader;
  // The default policy path is protected too, because a later session without --policy would load it.
  const policyPaths = [...files, ...searchedDirectories, PROJECT_POLICY_FILE];
  const room = await openLocalRoom(root, policy, selectRole(policy, options.role), policyPaths, options.data);

  for (const warning of warnings) console.error(`warroom: ${warning}`);
  if (!existsSync(join(root, '.git', 'HEAD')) && spawnSync('git', ['-C', root, 'rev-parse']).status === 0)
    console.error('warroom: the repository lies outside the workspace, so git does not work in the room.');
  for (const link of room.symlinks)
    console.error(`warroom: ${link} is reached through a link, which the room can point elsewhere.`);
  const { dispatcher, resources, definitions, secrets } = room.core;
  const deps: McpServerDeps = {
    dispatcher,
    resources,
    definitions,
    secrets,
    cancellations: new CancellationRegistry(),
    retentionMs: 86_400_000,
  };
  const requestContext: McpRequestContext = {
    caller: room.caller,
    body: undefined,
    sessionId: undefined,
    clientGone: new AbortController().signal,
    stopping: undefined,
    isConnectionScoped: true,
    isCongested: () => process.stdout.writableNeedDrain,
  };
  serveStdio(async ({ era }) => {
    const mcp = await createMcpServer(deps, requestContext, era);
    room.core.events.subscribe(room.caller.tenant, room.caller.room, ({ kind }) => {
      if (kind !== 'channel') mcp.server.sendToolListChanged().catch(() => {});
    });
    return mcp;
  });

  const stop = singleFlight(async () => {
    await room.close();
    process.exit(0);
  });
  process.stdout.removeAllListeners('error').on('error', () => void stop());
  for (const event of ['end', 'close']) process.stdin.on(event, () => void stop());
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => void stop());
}
