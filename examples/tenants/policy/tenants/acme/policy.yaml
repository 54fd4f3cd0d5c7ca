# The layer for the tenant acme. It raises one limit and adds one tool.
limits: { rooms: 50 }
tools:
  count_words:
    description: Count the words in a file.
    run: wc -w -- {{path}}
    params:
      path: { type: path, required: true }
