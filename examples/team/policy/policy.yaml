# The built-in manager, engineer and qa, with one tool for tests and one for a push.
version: 1
include: [warroom:git, warroom:roles]

sandboxes:
  default: { warm: 0 }

tools:
  test:
    description: Run the tests.
    run: python3 -B -m unittest
    acceptRisk: true
  describe_push:
    description: Say what a push to main asks for.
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
