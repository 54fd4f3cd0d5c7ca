import { z } from 'zod';
import { policySchema } from './policy-file.ts';
import { shortForms } from './building-blocks.ts';

/**
 * Returns the policy's JSON Schema, for editors. It describes only the syntax: `warroom check` validates the references
 * between entries.
 */
export function buildPolicyJsonSchema(): object {
  const schema = z.toJSONSchema(policySchema, {
    io: 'input',
    target: 'draft-7',
    override({ zodSchema, jsonSchema }) {
      // Drop the defaults of sizes and durations. They are in bytes and milliseconds, unlike what authors write.
      if (typeof jsonSchema.default === 'number' && jsonSchema.type === undefined) delete jsonSchema.default;
      if (zodSchema instanceof z.ZodObject) {
        // zod marks a section as required even though it may be omitted, so compute the required keys here.
        const requiredEntries = Object.entries<z.ZodType>(zodSchema.shape).filter(
          ([, keySchema]) => !keySchema.safeParse(undefined).success,
        );
        jsonSchema.required = requiredEntries.length > 0 ? requiredEntries.map(([key]) => key) : undefined;
      }
      const shortForm = shortForms.get(zodSchema);
      if (!shortForm) return;
      const { description, ...longForm } = jsonSchema;
      for (const key of Object.keys(longForm)) delete jsonSchema[key];
      Object.assign(jsonSchema, { description, anyOf: [longForm, ...shortForm.anyOf] });
    },
  });
  return { title: 'A Warroom policy', ...schema };
}
