import { formatNumber } from './harness.js';

const [WIDTH, BAR_LEFT, MAX_BAR_WIDTH, ROW_HEIGHT, FIRST_ROW_TOP] = [720, 235, 415, 28, 40];

/**
 * Renders `{ label, ms, isWarroom }` bars as an SVG chart with a linear scale. The chart has its own background, so
 * it is readable on both light and dark pages.
 */
export function renderChart(bars) {
  const longest = Math.max(...bars.map(({ ms }) => ms));
  const rows = bars
    .toSorted((a, b) => a.ms - b.ms)
    .map(({ label, ms, isWarroom }, index) => {
      const [y, width] = [
        FIRST_ROW_TOP + index * ROW_HEIGHT,
        Math.max(2, Math.round((MAX_BAR_WIDTH * ms) / longest)),
      ];
      return [
        `<text x="${BAR_LEFT - 10}" y="${y + 14}" text-anchor="end">${label}</text>`,
        `<rect x="${BAR_LEFT}" y="${y}" width="${width}" height="19" fill="${isWarroom ? '#1f6feb' : '#9aa4af'}"/>`,
        `<text x="${BAR_LEFT + width + 6}" y="${y + 14}">${formatNumber(ms)} ms</text>`,
      ].join('');
    });
  const height = FIRST_ROW_TOP + bars.length * ROW_HEIGHT + 8;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#1f2328">`,
    `<rect width="${WIDTH}" height="${height}" rx="6" fill="#fff"/>`,
    `<text x="${BAR_LEFT}" y="24" font-weight="bold">Median time to run echo</text>`,
    ...rows,
    '</svg>\n',
  ].join('\n');
}
