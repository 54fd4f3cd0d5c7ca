import { expect, test } from 'vitest';
import { NotificationStreamRegistry } from '../../src/http/mcp/notification-stream-registry.ts';

test('a list change is sent only to the newest stream of each session', () => {
  const watchers = new Set();
  const streams = new NotificationStreamRegistry({
    watch: (_, listener) => (watchers.add(listener), () => watchers.delete(listener)),
  });
  const open = (session, subject = 'a') => {
    const stream = Object.assign(new AbortController(), { notificationCount: 0 });
    const response = {
      headersSent: true,
      end() {},
      write: (text) => (stream.notificationCount += text.includes('list_changed')),
    };
    streams.serveGetStream({ tenant: 't', room: 'r', subject, role: {} }, session, stream.signal, response);
    return stream;
  };
  const openStreams = [open('one'), open('one'), open('one', 'b'), open('two'), open(), open()];
  const notifyAndCount = () => (
    watchers.forEach((listener) => listener('tools')),
    openStreams.map(({ notificationCount }) => notificationCount)
  );

  expect(notifyAndCount()).toEqual([0, 1, 1, 1, 1, 1]);
  openStreams[1].abort();
  expect(notifyAndCount()).toEqual([1, 1, 2, 2, 2, 2]);
  for (const stream of openStreams) stream.abort();
  expect(watchers.size).toBe(0);
});
