// Detects breaking changes to the public surface: commands, flags, routes, tools, metrics and so on. The surface is a
// list of facts. A fact is one line, `subject: assertion`, such as `command warroom serve: exists`.

/** A type with its bounds and its pattern, as in `string 1..64 matching ^\w+$`. */
const TYPE = /^(string|integer|number|array)(?: (>?)([-\d.]*?)\.\.(<?)([-\d.]*))?(?: matching (.+))?$/;
const INPUT = /^(string|integer|number|array|boolean|object|null|value)\b/;

function split(fact) {
  const at = fact.indexOf(': ');
  return { subject: fact.slice(0, at), assertion: fact.slice(at + 2) };
}

function parseType(assertion) {
  const [, type, above, min, below, max, pattern] = TYPE.exec(assertion) ?? [];
  return type && { type, above, below, pattern, min: Number(min || -Infinity), max: Number(max || Infinity) };
}

/** Returns whether the `current` assertion accepts every input that the `released` one accepted. */
function covers(current, released) {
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
export function breakingChanges(released, current) {
  const claims = new Map();
  for (const { subject, assertion } of current.map(split))
    claims.set(subject, [...(claims.get(subject) ?? []), assertion]);
  const isLost = (fact) => {
    const { subject, assertion } = split(fact);
    return (
      !assertion.startsWith('requires ') && !claims.get(subject)?.some((each) => covers(each, assertion))
    );
  };

  const known = new Set(released);
  const isForbidden = (fact) => {
    const { subject, assertion } = split(fact);
    const wasReleased = known.has(`${subject}: exists`) || known.has(`${subject}: object`);
    return /^(requires|grants) /.test(assertion) && wasReleased && !known.has(fact);
  };

  return [
    ...released.filter(isLost).map((fact) => `lost ${fact}`),
    ...current.filter(isForbidden).map((fact) => `new ${fact}`),
  ];
}

/** Returns the snapshot with the current facts added. Throws if there is a breaking change. */
export function appendFacts(released, current) {
  const changes = breakingChanges(released, current);
  if (changes.length > 0) throw new Error(`These changes break an earlier release:\n${changes.join('\n')}`);
  return [...new Set([...released, ...current])].sort();
}
