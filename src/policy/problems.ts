import { WarroomError } from '../errors.ts';

/** The keys that lead to a value in a policy. */
export type Place = readonly PropertyKey[];

export interface Finding {
  severity: 'error' | 'warning';
  place: Place;
  message: string;
  /** Point at the key, not at its value. */
  atKey?: boolean;
  /** It is about what the policy lets run, and not about how it is written. */
  isRisk?: boolean;
}

export interface Problem {
  severity: Finding['severity'];
  file: string;
  line: number;
  column: number;
  place?: Place;
  message: string;
  /** As an error it costs only its own role or skill, and the policy loads. */
  standsAlone?: boolean;
}

export function formatProblem({ file, line, column, severity, message }: Problem): string {
  return `${file}:${line}:${column}: ${severity}: ${message}`;
}

/** File by file, and by their place in each. */
export function inOrder(problems: Problem[]): Problem[] {
  const files = new Map([...new Set(problems.map(({ file }) => file))].map((file, at) => [file, at]));
  const rank = ({ file }: Problem) => files.get(file) ?? 0;
  return problems.toSorted((a, b) => rank(a) - rank(b) || a.line - b.line || a.column - b.column);
}

/** Whether a problem keeps its layer from loading. */
export const isFatal = ({ severity, standsAlone }: Problem) => severity === 'error' && !standsAlone;

export class PolicyError extends WarroomError {
  readonly problems: Problem[];

  constructor(problems: Problem[]) {
    super('invalid_policy', inOrder(problems).map(formatProblem).join('\n'));
    this.problems = inOrder(problems);
  }
}

/** Collects findings about one part of a policy. */
export class Report {
  constructor(
    readonly findings: Finding[] = [],
    private readonly place: Place = [],
  ) {}

  at(...keys: PropertyKey[]): Report {
    return new Report(this.findings, [...this.place, ...keys]);
  }

  error(message: string): void {
    this.findings.push({ severity: 'error', place: this.place, message });
  }

  risk(message: string): void {
    this.findings.push({ severity: 'warning', place: this.place, message, isRisk: true });
  }

  warn(message: string): void {
    this.findings.push({ severity: 'warning', place: this.place, message });
  }
}
