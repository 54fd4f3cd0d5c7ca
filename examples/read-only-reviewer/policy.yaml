version: 1
include: [warroom:recommended]
tools:
  run_python:
    description: Run a Python file in the workspace.
    run: python3 -B {{path}}
    params:
      path: { type: path, required: true, mustExist: true }
    acceptRisk: true
roles:
  engineer: { tools: ["*"] }
  # The reviewer gets its own container, in which the same workspace is mounted read-only.
  reviewer: { tools: [run_python, workspace_read, workspace_list], workspace: read-only }
