/** The UI components and formatters that the console's pages share. A component is named after what it renders. */
import type { ResourceUsage } from './admin-api.ts';
import { type DomChild, h, patchChildren } from './dom.ts';

/** The CSS class for each status. Any other status gets the class `bad`. */
const STATUS_CLASSES: [RegExp, string][] = [
  [/^(succeeded|online|idle|ready)$/, 'good'],
  [/^(running|busy|starting)$/, 'active'],
  [/^(stopped|cancelled)$/, 'quiet'],
  [/^(refused|degraded)$/, 'warn'],
];

export const toErrorText = (error: unknown) => (error instanceof Error ? error.message : String(error));
export const mutedText = (text: string) => h('p', { class: 'quiet' }, text);
export const card = (title: string, ...children: DomChild[]) =>
  h('section', { 'aria-label': title }, h('h2', {}, title), children);
export const pageHeading = (title: string, ...beside: DomChild[]) =>
  h('div', { class: 'row' }, h('h1', { tabindex: -1 }, title), beside);
export const statusBadge = (name: string) =>
  h(
    'span',
    { class: `state ${STATUS_CLASSES.find(([pattern]) => pattern.test(name))?.[1] ?? 'bad'}` },
    name.replaceAll('_', ' '),
  );
export const labelledField = (label: string, control: HTMLElement, wide = false) =>
  h('label', { class: wide && 'wide' }, label, control);
export const selectInput = (name: string, options: string[], selectedValue?: string | null) =>
  h(
    'select',
    { name },
    options.map((value) => h('option', { value, selected: value === selectedValue }, value || 'any')),
  );

export function dataTable(headings: string[], rows: DomChild[][], emptyText: string): HTMLElement {
  if (rows.length === 0) return mutedText(emptyText);
  const head = h(
    'tr',
    {},
    headings.map((text) => h('th', { scope: 'col' }, text)),
  );
  return h(
    'table',
    {},
    h('thead', {}, head),
    h(
      'tbody',
      {},
      rows.map((row) =>
        h(
          'tr',
          {},
          row.map((cell) => h('td', {}, cell)),
        ),
      ),
    ),
  );
}

export function formatByteSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

export const formatElapsed = (ms: number) =>
  ms < 1000
    ? `${Math.round(ms)} ms`
    : ms < 120_000
      ? `${(ms / 1000).toFixed(1)} s`
      : `${Math.round(ms / 60_000)} min`;

export function timestamp(iso: string): HTMLElement {
  const date = new Date(iso);
  const isToday = date.toDateString() === new Date().toDateString();
  return h(
    'time',
    { datetime: iso, title: iso },
    isToday ? date.toLocaleTimeString() : date.toLocaleString(),
  );
}

/** Renders the use of a resource against its limit, or a dash if there is no limit. */
export function usageGauge(
  label: string,
  { used, limit }: ResourceUsage = {},
  format: (amount: number) => string,
): DomChild {
  if (limit === undefined) return h('span', { class: 'quiet' }, '–');
  const meter = h('meter', {
    'aria-label': label,
    value: used ?? 0,
    max: limit,
    low: limit * 0.75,
    high: limit * 0.9,
    optimum: 0,
  });
  return [`${used === undefined ? '…' : format(used)} of ${format(limit)}`, meter];
}

/**
 * Returns an element that shows the result of `load`, and reloads it every `intervalMs` while the element is on the
 * page and the tab is visible. An error is shown above the last content that loaded.
 */
export function liveView(
  load: () => Promise<DomChild>,
  intervalMs?: number,
): HTMLElement & { refresh(): Promise<void> } {
  const [errorLine, body] = [h('p', { role: 'alert' }), h('div', { class: 'stack' }, mutedText('Loading…'))];
  let [latestLoadId, hasLoaded] = [0, false];
  const refresh = async () => {
    const loadId = ++latestLoadId;
    try {
      const content = await load();
      if (loadId === latestLoadId) patchChildren(body, content);
      hasLoaded = true;
      patchChildren(errorLine);
    } catch (error) {
      if (!hasLoaded) patchChildren(body);
      patchChildren(errorLine, toErrorText(error), intervalMs !== undefined && ' Trying again.');
    }
  };
  const element = Object.assign(h('div', {}, errorLine, body), { refresh });
  const scheduleRefresh = () => {
    if (intervalMs !== undefined) setTimeout(tick, intervalMs);
  };
  const tick = () => {
    if (!element.isConnected) return;
    if (document.hidden) scheduleRefresh();
    else void refresh().then(scheduleRefresh);
  };
  void refresh().then(scheduleRefresh);
  return element;
}

/** Renders a button that asks for confirmation. `key` lets `patchChildren` tell buttons with one label apart. */
export function confirmButton(
  label: string,
  key: string,
  question: string,
  onConfirm: () => Promise<unknown>,
): HTMLElement {
  const open = () => {
    const errorLine = h('p', { role: 'alert' });
    const close = () => dialog.close();
    const confirm = (event: Event) => {
      event.preventDefault();
      onConfirm().then(close, (error: unknown) => patchChildren(errorLine, toErrorText(error)));
    };
    const buttons = [
      h('button', { type: 'button', autofocus: true, onclick: close }, 'Go back'),
      h('button', { class: 'danger' }, label),
    ];
    const dialog = h(
      'dialog',
      { 'aria-label': label, onclose: () => dialog.remove() },
      h('p', { class: 'text' }, question),
      errorLine,
      h('form', { onsubmit: confirm }, buttons),
    );
    document.body.append(dialog);
    dialog.showModal();
  };
  return h('button', { class: 'danger', 'data-key': key, onclick: open }, label);
}

export function formElement(
  onSubmit: (values: Record<string, string>) => void,
  ...children: DomChild[]
): HTMLFormElement {
  const onsubmit = (event: Event) => {
    event.preventDefault();
    onSubmit(
      Object.fromEntries(
        [...new FormData(element)].map(([name, value]) => [name, typeof value === 'string' ? value : '']),
      ),
    );
  };
  const element = h('form', { onsubmit }, children);
  return element;
}
