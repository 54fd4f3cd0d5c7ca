# The default policy, which `warroom serve` uses if you do not pass one. It provides file, search, git and Python tools
# that run in the base image.
# Copy it to start your own, and add warroom:recommended to its includes.
# `warroom check` finds mistakes, and `warroom explain` shows what a call would run.
version: 1
include: [warroom:git, warroom:roles]

sandboxes:
  default: { cpus: 1, memory: 512Mi, pids: 256, disk: 1Gi, warm: 2 }

tools:
  search:
    description: Search the files for a regular expression with ripgrep. Exit code 1 means that nothing matched.
    # ripgrep can only omit a long line or show its start. This script shows the part around the first match instead.
    run:
      - perl
      - -e
      - |
        open my $rg, '-|', 'rg', qw(--line-number --no-heading --column --null), @ARGV or die "rg: $!\n";
        while (<$rg>) {
          my ($file, $line, $column, $text) = /^(?:([^\0]*)\0)?(\d+):(\d+):(.*)/ or do { tr/\0/:/; print; next };
          if (length $text > 400) {
            my $start = $column > 150 ? $column - 150 : 0;
            my $part = substr $text, $start, 400;
            $part =~ s/^[\x80-\xbf]*/[…] / if $start > 0;
            $part =~ s/(?:[\xc0-\xff][\x80-\xbf]*)?$/ […]/ if $start + 400 < length $text;
            $text = $part;
          }
          print defined $file ? "$file:" : '', "$line:$text\n";
        }
        close $rg;
        exit($? & 127 ? 2 : $? >> 8);
      - --
      - "{{pattern}}"
      - "{{glob}}"
      - "{{ignoreCase}}"
      - --
      - "{{path}}"
    params:
      pattern: { type: string, required: true, flag: -e }
      path: { type: path, default: ., description: The file or directory to search. }
      glob: { type: string, flag: --glob=, description: "Only files that match, such as *.py." }
      ignoreCase: { type: boolean, flag: --ignore-case }
    annotations: { readOnlyHint: true }
    timeout: 1m
    acceptRisk: true

  move:
    description: Move or rename a file or directory. Overwrites an existing file at the destination.
    run: mv -- {{from}} {{to}}
    params:
      from: { type: path, required: true, mustExist: true }
      to: { type: path, required: true }

  run_python:
    description: Run a Python file in the workspace.
    run: python3 {{path}} {{args}}
    params:
      path: { type: path, required: true, mustExist: true }
      args: { type: array, items: string, allowDash: true, description: Arguments for the script. }
      input: { type: string, stdin: true, description: Text for its standard input. }
    env: &python { PYTHONUNBUFFERED: 1, PYTHONDONTWRITEBYTECODE: 1 }
    acceptRisk: true

  run_tests:
    description: Run Python's unittest on the files that are named test*.py.
    run: python3 -m unittest discover
    params:
      folder: { type: path, flag: -s, mustExist: true, description: The directory that contains the tests. }
      match: { type: string, flag: -k, description: Only tests whose name contains this. }
    env: *python
    acceptRisk: true

roles:
  engineer:
    description: You write code, run it and commit it.
    extends: engineer
    tools: [room_close]
  reviewer:
    description: You read the code and its history, and run the tests. You cannot change the files.
    tools: [search, run_tests, git_status, git_diff, git_log, git_show, workspace_read, workspace_list, workspace_search, room_info]
    workspace: read-only
