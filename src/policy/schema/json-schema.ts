import { z } from 'zod';
import { policySchema } from './file.ts';
import { shortForms } from './parts.ts';

/** For editors. It describes what may be written, and leaves to `warroom check` what one part says of another. */
export function policyJsonSchema(): object {
  const schema = z.toJSONSchema(policySchema, {
    io: 'input',
    target: 'draft-7',
    override({ zodSchema, jsonSchema }) {
      // Sizes and durations have their defaults in bytes and milliseconds, which is not how they are written.
      if (typeof jsonSchema.default === 'number' && jsonSchema.type === undefined) delete jsonSchema.default;
      if (zodSchema instanceof z.ZodObject) {
        // zod counts a section as required, although it may be left out.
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
