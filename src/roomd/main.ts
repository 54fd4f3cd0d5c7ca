/**
 * The entry point of roomd, Warroom's supervisor, which is PID 1 in each container.
 * The gateway talks to it over standard input and output, or over TLS if it runs in a Pod.
 */
import { type ListenOptions, Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Replies } from '../wire/replies.ts';
import { KEY_VARIABLE, type RequestKind, type Requests } from '../wire/requests.ts';
import { type Answer, type Asked, Responder } from '../wire/responder.ts';
import { resourceUse } from './cgroup.ts';
import { Children } from './children.ts';
import { choose } from './choose.ts';
import { DiskGuard } from './disk-guard.ts';
import { diskUsage, MEASURED, volumeCapacity } from './disk-usage.ts';
import { editFile } from './edit.ts';
import { explained } from './file-errors.ts';
import { list } from './list.ts';
import { Operations } from './operations.ts';
import { pack } from './pack.ts';
import { killEverything } from './processes.ts';
import { ProxyPort } from './proxy.ts';
import { readFile } from './read.ts';
import { deletePath } from './remove.ts';
import { search } from './search.ts';
import { protectSelf } from './self-protection.ts';
import { readSettings } from './settings.ts';
import { placeSkill } from './skills.ts';
import { removeStaleStaging } from './staging.ts';
import { unpack } from './unpack.ts';
import { writeFile } from './write.ts';

/** The gateway counts as away after this much silence. It polls every few seconds while operations are running. */
const AWAY_MS = 15_000;

/** This module is loaded on demand, because loading TLS costs memory in every room that does so. */
const network = () => import('./network.ts');

const children = new Children();
protectSelf();
// On exit, Node waits for its threads, and one of them is blocked until a child exits. Killing the children frees it.
process.on('exit', killEverything);

const settings = readSettings(process.env);
MEASURED.push(...(settings.spaces ?? []));
let responder: Responder | undefined;
const disk = new DiskGuard(settings.unmetered ? null : settings.disk, () => operations.stopAllFor('disk'));
const operations: Operations = new Operations(
  settings,
  disk,
  () => performance.now() - (responder?.heardAt ?? 0) > AWAY_MS,
  children,
);
const proxy = new ProxyPort();
let hasBeenUsed = false;

type Handlers = {
  [Kind in RequestKind]: (request: Requests[Kind], channel: Asked) => Replies[Kind] | Promise<Replies[Kind]>;
};

const handlers: Handlers = {
  status: ({ release }) => {
    operations.release(release);
    return { operations: operations.ids(), used: hasBeenUsed, ...resourceUse() };
  },
  run: (request, channel) => operations.run(request, channel),
  follow: (request, channel) => operations.follow(request, channel),
  choose,
  skill: placeSkill,
  tunnel: (_, channel) => proxy.tunnel(channel),
  serve: (request, channel) => operations.serve(request, channel),
  kill: ({ id }) => operations.kill(id),
  read: readFile,
  write: (request, channel) => writeFile(request, channel, disk),
  edit: (request, channel) => editFile(request, channel, disk),
  list,
  search,
  delete: (request) => deletePath(request, disk),
  pack,
  unpack: (request, channel) => unpack(request, channel, disk),
  usage: async () => ({ diskBytes: (await diskUsage()).bytes, capacityBytes: volumeCapacity() }),
  dial: async (request) => (await network()).dial(request),
};

const answer: Answer = async (kind, request, channel) => {
  hasBeenUsed ||= !['status', 'dial', 'tunnel'].includes(kind);
  try {
    return await handlers[kind](request, channel);
  } catch (error) {
    throw explained(error, 'path' in request ? request.path : undefined);
  }
};

function serveStandardStreams(): void {
  // Use sockets because `process.stdout` blocks, and timeouts must keep firing even while the engine is not reading.
  const input = new Socket({ fd: 0, readable: true, writable: false });
  const output = new Socket({ fd: 1, readable: false, writable: true });
  input.on('close', () => process.exit(0));
  responder = new Responder(input, output, answer);
}

/** Serves one gateway at a time over TLS. A new connection replaces the previous one. */
async function serveNetwork(place: ListenOptions): Promise<void> {
  let current: Duplex | undefined;
  (await network()).listen(place, Buffer.from(process.env[KEY_VARIABLE] ?? '', 'hex'), (socket) => {
    current?.destroy();
    responder?.endSession();
    current = socket;
    const session = (responder = new Responder(socket, socket, answer));
    socket.on('close', () => session.endSession());
  });
}

if (settings.proxy) proxy.listen();
if (settings.listen) void serveNetwork(settings.listen);
else serveStandardStreams();
if (settings.disk !== null) void removeStaleStaging();
