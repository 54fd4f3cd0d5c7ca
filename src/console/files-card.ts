import { fetchAdminJson, fetchAdmin } from './admin-api.ts';
import { type DomChild, h, patchChildren } from './dom.ts';
import { card, liveView, mutedText, formatByteSize, dataTable, timestamp } from './components.ts';

const MAX_SHOWN_BYTES = 512 * 1024;

interface DirectoryListing {
  entries: { path: string; type: string; size: number; modifiedAt: string }[];
  nextOffset?: number;
}

/** Renders a read-only browser for a room's workspace. `roomPath` is the room's route in the admin API. */
export function filesCard(roomPath: string): HTMLElement {
  const body = h('div', { tabindex: -1 });
  const buildRoute = (kind: string, path: string) =>
    [roomPath, kind, ...path.split('/').filter(Boolean).map(encodeURIComponent)].join('/');
  const linkButton = (text: string, load: () => Promise<DomChild>) => {
    const onclick = () => {
      body.replaceChildren(liveView(load));
      body.focus();
    };
    return h('button', { class: 'link', onclick }, text);
  };
  const locationBar = (path: string) =>
    h(
      'p',
      {},
      h('code', {}, `/workspace/${path} `),
      path && linkButton('Up', () => loadDirectory(path.replace(/\/?[^/]*$/, ''))),
    );

  const loadFile = async (path: string, bytes: number): Promise<DomChild> => {
    const text =
      bytes > MAX_SHOWN_BYTES ? undefined : await (await fetchAdmin(buildRoute('files', path))).text();
    const notShownReason =
      text === undefined
        ? `The file is too large to show (${formatByteSize(bytes)}).`
        : text.includes('\0')
          ? 'The file is not text.'
          : undefined;
    return [
      locationBar(path),
      notShownReason
        ? mutedText(`${notShownReason} Download it with "warroom rooms cp".`)
        : h('pre', { tabindex: 0 }, text),
    ];
  };
  const loadDirectory = async (path: string): Promise<DomChild> => {
    const { entries, nextOffset } = await fetchAdminJson<DirectoryListing>(buildRoute('entries', path));
    const rows = entries.map((entry) => {
      const name = entry.path.replace(/.*\/(?=[^/])/s, '');
      const isFile = entry.type === 'file';
      const nameCell = isFile
        ? linkButton(name, () => loadFile(entry.path, entry.size))
        : entry.type === 'directory'
          ? linkButton(`${name}/`, () => loadDirectory(entry.path))
          : `${name} (${entry.type})`;
      return [nameCell, isFile && formatByteSize(entry.size), timestamp(entry.modifiedAt)];
    });
    return [
      locationBar(path),
      dataTable(['Name', 'Size', 'Modified'], rows, 'The directory is empty.'),
      nextOffset !== undefined && mutedText('The directory has more entries than are shown.'),
    ];
  };
  patchChildren(
    body,
    linkButton('Show the files', () => loadDirectory('')),
    mutedText('Browsing files is audited, and starts a container if the room is stopped.'),
  );
  return card('Files', body);
}
