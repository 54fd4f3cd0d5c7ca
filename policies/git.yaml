# Tools for a local git repository. To use them, add "include: [warroom:git]" and grant "git_*".
# Without core.quotePath=false, git prints non-ASCII file names as escape codes, which no tool accepts.
version: 1

tools:
  git_init:
    description: Create a git repository in the workspace.
    run: git init --initial-branch=main

  git_status:
    description: Show the branch and what has changed.
    run: git -c core.quotePath=false status --short --branch
    annotations: &reads { readOnlyHint: true }

  git_diff:
    description: Show uncommitted changes, or the changes since a revision.
    run: git -c core.quotePath=false diff {{revision}} -- {{path}}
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
      path: { type: path, description: Limit to this file or directory. }
    annotations: *reads

  git_show:
    description: Show a commit with its changes.
    run: git -c core.quotePath=false show {{revision}} --
    params:
      revision: { type: string, default: HEAD }
    annotations: *reads

  git_add:
    description: Stage changes.
    run: git -c core.quotePath=false add -- {{paths}}
    params:
      paths: { type: array, items: path, default: [.] }

  git_commit:
    description: Commit what is staged.
    run: git -c core.quotePath=false commit
    params:
      message: { type: string, required: true, flag: -m }
      all: { type: boolean, flag: --all, description: Stage the changes to tracked files first. }
    env:
      GIT_AUTHOR_NAME: "{caller:name}"
      GIT_AUTHOR_EMAIL: "{caller:email}"
      GIT_COMMITTER_NAME: "{caller:name}"
      GIT_COMMITTER_EMAIL: "{caller:email}"

  git_switch:
    description: Switch to a branch.
    run: git -c core.quotePath=false switch {{create}} {{branch}}
    params:
      branch: { type: string, required: true }
      create: { type: boolean, flag: --create, description: Create the branch first. }
