# git’s remote, for a role with "repositories". Use it with "include: [warroom:git-remote]", and grant "git_*".
version: 1

tools:
  git_fetch:
    description: Fetch the remote's branches.
    run: git fetch --prune origin

  git_pull:
    description: Fetch the current branch, and move forward to it.
    run: git pull --ff-only

  git_push:
    description: Push the current branch. It never forces.
    run: git push --set-upstream origin HEAD
