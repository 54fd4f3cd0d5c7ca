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
  // Until the command has ended, as when the reader of the output goes away.
  process.exitCode = NO_EXIT_CODE;
  let client: Client | undefined;
  try {
    client = await connect(options);
    process.exitCode = await callToEnd(client, tool, options.args, interrupted.signal);
  } catch (error) {
    console.error(`warroom: ${messageOf(innermost(error))}`);
  } finally {
    await client?.close();
  }
}

function innermost(error: unknown): unknown {
  return error instanceof Error && error.name === 'SdkError' && error.cause ? innermost(error.cause) : error;
}

/** Aborts when the user interrupts, or when a response breaks off: the SDK would leave that call waiting. */
function stopSignal(client: Client, interrupted: AbortSignal): AbortSignal {
  const stop = new AbortController();
  client.onerror = ({ message }) =>
    message.includes('disconnected') && stop.abort(new Error('The connection to the gateway broke.'));
  if (interrupted.aborted) stop.abort(interrupted.reason);
  interrupted.addEventListener('abort', () => stop.abort(interrupted.reason));
  return stop.signal;
}

async function callToEnd(
  client: Client,
  tool: string,
  args: Record<string, unknown>,
  interrupted: AbortSignal,
): Promise<number> {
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
  const isWait = tool === 'operation_wait';
  // The output of several operations is printed at the end, each under its own heading.
  const streams = !isWait || typeof args.operationId === 'string';
  const signal = stopSignal(client, interrupted);
  const watching = { signal, onprogress: (progress: unknown) => streams && printer.progress(progress) };

  let last: z.infer<typeof answer>;
  try {
    last = await ask(tool, args, watching);
    while (last.structuredContent.status === 'running' && last.structuredContent.tool === tool) {
      await printer.catchUp(last.structuredContent);
      last = await ask('operation_wait', { operationId: printer.operationId, timeoutSeconds: 60 }, watching);
    }
  } catch (cause) {
    const { operationId } = printer;
    const why = messageOf(signal.aborted ? signal.reason : innermost(cause));
    if (!operationId || isWait) throw new Error(why, { cause });
    if (!interrupted.aborted)
      throw new Error(`${why} The operation ${operationId} may still be running.`, { cause });
    last = await ask('operation_cancel', { operationId });
  }

  const { status, code, message, exitCode, ...result } = last.structuredContent;
  if (result.tool !== undefined) await printer.catchUp(last.structuredContent);
  else if (status === 'succeeded')
    process.stdout.write(last.content.map(({ text }) => text.replace(/(?<!\n)$/, '\n')).join(''));
  const why = message ?? (result.signal && `The command was killed by ${result.signal}.`);
  if (why) console.error(`warroom: ${code ?? status}: ${why}`);
  return status === 'succeeded' || status === 'running' ? 0 : exitCode || NO_EXIT_CODE;
}
