// Adds up the saved counters, and writes the coverage reports.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import libCoverage from 'istanbul-lib-coverage';
import libReport from 'istanbul-lib-report';
import reports from 'istanbul-reports';
import { ROOT } from '../setup/shell.js';
import { instrument, isMeasured } from './instrument.js';

function addCounts(total, { s, f, b }) {
  for (const id in s) total.s[id] += s[id];
  for (const id in f) total.f[id] += f[id];
  for (const id in b) total.b[id] = total.b[id].map((count, branch) => count + b[id][branch]);
}

/** A source file that no test loaded is reported with zero coverage. */
export function writeReports(countsDirectory, outputDirectory) {
  const sources = readdirSync(join(ROOT, 'src'), { recursive: true }).map((name) => join(ROOT, 'src', name));
  const totals = Object.fromEntries(
    sources.filter(isMeasured).map((file) => [file, instrument(file).coverage]),
  );
  for (const name of readdirSync(countsDirectory).filter((name) => name.endsWith('.json')))
    for (const counts of JSON.parse(readFileSync(join(countsDirectory, name), 'utf8')))
      if (totals[counts.path]) addCounts(totals[counts.path], counts);

  const context = libReport.createContext({
    dir: outputDirectory,
    coverageMap: libCoverage.createCoverageMap(totals),
  });
  reports.create('text', { skipFull: true, maxCols: 120 }).execute(context);
  for (const format of ['html', 'json']) reports.create(format).execute(context);
}
