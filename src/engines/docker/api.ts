import Docker from 'dockerode';
import { z } from 'zod';
import { codeOf, messageOf, WarroomError } from '../../errors.ts';
import type { Environment } from '../../policy/environment.ts';
import { unlessAborted } from '../../waiting.ts';
import { EngineSaidNo, engineUnavailable } from '../engine.ts';
import { findEndpoint } from './endpoint.ts';

const DEADLINE_MS = 60_000;

const engineInfo = z.object({
  ServerVersion: z.string(),
  OSType: z.string(),
  Architecture: z.string(),
  NCPU: z.number(),
  CgroupVersion: z.string().optional(),
  MemoryLimit: z.boolean().optional(),
  SwapLimit: z.boolean().optional(),
  CpuCfsQuota: z.boolean().optional(),
  PidsLimit: z.boolean().optional(),
  SecurityOptions: z.array(z.string()).nullish(),
});
export type EngineInfo = z.infer<typeof engineInfo>;

const answered = z.object({
  statusCode: z.number(),
  json: z.object({ message: z.string() }).optional().catch(undefined),
});

type Request<T> = (docker: Docker, abortSignal: AbortSignal) => Promise<T>;

/**
 * Wraps dockerode, to give every request a deadline and to reduce its errors to two kinds: the daemon is unavailable,
 * or it answered with an error. No API version is pinned.
 */
export class DockerApi {
  private constructor(
    private readonly docker: Docker,
    readonly url: string,
    readonly info: EngineInfo,
    readonly env: Environment,
  ) {}

  /**
   * Connects to the daemon, and throws unless it can enforce memory, CPU and process limits. A daemon drops a limit
   * that it cannot enforce with only a warning, so rooms would run without it.
   */
  static async connect(env: Environment): Promise<DockerApi> {
    const api = await DockerApi.reach(env);
    const missing = missingLimits(api.info).join(', ');
    if (missing)
      throw unfit(
        api.url,
        `cannot limit ${missing}. Enable those cgroup controllers, or delegate them if it is rootless.`,
      );
    return api;
  }

  /** Connects without checking the limits. Throws if no daemon answers, or if it does not run Linux containers. */
  static async reach(env: Environment): Promise<DockerApi> {
    const { url, options } = await findEndpoint(env);
    const docker = new Docker(options);
    const info = await ask<unknown>(docker, (client) => client.info(), 20_000).catch((error: unknown) => {
      const cause = error instanceof Error ? (error.cause ?? error) : error;
      const mend =
        codeOf(cause) === 'EACCES' ? 'Add this user to the docker group' : 'Start Docker, or set DOCKER_HOST';
      throw new WarroomError(
        'engine_unavailable',
        `No Docker engine answers at ${url} (${messageOf(cause)}). ${mend}.`,
      );
    });
    const api = new DockerApi(docker, url, engineInfo.parse(info), env);
    if (api.info.OSType !== 'linux')
      throw unfit(url, 'does not run Linux containers. Switch it to Linux containers.');
    return api;
  }

  /**
   * Runs a dockerode call with a deadline. Throws an `EngineApiError` if the daemon answers with an error, and an
   * `engine_unavailable` refusal if it does not answer or is shutting down.
   */
  ask<T>(request: Request<T>, ms = DEADLINE_MS): Promise<T> {
    return ask(this.docker, request, ms);
  }
}

async function ask<T>(docker: Docker, request: Request<T>, ms: number): Promise<T> {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(new Error(`no answer in ${ms / 1000} s`)), ms);
  try {
    return await unlessAborted(request(docker, deadline.signal), deadline.signal);
  } catch (error) {
    if (error instanceof WarroomError) throw error;
    const answer = answered.safeParse(error).data;
    if (!answer) throw engineUnavailable(error);
    const message = answer.json?.message ?? messageOf(error).replace(/^\(HTTP code \d+\) .*? - /, '');
    // A daemon that is shutting down still answers pings for a while after it has closed its volume database.
    if (answer.statusCode === 503 || message.includes('database not open')) throw engineUnavailable(error);
    throw new EngineSaidNo(answer.statusCode, message.trim());
  } finally {
    clearTimeout(timer);
  }
}

const unfit = (url: string, why: string) =>
  new WarroomError('engine_unavailable', `The Docker engine at ${url} ${why}`);

export function hasMode(info: EngineInfo, mode: 'rootless' | 'selinux' | 'userns'): boolean {
  return info.SecurityOptions?.includes(`name=${mode}`) ?? false;
}

/** Returns the names of the resource limits that the daemon cannot enforce. */
export function missingLimits(info: EngineInfo): string[] {
  const limits = Object.entries({ memory: info.MemoryLimit, cpu: info.CpuCfsQuota, pids: info.PidsLimit });
  return limits.filter(([, enforced]) => enforced === false).map(([name]) => name);
}
