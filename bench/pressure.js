import { MB, median, formatNumber, measureMs } from './harness.js';

const MIB = 2 ** 20;

/** Measures the gateway's peak memory while a command prints 1 GB. */
export async function measureOutputFlood(run) {
  const gateway = await run.startGateway();
  const room = await gateway.room();
  await room.out('true');
  let result;
  const ms = await measureMs(
    async () => (result = await room.sh('yes | head -c 1000000000', { onprogress() {} })),
  );
  if (result.stdoutBytes !== 1e9)
    throw new Error(`The command did not print 1 GB. Its status is ${result.status}.`);
  run.report(
    'gateway during 1 GB of output',
    `peak resident; it took ${formatNumber(ms / 1000)} s`,
    gateway.memory('VmHWM') / MB,
    'MB',
    { atMost: 300 },
  );
}

/** Measures how far a command exceeds a disk quota of 256 MiB before it is stopped. */
export async function measureDiskOvershoot(run) {
  const gateway = await run.startGateway({ sandbox: { disk: '256Mi' } });
  const fourWriters =
    'for w in 1 2 3 4; do (for i in $(seq 20); do dd if=/dev/zero of=f$w.$i bs=1M count=50 2>/dev/null; done) & done; wait';
  const writers = {
    'four writers at full speed': fourWriters,
    'the same, after trying to stop roomd': `kill -STOP $PPID; renice -n 19 -p $PPID; chrt -i -p 0 $PPID; ${fourWriters}; kill -CONT $PPID`,
    'a loop of fallocate': 'for i in $(seq 100); do fallocate -l 50M f$i; done; sleep 5',
  };
  for (const [name, script] of Object.entries(writers)) {
    const excess = [];
    for (let round = 0; round < 8; round++) {
      const room = await gateway.room();
      const { code } = await room.sh(script);
      if (code !== 'quota_exceeded') throw new Error(`The quota did not stop ${name}.`);
      excess.push((await room.call('room_info')).diskBytes / MIB - 256);
      await room.call('room_close', { deleteWorkspace: true });
    }
    run.report(
      `disk overshoot, ${name}`,
      `worst of 8; median ${formatNumber(median(excess))} MiB`,
      Math.max(...excess),
      'MiB',
    );
  }
}
