# The policy that `warroom serve` uses when it is given none: files, search, git and Python in the base image.
# Copy it to start your own. `warroom check` finds mistakes, and `warroom explain` shows what a call would run.
version: 1

sandboxes:
  default: { cpus: 1, memory: 512Mi, pids: 256, disk: 1Gi, warm: 2 }

tools:
  search:
    description: Search the files for a regular expression with ripgrep. Exit code 1 means that nothing matched.
    run: rg --line-number --no-heading --max-columns 400 -- {{path}}
    params:
      pattern: { type: string, required: true, flag: -e }
      path: { type: path, default: ., description: The file or folder to search. }
      glob: { type: string, flag: --glob=, description: "Only files that match, such as *.py." }
      ignoreCase: { type: boolean, flag: --ignore-case }
    annotations: &reads { readOnlyHint: true }
    timeout: 1m

  move:
    description: Move or rename a file or a folder. It replaces a file of the new name.
    run: mv -- {{from}} {{to}}
    params:
      from: { type: path, required: true, mustExist: true }
      to: { type: path, required: true }

  run_python:
    description: Run a Python file of the workspace.
    run: python3 {{path}} {{args}}
    params:
      path: { type: path, required: true, mustExist: true }
      args: { type: array, items: string, allowDash: true, description: Arguments for the script. }
      input: { type: string, stdin: true, description: Text for its standard input. }
    env: &python { PYTHONUNBUFFERED: 1, PYTHONDONTWRITEBYTECODE: 1 }

  run_tests:
    description: Run Python's unittest on the files that are named test*.py.
    run: python3 -m unittest discover
    params:
      folder: { type: path, flag: -s, mustExist: true, description: Where the tests are. }
      match: { type: string, flag: -k, description: Only tests whose name holds this. }
    env: *python

  git_init:
    description: Make the workspace a git repository.
    run: git init --initial-branch=main

  git_status:
    description: Show the branch and what has changed.
    run: git status --short --branch
    annotations: *reads

  git_diff:
    description: Show changes that are not committed, or those since a revision.
    run: git diff {{revision}} -- {{path}}
    params:
      revision: { type: string, description: A commit or a range. }
      staged: { type: boolean, flag: --staged }
      path: { type: path }
    annotations: *reads

  git_log:
    description: Show recent commits.
    run: git log --oneline -n {{count}} -- {{path}}
    params:
      count: { type: integer, min: 1, max: 200, default: 20 }
      path: { type: path, description: Limit to this file or folder. }
    annotations: *reads

  git_show:
    description: Show a commit with its changes.
    run: git show {{revision}} --
    params:
      revision: { type: string, default: HEAD }
    annotations: *reads

  git_add:
    description: Stage changes.
    run: git add -- {{paths}}
    params:
      paths: { type: array, items: path, default: [.] }

  git_commit:
    description: Commit what is staged.
    run: git commit
    params:
      message: { type: string, required: true, flag: -m }
      all: { type: boolean, flag: --all, description: Stage the changes to tracked files first. }
    env:
      GIT_AUTHOR_NAME: Warroom
      GIT_AUTHOR_EMAIL: warroom@localhost
      GIT_COMMITTER_NAME: Warroom
      GIT_COMMITTER_EMAIL: warroom@localhost

  git_switch:
    description: Switch to a branch.
    run: git switch {{create}} {{branch}}
    params:
      branch: { type: string, required: true }
      create: { type: boolean, flag: --create, description: Make the branch first. }

roles:
  engineer:
    description: You write code, run it and commit it.
    tools: ["*", room_info, room_close]
  reviewer:
    description: You read the code and its history, and run the tests. You cannot change the files.
    tools: [search, run_tests, git_status, git_diff, git_log, git_show, workspace_read, workspace_list, workspace_search, room_info]
    workspace: read-only
