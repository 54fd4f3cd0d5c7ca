import { routeUrl } from '../egress/route.ts';
import { Refusal } from '../errors.ts';
import type { Route } from '../policy/policy.ts';
import { WORKSPACE } from '../wire/requests.ts';
import { auditedArgv, factsOf } from './call-facts.ts';
import type { Caller } from './caller.ts';
import type { Operation } from './operation.ts';
import type { Job } from './tool.ts';

/** A folder that holds anything is left alone. The clone is made aside, and `.git` moves in last. */
const CLONE = `set -e
[ -z "$(ls -A "$2" 2>/dev/null | grep -v '^[.]warroom-staging-')" ] || exit 0
stage=${WORKSPACE}/.warroom-staging-$WARROOM_OPERATION
trap 'rm -rf "$stage"' EXIT
git clone --quiet \${3:+"--branch=$3"} -- "$1" "$stage"
mkdir -p "$2"
find "$stage" -mindepth 1 -maxdepth 1 ! -name .git -exec sh -c 'mv -- "$@" "$0"' "$2/" {} +
mv "$stage/.git" "$2/"`;
const CLONE_MS = 30 * 60_000;

/** Where a role has repositories, its commits are the caller's, unless the tool says otherwise. */
export function gitIdentityOf({ role, identity: { name, email } }: Caller): Record<string, string> {
  if (role.repositories.length === 0) return {};
  return {
    GIT_AUTHOR_NAME: name,
    GIT_AUTHOR_EMAIL: email,
    GIT_COMMITTER_NAME: name,
    GIT_COMMITTER_EMAIL: email,
  };
}

/** It runs in the role's sandbox, where that can write also for a role that cannot. */
export async function clone(
  caller: Caller,
  { name, repository }: Route,
  start: (job: Job) => Promise<Operation>,
): Promise<void> {
  const argv = [
    '/bin/sh',
    '-c',
    CLONE,
    'clone',
    routeUrl(name),
    repository?.path ?? WORKSPACE,
    repository?.branch ?? '',
  ];
  const invocation = {
    argv,
    cwd: WORKSPACE,
    env: {},
    paths: [],
    stdin: undefined,
    further: [],
    files: [],
    outputPath: undefined,
    secrets: [],
  };
  const facts = {
    ...factsOf(caller, '(clone)', { repository: name }, []),
    ...auditedArgv({ argv: ['git', 'clone', name], further: [] }),
  };
  const operation = await start({
    command: { timeoutMs: CLONE_MS, maxOutput: 2048, alerts: [], hints: [], output: undefined },
    sandbox: { ...caller.role.sandbox, workspace: 'read-write' },
    variants: [{ when: [], invocation }],
    caller: { ...caller, role: { ...caller.role, repositories: [] } },
    facts,
    unattended: true,
  });
  await operation.ended;
  const { status, stderr, message, hints = [] } = operation.result();
  if (status !== 'succeeded') {
    // git may have printed why the gateway denied it.
    const causes = [stderr.trim(), message, ...hints.filter((hint) => !stderr.includes(hint.slice(0, -1)))];
    throw new Refusal(
      'clone_failed',
      `The repository ${name} cannot be cloned. ${causes.filter(Boolean).join(' ')}`,
    );
  }
}
