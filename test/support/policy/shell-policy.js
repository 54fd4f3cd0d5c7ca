import { BUSYBOX } from '../engines/docker.js';

/** A tool that runs any script. Tests use it to inspect a room from inside; no real policy should have one. */
export const SHELL = {
  description: 'Run a script.',
  run: ['sh', '-c', '{{script}}'],
  params: { script: { required: true, allowDash: true } },
  wait: '10m',
};

const ALL_TOOLS = ['*', 'room_*'];

/**
 * Builds a policy with two shell tools: `sh` waits for its script, and `start` returns immediately. The warm pool is
 * off unless the test turns it on.
 */
export function shellPolicy({ sandbox, sandboxes, tools, roles, ...rest } = {}) {
  return {
    version: 1,
    sandboxes: { default: { image: BUSYBOX, warm: 0, ...sandbox }, ...sandboxes },
    tools: { sh: SHELL, start: { ...SHELL, wait: 0 }, ...tools },
    roles: {
      engineer: { tools: ALL_TOOLS },
      reader: { tools: ALL_TOOLS, workspace: 'read-only' },
      ...roles,
    },
    ...rest,
  };
}

/** Returns a shell command that blocks until the test creates this file. */
export const untilFile = (name) => `until [ -e ${name} ]; do sleep 0.05; done`;

/**
 * A script that gets roomd killed for lack of memory. It copies roomd's OOM score, so that the kernel does not prefer
 * the script as its victim, and then fills /tmp, whose memory is not freed by killing a process.
 */
export const OOM_KILL_ROOMD =
  'until s=$(cat /proc/1/oom_score_adj); [ $s != 1000 ]; do :; done; echo $s > /proc/$$/oom_score_adj; exec cat /dev/zero > /tmp/all';
