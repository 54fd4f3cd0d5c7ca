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

/** Waits until roomd has marked the command as the one to kill for memory, which its children then inherit. */
export const UNTIL_MARKED = 'until grep -q 1000 /proc/$$/oom_score_adj; do :; done';
