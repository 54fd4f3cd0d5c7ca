import { WarroomError } from '../errors.ts';

/** The keys that lead to a value in a policy. */
export type Place = readonly PropertyKey[];

export interface Finding {
  severity: 'error' | 'warning';
  place: Place;
  message: string;
  /** Point at the key, not at its value. */
  atKey?: boolean;
}

export interface Problem {
  severity: Finding['severity'];
  file: string;
  line: number;
  column: number;
  message: string;
}

export function formatProblem({ file, line, column, severity, message }: Problem): string {
  return `${file}:${line}:${column}: ${severity}: ${message}`;
}

export class PolicyError extends WarroomError {
  constructor(readonly problems: Problem[]) {
    super('invalid_policy', problems.map(formatProblem).join('\n'));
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

  warn(message: string): void {
    this.findings.push({ severity: 'warning', place: this.place, message });
  }
}
