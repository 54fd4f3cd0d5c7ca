extends: qa
skill_refs: [verdicts]
