# Tools for Node projects. To use them, add "include: [warroom:node]" and grant "node_*".
# The sandbox needs an image such as node:24.
version: 1

tools:
  node_install:
    description: Install the project's dependencies, with the package manager that matches its lock file.
    variants:
      - { when: pnpm-lock.yaml, run: corepack pnpm install --frozen-lockfile }
      - { when: [bun.lock, bun.lockb], run: bun install --frozen-lockfile }
      - { when: yarn.lock, run: yarn install --frozen-lockfile }
      - { when: package-lock.json, run: npm ci }
      - { when: package.json, run: npm install }
    hints:
      - pattern: ENOTFOUND|EAI_AGAIN|ENETUNREACH
        hint: The room cannot reach the registry. That is the sandbox's "network", which only the operator can change.
    acceptRisk: true

  node_script:
    description: Run a script from package.json.
    variants:
      - { when: [bun.lock, bun.lockb], run: "bun run {{script}} {{args}}" }
      - { when: yarn.lock, run: "yarn run {{script}} {{args}}" }
      - { when: package.json, run: "npm run {{script}} -- {{args}}" }
    params:
      script: { required: true, description: "The script's name, such as test or build." }
      args: &args { type: array, allowDash: true, description: Extra arguments. }
    hints:
      - { pattern: "Cannot find (module|package)|: not found", hint: Run node_install first. }
    acceptRisk: true

  node_run:
    description: Run a JavaScript file in the workspace.
    run: node {{path}} {{args}}
    params:
      path: { type: path, required: true, mustExist: true }
      args: *args
    acceptRisk: true

  node_test:
    description: Run tests with Node's built-in test runner.
    run: node --test
    params:
      match: { flag: --test-name-pattern=, description: Only tests whose name matches this. }
      paths: { type: array, items: path }
    acceptRisk: true
