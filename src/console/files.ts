import { ask, request } from './api.ts';
import { type Child, h, patch } from './dom.ts';
import { card, live, quiet, size, table, time } from './parts.ts';

const SHOWN_BYTES = 512 * 1024;

interface Listing {
  entries: { path: string; type: string; size: number; modifiedAt: string }[];
  nextOffset?: number;
}

export function filesCard(room: string): HTMLElement {
  const body = h('div', { tabindex: -1 });
  const route = (kind: string, path: string) =>
    [room, kind, ...path.split('/').filter(Boolean).map(encodeURIComponent)].join('/');
  const opener = (text: string, load: () => Promise<Child>) =>
    h('button', { class: 'link', onclick: () => (body.replaceChildren(live(load)), body.focus()) }, text);
  const place = (path: string) =>
    h(
      'p',
      {},
      h('code', {}, `/workspace/${path} `),
      path && opener('Up', () => folder(path.replace(/\/?[^/]*$/, ''))),
    );

  const file = async (path: string, bytes: number): Promise<Child> => {
    const text = bytes > SHOWN_BYTES ? undefined : await (await request(route('files', path))).text();
    const why =
      text === undefined ? `It has ${size(bytes)}.` : text.includes('\0') ? 'It is not text.' : undefined;
    return [
      place(path),
      why ? quiet(`${why} "warroom rooms cp" downloads it.`) : h('pre', { tabindex: 0 }, text),
    ];
  };
  const folder = async (path: string): Promise<Child> => {
    const { entries, nextOffset } = await ask<Listing>(route('entries', path));
    const rows = entries.map((entry) => {
      const name = entry.path.replace(/.*\/(?=[^/])/s, '');
      const isFile = entry.type === 'file';
      const open = isFile
        ? opener(name, () => file(entry.path, entry.size))
        : entry.type === 'directory'
          ? opener(`${name}/`, () => folder(entry.path))
          : `${name} (${entry.type})`;
      return [open, isFile && size(entry.size), time(entry.modifiedAt)];
    });
    return [
      place(path),
      table(['Name', 'Size', 'Changed'], rows, 'The folder is empty.'),
      nextOffset !== undefined && quiet('It has more entries than are shown.'),
    ];
  };
  patch(
    body,
    opener('Show the files', () => folder('')),
    quiet('That is audited, and starts a container in a stopped room.'),
  );
  return card('Files', body);
}
