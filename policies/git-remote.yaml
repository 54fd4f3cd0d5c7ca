# Tools that fetch from and push to a git remote, for a role that has "repositories".
# To use them, add "include: [warroom:git-remote]" and grant "git_*".
version: 1

tools:
  git_fetch:
    description: Fetch the remote's branches.
    run: git fetch --prune origin

  git_pull:
    description: Pull the current branch, fast-forward only.
    run: git -c core.quotePath=false pull --ff-only

  git_push:
    description: Push the current branch. Never force-pushes.
    run: git push --set-upstream origin HEAD
