import { Client, type RequestOptions, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { z } from 'zod';
import { messageOf } from '../errors.ts';
import { VERSION } from '../package.ts';
import { OutputPrinter } from './output-printer.ts';
import { type RemoteOptions, rootOf, unreachable } from './remote.ts';

/** As in `docker run`: the failure is not the command's own. */
const NO_EXIT_CODE = 125;
/** The gateway sends progress every ten seconds at least. */
const SILENCE_MS = 120_000;

export interface CallOptions extends RemoteOptions {
  args: Record<string, unknown>;
  room?: string;
}

const answer = z.object({
  content: z.array(z.object({ text: z.string() })),
  structuredContent: z.looseObject({
    status: z.string(),
    code: z.string().optional(),
    message: z.string().optional(),
    operationId: z.string().optional(),
    tool: z.string().optional(),
    exitCode: z.number().nullish(),
    signal: z.string().nullish(),
  }),
});

/** Says why the gateway turned a request away, which the SDK would wrap in words of its own. */
async function checkedFetch(url: string | URL, init?: RequestInit): Promise<Response> {
  const response = await fetch(url, init).catch((error: unknown) => {
    throw init?.signal?.aborted ? error : unreachable(String(url), error);
  });
  if (![401, 403, 404, 413, 503].includes(response.status)) return response;
  const body = z.object({ message: z.string() }).safeParse(await response.json().catch(() => undefined));
  throw new Error(body.data?.message ?? `The gateway answered ${response.status}.`);
}

async function connect({ url, token, room }: CallOptions): Promise<Client> {
  const endpoint = room
    ? `${rootOf(url)}/rooms/${room}/mcp`
    : /\/mcp\/?$/.test(url)
      ? url
      : `${rootOf(url)}/mcp`;
  const client = new Client({ name: 'warroom', version: VERSION }, { versionNegotiation: { mode: 'auto' } });
  const requestInit = { headers: { authorization: `Bearer ${token.trim()}` } };
  await client.connect(
    new StreamableHTTPClientTransport(new URL(endpoint), { requestInit, fetch: checkedFetch }),
  );
  return client;
}

export async function call(tool: string, options: CallOptions): Promise<void> {
  const interrupted = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM'])
    process.once(signal, () => interrupted.abort(new Error('Interrupted.')));
  let client: Client | undefined;
  try {
    client = await connect(options);
    process.exitCode = await callToEnd(client, tool, options.args, interrupted.signal);
  } catch (error) {
    console.error(`warroom: ${messageOf(innermost(error))}`);
    process.exitCode = NO_EXIT_CODE;
  } finally {
    await client?.close();
  }
}

function innermost(error: unknown): unknown {
  return error instanceof Error && error.name === 'SdkError' && error.cause ? innermost(error.cause) : error;
}

async function callToEnd(
  client: Client,
  tool: string,
  args: Record<string, unknown>,
  interrupted: AbortSignal,
): Promise<number> {
  // The SDK reports a response that breaks off only here, and would leave its call waiting.
  const broken = new AbortController();
  client.onerror = (error) =>
    error.message.includes('disconnected') && broken.abort(new Error('The connection to the gateway broke.'));
  const stop = new AbortController();
  for (const signal of [interrupted, broken.signal])
    signal.addEventListener('abort', () => stop.abort(signal.reason));

  const ask = async (name: string, input: Record<string, unknown>, options: RequestOptions = {}) =>
    answer.parse(
      await client.callTool(
        { name, arguments: input },
        { timeout: SILENCE_MS, resetTimeoutOnProgress: true, ...options },
      ),
    );
  const printer = new OutputPrinter(
    async (input) => (await ask('operation_output', input)).structuredContent,
  );
  const watch = (name: string, input: Record<string, unknown>) =>
    ask(name, input, { signal: stop.signal, onprogress: (progress) => printer.progress(progress) }).catch(
      (cause: unknown) => {
        const { operationId } = printer;
        if (interrupted.aborted && name === 'operation_wait' && name !== tool)
          return ask('operation_cancel', { operationId });
        const why = messageOf(stop.signal.aborted ? stop.signal.reason : innermost(cause));
        throw new Error(
          operationId && !interrupted.aborted
            ? `${why} The operation ${operationId} may still be running.`
            : why,
          { cause },
        );
      },
    );

  const first = await watch(tool, args);
  let result = first.structuredContent;
  while (result.status === 'running' && result.tool === tool) {
    await printer.catchUp(result);
    result = (await watch('operation_wait', { operationId: result.operationId, timeoutSeconds: 60 }))
      .structuredContent;
  }

  if (result.tool !== undefined) await printer.catchUp(result);
  else if (result.status === 'succeeded')
    process.stdout.write(first.content.map(({ text }) => text.replace(/(?<!\n)$/, '\n')).join(''));
  const { status, code, signal, message, exitCode } = result;
  if (message ?? signal)
    console.error(`warroom: ${code ?? status}: ${message ?? `The command was killed by ${signal}.`}`);
  if (status === 'succeeded' || status === 'running') return 0;
  return exitCode || NO_EXIT_CODE;
}
