// Detects breaking changes to the public surface: commands, flags, routes, tools, metrics and so on. The surface is a
// list of facts. A fact is one line, `subject: assertion`, such as `command warroom serve: exists`.

/** A type with its bounds and its pattern, as in `string 1..64 matching ^\w+$`. */
const TYPE = /^(string|integer|number|array)(?: (>?)([-\d.]*?)\.\.(<?)([-\d.]*))?(?: matching (.+))?$/;
const INPUT = /^(string|integer|number|array|boolean|object|null|value)\b/;

function parseFact(fact) {
  const separatorIndex = fact.indexOf(': ');
  return { subject: fact.slice(0, separatorIndex), assertion: fact.slice(separatorIndex + 2) };
}

function parseType(assertion) {
  const [, type, above, min, below, max, pattern] = TYPE.exec(assertion) ?? [];
  return type && { type, above, below, pattern, min: Number(min || -Infinity), max: Number(max || Infinity) };
}

/** Returns whether the `current` assertion accepts every input that the `released` one accepted. */
function acceptsAllInputs(current, released) {
  if (current === released) return true;
  if (current === 'any') return INPUT.test(released);
  if (released.startsWith('value ')) return current === typeof JSON.parse(released.slice('value '.length));
  const [wide, narrow] = [parseType(current), parseType(released)];
  if (!wide || !narrow) return false;
  return (
    (wide.type === narrow.type || (wide.type === 'number' && narrow.type === 'integer')) &&
    (wide.above && !narrow.above ? wide.min < narrow.min : wide.min <= narrow.min) &&
    (wide.below && !narrow.below ? wide.max > narrow.max : wide.max >= narrow.max) &&
    (wide.pattern === undefined || wide.pattern === narrow.pattern)
  );
}

/** Lists the released facts that no longer hold, and any requirement or grant that was added to a released subject. */
export function findBreakingChanges(released, current) {
  const assertionsBySubject = new Map();
  for (const { subject, assertion } of current.map(parseFact))
    assertionsBySubject.set(subject, [...(assertionsBySubject.get(subject) ?? []), assertion]);
  const isLost = (fact) => {
    const { subject, assertion } = parseFact(fact);
    return (
      !assertion.startsWith('requires ') &&
      !assertionsBySubject.get(subject)?.some((candidate) => acceptsAllInputs(candidate, assertion))
    );
  };

  const releasedFacts = new Set(released);
  const isForbidden = (fact) => {
    const { subject, assertion } = parseFact(fact);
    const wasReleased = releasedFacts.has(`${subject}: exists`) || releasedFacts.has(`${subject}: object`);
    return /^(requires|grants) /.test(assertion) && wasReleased && !releasedFacts.has(fact);
  };

  return [
    ...released.filter(isLost).map((fact) => `lost ${fact}`),
    ...current.filter(isForbidden).map((fact) => `new ${fact}`),
  ];
}

/** Returns the snapshot with the current facts added. Throws if there is a breaking change. */
export function appendFacts(released, current) {
  const changes = findBreakingChanges(released, current);
  if (changes.length > 0) throw new Error(`These changes break an earlier release:\n${changes.join('\n')}`);
  return [...new Set([...released, ...current])].sort();
}
