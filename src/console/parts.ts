/** The UI components and formatters that the console's pages share. A component is named after what it renders. */
import type { Gauge } from './api.ts';
import { type Child, h, patch } from './dom.ts';

/** The CSS class for each status. Any other status gets the class `bad`. */
const TONES: [RegExp, string][] = [
  [/^(succeeded|online|idle|ready)$/, 'good'],
  [/^(running|busy|starting)$/, 'active'],
  [/^(stopped|cancelled)$/, 'quiet'],
  [/^(refused|degraded)$/, 'warn'],
];

export const messageOf = (error: unknown) => (error instanceof Error ? error.message : String(error));
export const quiet = (text: string) => h('p', { class: 'quiet' }, text);
export const card = (title: string, ...children: Child[]) =>
  h('section', { 'aria-label': title }, h('h2', {}, title), children);
export const heading = (title: string, ...beside: Child[]) =>
  h('div', { class: 'row' }, h('h1', { tabindex: -1 }, title), beside);
export const state = (name: string) =>
  h(
    'span',
    { class: `state ${TONES.find(([pattern]) => pattern.test(name))?.[1] ?? 'bad'}` },
    name.replaceAll('_', ' '),
  );
export const field = (label: string, control: HTMLElement, wide = false) =>
  h('label', { class: wide && 'wide' }, label, control);
export const choice = (name: string, options: string[], chosen?: string | null) =>
  h(
    'select',
    { name },
    options.map((value) => h('option', { value, selected: value === chosen }, value || 'any')),
  );

export function table(headings: string[], rows: Child[][], whenEmpty: string): HTMLElement {
  if (rows.length === 0) return quiet(whenEmpty);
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

export function size(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

export const duration = (ms: number) =>
  ms < 1000
    ? `${Math.round(ms)} ms`
    : ms < 120_000
      ? `${(ms / 1000).toFixed(1)} s`
      : `${Math.round(ms / 60_000)} min`;

export function time(iso: string): HTMLElement {
  const date = new Date(iso);
  const isToday = date.toDateString() === new Date().toDateString();
  return h(
    'time',
    { datetime: iso, title: iso },
    isToday ? date.toLocaleTimeString() : date.toLocaleString(),
  );
}

/** Renders the use of a resource against its limit, or a dash if there is no limit. */
export function gauge(label: string, { used, limit }: Gauge = {}, format: (amount: number) => string): Child {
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
export function live(
  load: () => Promise<Child>,
  everyMs?: number,
): HTMLElement & { refresh(): Promise<void> } {
  const [problem, body] = [h('p', { role: 'alert' }), h('div', { class: 'stack' }, quiet('Loading…'))];
  let [latest, loaded] = [0, false];
  const refresh = async () => {
    const turn = ++latest;
    try {
      const content = await load();
      if (turn === latest) patch(body, content);
      loaded = true;
      patch(problem);
    } catch (error) {
      if (!loaded) patch(body);
      patch(problem, messageOf(error), everyMs !== undefined && ' Trying again.');
    }
  };
  const element = Object.assign(h('div', {}, problem, body), { refresh });
  const plan = () => {
    if (everyMs !== undefined) setTimeout(tick, everyMs);
  };
  const tick = () => {
    if (!element.isConnected) return;
    if (document.hidden) plan();
    else void refresh().then(plan);
  };
  void refresh().then(plan);
  return element;
}

/** Renders a button that asks for confirmation. `key` lets `patchChildren` tell buttons with one label apart. */
export function action(
  label: string,
  key: string,
  question: string,
  work: () => Promise<unknown>,
): HTMLElement {
  const open = () => {
    const problem = h('p', { role: 'alert' });
    const close = () => dialog.close();
    const confirm = (event: Event) => {
      event.preventDefault();
      work().then(close, (error: unknown) => patch(problem, messageOf(error)));
    };
    const buttons = [
      h('button', { type: 'button', autofocus: true, onclick: close }, 'Go back'),
      h('button', { class: 'danger' }, label),
    ];
    const dialog = h(
      'dialog',
      { 'aria-label': label, onclose: () => dialog.remove() },
      h('p', { class: 'text' }, question),
      problem,
      h('form', { onsubmit: confirm }, buttons),
    );
    document.body.append(dialog);
    dialog.showModal();
  };
  return h('button', { class: 'danger', 'data-key': key, onclick: open }, label);
}

export function form(
  onSubmit: (values: Record<string, string>) => void,
  ...children: Child[]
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
