import { ask, request } from './api.ts';
import { type Child, h, patch } from './dom.ts';
import { card, live, quiet, size, table, time } from './parts.ts';

const SHOWN_BYTES = 512 * 1024;

interface Listing {
  entries: { path: string; type: string; size: number; modifiedAt: string }[];
  nextOffset?: number;
}

/** Renders a read-only browser for a room's workspace. `roomPath` is the room's route in the admin API. */
export function filesCard(room: string): HTMLElement {
  const body = h('div', { tabindex: -1 });
  const route = (kind: string, path: string) =>
    [room, kind, ...path.split('/').filter(Boolean).map(encodeURIComponent)].join('/');
  const opener = (text: string, load: () => Promise<Child>) => {
    const onclick = () => {
      body.replaceChildren(live(load));
      body.focus();
    };
    return h('button', { class: 'link', onclick }, text);
  };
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
      text === undefined
        ? `The file is too large to show (${size(bytes)}).`
        : text.includes('\0')
          ? 'The file is not text.'
          : undefined;
    return [
      place(path),
      why ? quiet(`${why} Download it with "warroom rooms cp".`) : h('pre', { tabindex: 0 }, text),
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
      table(['Name', 'Size', 'Modified'], rows, 'The directory is empty.'),
      nextOffset !== undefined && quiet('The directory has more entries than are shown.'),
    ];
  };
  patch(
    body,
    opener('Show the files', () => folder('')),
    quiet('Browsing files is audited, and starts a container if the room is stopped.'),
  );
  return card('Files', body);
}
