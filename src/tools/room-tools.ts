import { z } from 'zod';
import { roomOf } from '../calls/caller.ts';
import { Refusal } from '../errors.ts';
import { formatDuration, formatSize } from '../policy/quantities.ts';
import { assertWritable, sandboxFor } from '../policy/sandbox.ts';
import type { Room, RoomOutline } from '../rooms/room.ts';
import type { Rooms } from '../rooms/rooms.ts';
import { builtIn, CHANGES, READS, succeeded } from './built-in.ts';

const MEASURE_MS = 5000;

export function summaryOf({ name, state, createdAt, lastUsedAt }: RoomOutline) {
  return {
    room: name,
    state,
    createdAt: new Date(createdAt).toISOString(),
    lastUsedAt: new Date(lastUsedAt).toISOString(),
  };
}

/** Returns the workspace's disk usage, or `undefined` if no container is running or it cannot be measured in time. */
async function diskBytesOf(room: Room | undefined): Promise<number | undefined> {
  const usage = room?.containers[0]?.request(
    'usage',
    {},
    AbortSignal.timeout(MEASURE_MS),
    ({ reply }) => reply,
  );
  return (await usage?.catch(() => undefined))?.diskBytes;
}

export function roomTools(rooms: Rooms) {
  const info = builtIn({
    description:
      'Show this room: its state, your role, and the limits of your sandbox. It does not start a container.',
    input: {},
    output: {
      tenant: 'string',
      room: 'string',
      role: 'string',
      profile: 'object',
      state: 'string',
      createdAt: 'string',
      lastUsedAt: 'string',
      sandbox: 'object',
      containers: 'array',
      diskBytes: 'integer',
      lastFailure: 'string',
      limits: 'object',
    },
    annotations: READS,
    lane: 'control',
    async run(_, { caller, redactor }) {
      const { tenant, role, policy } = caller;
      const room = rooms.index.find(roomOf(caller));
      const diskBytes = await diskBytesOf(room);
      const {
        name,
        image = 'Warroom’s base image',
        cpus,
        memory,
        pids,
        disk,
        tmp,
        workspace,
        network,
      } = sandboxFor(role);
      const reach = network && { allow: network.allow.map(({ text }) => text), routes: network.routes };
      const outside = !reach
        ? 'no network'
        : `a proxy to ${reach.allow.join(', ') || 'no host'}${reach.routes.map((each) => `, and $WARROOM_ROUTES/${each}`).join('')}`;
      const summary = room ? summaryOf(room) : { room: caller.room, state: 'new' };
      const used = diskBytes === undefined ? '' : `, of which ${formatSize(diskBytes)} is used`;
      const { idleMs, retainMs } = policy.rooms;
      const lastFailure = redactor.text(room?.failure);
      const lines = [
        `Room ${caller.room} of ${tenant} is ${summary.state}. Your role is ${role.name}.`,
        `Sandbox ${name} (${image}): CPUs ${cpus}, memory ${formatSize(memory)}, ${pids} processes, ${outside}.`,
        `/workspace is ${workspace}, and may hold ${formatSize(disk)}${used}.`,
        `Containers go after ${formatDuration(idleMs)} without use, and the files after ${formatDuration(retainMs)}.`,
        ...(lastFailure ? [`Its last start failed: ${lastFailure}`] : []),
      ];
      return succeeded(lines.join('\n'), {
        tenant,
        ...summary,
        role: role.name,
        profile: role.profile,
        sandbox: { name, image, cpus, memory, pids, disk, tmp, workspace, network: reach ?? 'none' },
        containers:
          room?.containers.map(({ facts, status }) => ({
            id: facts.id,
            sandbox: facts.sandbox,
            memoryBytes: status?.memoryBytes,
          })) ?? [],
        diskBytes,
        lastFailure,
        limits: policy.limits,
      });
    },
  });

  const close = builtIn({
    description:
      'Remove this room’s containers, which cancels what runs in them. The files stay unless deleteWorkspace is set.',
    input: {
      deleteWorkspace: z.boolean().default(false).describe('Also delete the room’s files, permanently.'),
    },
    output: { room: 'string', workspaceDeleted: 'boolean' },
    annotations: { ...CHANGES, idempotentHint: true },
    lane: 'control',
    async run({ deleteWorkspace }, { caller }) {
      if (deleteWorkspace) assertWritable(caller.role);
      if (deleteWorkspace && rooms.onOwnFolder)
        throw new Refusal(
          'permission_denied',
          'The workspace is the user’s own directory, so it cannot be deleted with the room.',
        );
      await rooms.close(roomOf(caller), deleteWorkspace, 'The room was closed.');
      const text = `Closed ${caller.room}. Its files are ${deleteWorkspace ? 'deleted' : 'kept'}.`;
      return succeeded(text, { room: caller.room, workspaceDeleted: deleteWorkspace });
    },
  });

  return { room_info: info, room_close: close };
}
