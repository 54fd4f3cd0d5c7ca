import { posix } from 'node:path';
import { routeUrl } from '../egress/route.ts';
import type { OnProgress } from '../engines/engine.ts';
import { Refusal } from '../errors.ts';

import type { Route, Sandbox } from '../policy/policy.ts';
import { withSpaces } from '../policy/sandbox.ts';
import type { Container } from '../rooms/container.ts';
import type { Rooms, Visit } from '../rooms/rooms.ts';
import { unlessAborted } from '../waiting.ts';
import { WORKSPACE } from '../wire/requests.ts';
import { auditedArgv, factsOf } from './call-facts.ts';
import type { Caller } from './caller.ts';
import type { Operation } from './operation.ts';
import { placeSkills } from './skills.ts';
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

/** Lets a call into its room, once the skills and repositories of its role are there. */
export class RoomEntry {
  /** The folders that each container has found in place. */
  readonly #ready = new WeakMap<Container, Set<string>>();
  /** One clone at a time in a room, since one's folder may lie in another's. */
  readonly #cloning = new Map<string, Promise<void>>();

  constructor(
    private readonly rooms: Rooms,
    private readonly start: (job: Job) => Promise<Operation>,
  ) {}

  async enter(caller: Caller, sandbox: Sandbox, signal: AbortSignal, onProgress: OnProgress): Promise<Visit> {
    const visit = await this.rooms.enter(
      { tenant: caller.tenant, name: caller.room },
      this.rooms.onOwnFolder ? sandbox : withSpaces(sandbox, caller),
      signal,
      onProgress,
    );
    const { container } = visit;
    const { repositories, skills } = caller.role;
    if (repositories.length + skills.length === 0) return visit;
    const ready = this.#ready.get(container) ?? new Set();
    this.#ready.set(container, ready);
    try {
      await unlessAborted(placeSkills(container, skills), signal);
      for (const route of repositories.filter(({ name }) => !ready.has(name))) {
        const options = [[{ file: posix.join(route.repository?.path ?? WORKSPACE, '.git') }]];
        const { index } = await container.request('choose', { options }, signal, ({ reply }) => reply);
        if (index === null) {
          onProgress(`Cloning ${route.name}`);
          await unlessAborted(
            this.#inTurn(caller, () => this.#clone(caller, route)),
            signal,
          );
        }
        ready.add(route.name);
      }
      return { ...visit, link: await container.liveLink() };
    } catch (error) {
      visit.leave();
      throw error;
    }
  }

  #inTurn({ tenant, room }: Caller, work: () => Promise<void>): Promise<void> {
    const key = `${tenant} ${room}`;
    const turn = (this.#cloning.get(key) ?? Promise.resolve())
      .then(work, work)
      .finally(() => this.#cloning.get(key) === turn && this.#cloning.delete(key));
    this.#cloning.set(key, turn);
    return turn;
  }

  /** It runs in the role's sandbox, where that can write also for a role that cannot. */
  async #clone(caller: Caller, { name, repository }: Route): Promise<void> {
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
    const operation = await this.start({
      command: { timeoutMs: CLONE_MS, maxOutput: 2048, alerts: [], hints: [], output: undefined },
      sandbox: { ...caller.role.sandbox, workspace: 'read-write' },
      variants: [{ when: [], invocation }],
      caller: { ...caller, role: { ...caller.role, repositories: [] } },
      facts,
    });
    await operation.ended;
    const { status, stderr, message, hints = [] } = operation.result();
    if (status !== 'succeeded')
      throw new Refusal(
        'clone_failed',
        `The repository ${name} cannot be cloned. ${[stderr.trim(), message, ...hints].filter(Boolean).join(' ')}`,
      );
  }
}
