import type { Minute } from './api.ts';
import { fill, h } from './dom.ts';
import { card, duration } from './parts.ts';

const MINUTES = 60;
const svg = (tag: string, ...rest: Parameters<typeof fill> extends [unknown, ...infer Rest] ? Rest : never) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), ...rest);

/** Renders a bar chart with one bar per minute. A bar's `errors` are drawn over it in the error color. */
function chart(
  title: string,
  summary: string,
  bars: { value: number; part?: number }[],
  format: (value: number) => string,
): HTMLElement {
  const most = Math.max(1, ...bars.map(({ value }) => value));
  const bar = (at: number, value: number, kind?: string) =>
    value > 0 &&
    svg(
      'rect',
      { class: kind, x: at + 0.1, width: 0.8, y: 100 - Math.max(2, (100 * value) / most), height: 100 },
      svg('title', {}, format(value)),
    );
  const picture = svg(
    'svg',
    { viewBox: `0 0 ${MINUTES} 100`, preserveAspectRatio: 'none', role: 'img', 'aria-label': summary },
    bars.map(({ value, part = 0 }, at) => [bar(at, value), bar(at, part, 'bad')]),
  );
  return card(
    title,
    h('p', {}, summary),
    picture,
    h('div', { class: 'axis quiet' }, h('span', {}, 'an hour ago'), h('span', {}, 'now')),
  );
}

/** Renders the charts of call counts and mean durations for the last hour. */
export function charts(minutes: Minute[]): HTMLElement {
  const now = Math.max(Date.now() - (Date.now() % 60_000), ...minutes.map(({ at }) => at));
  const slots = Array.from({ length: MINUTES }, (_, index) =>
    minutes.filter(({ at }) => at === now - (MINUTES - 1 - index) * 60_000),
  );
  const sum = (some: Minute[], key: Exclude<keyof Minute, 'at'>) =>
    some.reduce((total, each) => total + each[key], 0);
  const mean = (some: Minute[]) => sum(some, 'totalMs') / (sum(some, 'calls') || 1);
  const [hour, none] = [slots.flat(), 'No calls in the last hour.'];
  return h(
    'div',
    { class: 'columns' },
    chart(
      'Calls per minute',
      hour.length > 0
        ? `${sum(hour, 'calls')} in the last hour, of which ${sum(hour, 'errors')} did not succeed.`
        : none,
      slots.map((slot) => ({ value: sum(slot, 'calls'), part: sum(slot, 'errors') })),
      String,
    ),
    chart(
      'Mean duration',
      hour.length > 0 ? `${duration(mean(hour))} over the last hour.` : none,
      slots.map((slot) => ({ value: mean(slot) })),
      duration,
    ),
  );
}
