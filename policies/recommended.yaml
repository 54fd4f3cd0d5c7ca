# Settings that suit models and their clients. To use them, add "include: [warroom:recommended]".
# An entry in your own file replaces the entry of the same name here.
version: 1

mcp:
  results: text

# Some clients cut a result at 12 KB.
toolDefaults:
  workspace_read: { maxBytes: 8192, wholeLines: true }
  workspace_list: { ignored: skip, limit: 200 }
  workspace_search: { ignored: skip, limit: 50 }
  operation_output: { maxBytes: 8192 }
