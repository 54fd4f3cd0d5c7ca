import { WarroomError } from '../errors.ts';

/** The path of keys to a value in a policy, such as `['tools', 'build', 'run']`. */
export type YamlPath = readonly PropertyKey[];

/** A problem that is identified by its key path, and has not yet been mapped to a file and line. */
export interface UnlocatedProblem {
  /** A note is advice. Only `warroom check` shows it, and it does not fail `--strict`. */
  severity: 'error' | 'warning' | 'note';
  yamlPath: YamlPath;
  message: string;
  /** If true, the reported position is that of the key instead of its value. */
  atKey?: boolean;
  /** True for a security warning about what the policy lets an agent run, as opposed to a mistake in writing it. */
  isRisk?: boolean;
}

/** An error or a warning at a position in a policy file. */
export interface Problem {
  severity: UnlocatedProblem['severity'];
  file: string;
  line: number;
  column: number;
  yamlPath?: YamlPath;
  message: string;
  /** If true, an error disables only its own role or skill, and the rest of the policy still loads. */
  isIsolated?: boolean;
}

export function formatProblem({ file, line, column, severity, message }: Problem): string {
  return `${file}:${line}:${column}: ${severity}: ${message}`;
}

/** Returns the problems grouped by file, and sorted by position within each file. */
export function sortProblems(problems: Problem[]): Problem[] {
  const fileOrder = new Map(
    [...new Set(problems.map(({ file }) => file))].map((file, index) => [file, index]),
  );
  const rank = ({ file }: Problem) => fileOrder.get(file) ?? 0;
  return problems.toSorted((a, b) => rank(a) - rank(b) || a.line - b.line || a.column - b.column);
}

/** Returns whether a problem prevents its layer from loading. */
export const isFatal = ({ severity, isIsolated }: Problem) => severity === 'error' && !isIsolated;

/** Thrown for an invalid policy. Its message lists all of the problems, one per line. */
export class PolicyError extends WarroomError {
  readonly problems: Problem[];

  constructor(problems: Problem[]) {
    super('invalid_policy', sortProblems(problems).map(formatProblem).join('\n'));
    this.problems = sortProblems(problems);
  }
}

/** Collects the problems at one key path of a policy. */
export class ProblemReport {
  constructor(
    readonly problems: UnlocatedProblem[] = [],
    private readonly yamlPath: YamlPath = [],
  ) {}

  /** Returns a report for a nested key path. It adds its problems to the same list as this one. */
  at(...keys: PropertyKey[]): ProblemReport {
    return new ProblemReport(this.problems, [...this.yamlPath, ...keys]);
  }

  error(message: string): void {
    this.problems.push({ severity: 'error', yamlPath: this.yamlPath, message });
  }

  warnAboutRisk(message: string): void {
    this.problems.push({ severity: 'warning', yamlPath: this.yamlPath, message, isRisk: true });
  }

  note(message: string): void {
    this.problems.push({ severity: 'note', yamlPath: this.yamlPath, message });
  }

  warn(message: string): void {
    this.problems.push({ severity: 'warning', yamlPath: this.yamlPath, message });
  }
}
