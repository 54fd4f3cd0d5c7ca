import { z } from 'zod';
import { policySchema } from './file.ts';
import { shortForms } from './parts.ts';

/**
 * Returns the policy's JSON Schema, for editors. It describes only the syntax: `warroom check` validates the references
 * between entries.
 */
export function policyJsonSchema(): object {
  const schema = z.toJSONSchema(policySchema, {
    io: 'input',
    target: 'draft-7',
    override({ zodSchema, jsonSchema }) {
      // Drop the defaults of sizes and durations. They are in bytes and milliseconds, unlike what authors write.
      if (typeof jsonSchema.default === 'number' && jsonSchema.type === undefined) delete jsonSchema.default;
      if (zodSchema instanceof z.ZodObject) {
        // zod marks a section as required even though it may be omitted, so compute the required keys here.
        const needed = Object.entries<z.ZodType>(zodSchema.shape).filter(
          ([, each]) => !each.safeParse(undefined).success,
        );
        jsonSchema.required = needed.length > 0 ? needed.map(([key]) => key) : undefined;
      }
      const short = shortForms.get(zodSchema);
      if (!short) return;
      const { description, ...long } = jsonSchema;
      for (const key of Object.keys(long)) delete jsonSchema[key];
      Object.assign(jsonSchema, { description, anyOf: [long, ...short.anyOf] });
    },
  });
  return { title: 'A Warroom policy', ...schema };
}
