# Uses the built-in manager, engineer and qa roles. Adds a tool that runs the tests, and a webhook for GitHub pushes.
version: 1
include: [warroom:recommended, warroom:git, warroom:roles]

sandboxes:
  default: { warm: 0 }

tools:
  test:
    description: Run the tests.
    run: python3 -B -m unittest
    acceptRisk: true
  describe_push:
    description: Print the commit message of a push to main.
    run:
      - python3
      - -c
      - |
        import json, os, sys
        push = json.load(sys.stdin)
        if os.environ["HOOK_HEADER_X_GITHUB_EVENT"] != "push" or push["ref"] != "refs/heads/main":
            sys.exit(1)
        print("Pushed to main:", push["head_commit"]["message"])
    acceptRisk: true

roles:
  intake: { tools: [describe_push] }

hooks:
  github:
    signature: github
    secret: "{env:HOOK_SECRET}"
    tenant: example
    room: shop
    role: intake
    tool: describe_push
