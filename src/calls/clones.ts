import { routeUrl } from '../egress/route.ts';
import { Refusal } from '../errors.ts';
import type { Route } from '../policy/policy.ts';
import { WORKSPACE } from '../wire/requests.ts';
import { auditedArgv, factsOf } from './call-facts.ts';
import type { Caller } from './caller.ts';
import type { Operation } from './operation.ts';
import type { Job } from './tool.ts';

/**
 * Clones URL `$1` into directory `$2`, on branch `$3`, unless the directory has content. It clones into a staging
 * directory and moves `.git` last, so that an interrupted clone does not look complete.
 */
const CLONE = `set -e
[ -z "$(ls -A "$2" 2>/dev/null | grep -v '^[.]warroom-staging-')" ] || exit 0
stage=${WORKSPACE}/.warroom-staging-$WARROOM_OPERATION
trap 'rm -rf "$stage"' EXIT
git clone --quiet \${3:+"--branch=$3"} -- "$1" "$stage"
mkdir -p "$2"
find "$stage" -mindepth 1 -maxdepth 1 ! -name .git -exec sh -c 'mv -- "$@" "$0"' "$2/" {} +
mv "$stage/.git" "$2/"`;
const CLONE_MS = 30 * 60_000;

/**
 * Returns the environment variables that make the caller the author of commits, if the role has repositories. A tool
 * can override them.
 */
export function gitIdentityOf({ role, identity: { name, email } }: Caller): Record<string, string> {
  if (role.repositories.length === 0) return {};
  return {
    GIT_AUTHOR_NAME: name,
    GIT_AUTHOR_EMAIL: email,
    GIT_COMMITTER_NAME: name,
    GIT_COMMITTER_EMAIL: email,
  };
}

/**
 * Clones a repository into the workspace. It runs in the role's sandbox with a writable mount, even for a read-only
 * role. Throws a `Refusal` on failure.
 */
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
    // Skip a hint that git has already printed, such as the reason why the proxy refused it.
    const causes = [stderr.trim(), message, ...hints.filter((hint) => !stderr.includes(hint.slice(0, -1)))];
    throw new Refusal(
      'clone_failed',
      `The repository ${name} cannot be cloned. ${causes.filter(Boolean).join(' ')}`,
    );
  }
}
