import { BUSYBOX } from './docker.js';

/** A tool that runs any script. No real policy should have one; tests use it to look at a room from inside. */
export const SHELL = {
  description: 'Run a script.',
  run: ['sh', '-c', '{{script}}'],
  params: { script: { required: true, allowDash: true } },
  wait: '10m',
};

const EVERYTHING = ['*', 'room_*'];

/** `sh` waits for its script, and `start` does not. There is no pool unless the test asks for one. */
export function shellPolicy({ sandbox, sandboxes, tools, roles, ...rest } = {}) {
  return {
    version: 1,
    sandboxes: { default: { image: BUSYBOX, warm: 0, ...sandbox }, ...sandboxes },
    tools: { sh: SHELL, start: { ...SHELL, wait: 0 }, ...tools },
    roles: {
      engineer: { tools: EVERYTHING },
      reader: { tools: EVERYTHING, workspace: 'read-only' },
      ...roles,
    },
    ...rest,
  };
}

/** A line of script that waits until the test has made a file. */
export const untilFile = (name) => `until [ -e ${name} ]; do sleep 0.05; done`;

/** Uses up the memory with what no kill can free, as a process that the kernel spares in favour of roomd. */
export const STARVE_ROOMD =
  'until s=$(cat /proc/1/oom_score_adj); [ $s != 1000 ]; do :; done; echo $s > /proc/$$/oom_score_adj; exec cat /dev/zero > /tmp/all';
