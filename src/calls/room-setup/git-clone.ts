import { buildRouteUrl } from '../../egress/route-target.ts';
import { Refusal } from '../../errors.ts';
import type { UpstreamRoute } from '../../policy/policy.ts';
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import { buildAuditArgv, buildAuditContext } from '../audit/audit-context.ts';
import type { Caller } from '../caller.ts';
import type { Operation } from '../operations/operation.ts';
import type { OperationRequest } from '../tool.ts';

/**
 * Clones URL `$1` into directory `$2`, on branch `$3`, unless the directory has content. It clones into a staging
 * directory and moves `.git` last, so that an interrupted clone does not look complete.
 */
const CLONE_SCRIPT = `set -e
[ -z "$(ls -A "$2" 2>/dev/null | grep -v '^[.]warroom-staging-')" ] || exit 0
stage=${WORKSPACE_DIR}/.warroom-staging-$WARROOM_OPERATION
trap 'rm -rf "$stage"' EXIT
git clone --quiet \${3:+"--branch=$3"} -- "$1" "$stage"
mkdir -p "$2"
find "$stage" -mindepth 1 -maxdepth 1 ! -name .git -exec sh -c 'mv -- "$@" "$0"' "$2/" {} +
mv "$stage/.git" "$2/"`;
const CLONE_TIMEOUT_MS = 30 * 60_000;

/**
 * Returns the environment variables that make the caller the author of commits, if the role has repositories. A tool
 * can override them.
 */
export function buildGitIdentityEnv({ role, identity: { name, email } }: Caller): Record<string, string> {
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
export async function cloneRepository(
  caller: Caller,
  { name, repository }: UpstreamRoute,
  startOperation: (request: OperationRequest) => Promise<Operation>,
): Promise<void> {
  const argv = [
    '/bin/sh',
    '-c',
    CLONE_SCRIPT,
    'clone',
    buildRouteUrl(name),
    repository?.path ?? WORKSPACE_DIR,
    repository?.branch ?? '',
  ];
  const invocation = {
    argv,
    cwd: WORKSPACE_DIR,
    env: {},
    paths: [],
    stdin: undefined,
    nextSteps: [],
    files: [],
    outputPath: undefined,
    secrets: [],
  };
  const auditContext = {
    ...buildAuditContext(caller, '(clone)', { repository: name }, []),
    ...buildAuditArgv({ argv: ['git', 'clone', name], nextSteps: [] }),
  };
  const operation = await startOperation({
    command: { timeoutMs: CLONE_TIMEOUT_MS, maxOutput: 2048, alerts: [], hints: [], output: undefined },
    sandbox: { ...caller.role.sandbox, workspace: 'read-write' },
    variants: [{ when: [], invocation }],
    caller: { ...caller, role: { ...caller.role, repositories: [] } },
    auditContext,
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
