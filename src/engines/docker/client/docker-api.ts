import Docker from 'dockerode';
import { z } from 'zod';
import { getErrorCode, getErrorMessage, WarroomError } from '../../../errors.ts';
import type { Environment } from '../../../policy/references/environment.ts';
import { unlessAborted } from '../../../util/async.ts';
import { EngineApiError, engineUnavailable } from '../../engine.ts';
import { findDockerEndpoint } from './endpoint.ts';

const DEFAULT_TIMEOUT_MS = 60_000;

const dockerInfoSchema = z.object({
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
export type DockerInfo = z.infer<typeof dockerInfoSchema>;

const errorResponseSchema = z.object({
  statusCode: z.number(),
  json: z.object({ message: z.string() }).optional().catch(undefined),
});

type DockerCall<T> = (docker: Docker, abortSignal: AbortSignal) => Promise<T>;

/**
 * Wraps dockerode, to give every request a deadline and to reduce its errors to two kinds: the daemon is unavailable,
 * or it answered with an error. No API version is pinned.
 */
export class DockerApi {
  private constructor(
    private readonly docker: Docker,
    readonly url: string,
    readonly info: DockerInfo,
    readonly env: Environment,
  ) {}

  /**
   * Connects to the daemon, and throws unless it can enforce memory, CPU and process limits. A daemon drops a limit
   * that it cannot enforce with only a warning, so rooms would run without it.
   */
  static async connect(env: Environment): Promise<DockerApi> {
    const api = await DockerApi.connectUnchecked(env);
    const missing = listMissingLimits(api.info).join(', ');
    if (missing)
      throw unsuitableEngineError(
        api.url,
        `cannot limit ${missing}. Enable those cgroup controllers, or delegate them if it is rootless.`,
      );
    return api;
  }

  /** Connects without checking the limits. Throws if no daemon answers, or if it does not run Linux containers. */
  static async connectUnchecked(env: Environment): Promise<DockerApi> {
    const { url, options } = await findDockerEndpoint(env);
    const docker = new Docker(options);
    const info = await requestWithDeadline<unknown>(docker, (client) => client.info(), 20_000).catch(
      (error: unknown) => {
        const cause = error instanceof Error ? (error.cause ?? error) : error;
        const fix =
          getErrorCode(cause) === 'EACCES'
            ? 'Add this user to the docker group'
            : 'Start Docker, or set DOCKER_HOST';
        throw new WarroomError(
          'engine_unavailable',
          `No Docker engine answers at ${url} (${getErrorMessage(cause)}). ${fix}.`,
        );
      },
    );
    const api = new DockerApi(docker, url, dockerInfoSchema.parse(info), env);
    if (api.info.OSType !== 'linux')
      throw unsuitableEngineError(url, 'does not run Linux containers. Switch it to Linux containers.');
    return api;
  }

  /**
   * Runs a dockerode call with a deadline. Throws an `EngineApiError` if the daemon answers with an error, and an
   * `engine_unavailable` refusal if it does not answer or is shutting down.
   */
  request<T>(call: DockerCall<T>, timeoutMs = DEFAULT_TIMEOUT_MS): Promise<T> {
    return requestWithDeadline(this.docker, call, timeoutMs);
  }
}

async function requestWithDeadline<T>(docker: Docker, call: DockerCall<T>, timeoutMs: number): Promise<T> {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(new Error(`no answer in ${timeoutMs / 1000} s`)), timeoutMs);
  try {
    return await unlessAborted(call(docker, deadline.signal), deadline.signal);
  } catch (error) {
    if (error instanceof WarroomError) throw error;
    const response = errorResponseSchema.safeParse(error).data;
    if (!response) throw engineUnavailable(error);
    const message = response.json?.message ?? getErrorMessage(error).replace(/^\(HTTP code \d+\) .*? - /, '');
    // A daemon that is shutting down still answers pings for a while after it has closed its volume database.
    if (response.statusCode === 503 || message.includes('database not open')) throw engineUnavailable(error);
    throw new EngineApiError(response.statusCode, message.trim());
  } finally {
    clearTimeout(timer);
  }
}

const unsuitableEngineError = (url: string, problem: string) =>
  new WarroomError('engine_unavailable', `The Docker engine at ${url} ${problem}`);

export function hasSecurityOption(info: DockerInfo, option: 'rootless' | 'selinux' | 'userns'): boolean {
  return info.SecurityOptions?.includes(`name=${option}`) ?? false;
}

/** Returns the names of the resource limits that the daemon cannot enforce. */
export function listMissingLimits(info: DockerInfo): string[] {
  const limits = Object.entries({ memory: info.MemoryLimit, cpu: info.CpuCfsQuota, pids: info.PidsLimit });
  return limits.filter(([, enforced]) => enforced === false).map(([name]) => name);
}
